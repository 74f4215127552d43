"""The base of our laws: torch distributions with a survival function and a CRPS, exact far into the tail."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from exframe.model import quadrature
from exframe.model.inversion import Axis, solve, solve_count
from exframe.model.tensors import as_tensor, as_tensors, constant, has_values, precise

Pair = tuple[Tensor, Tensor]


def log_chance(chance: Tensor) -> Tensor:
    """ln p, finite at p = 0."""
    return chance.clamp_min(torch.finfo(chance.dtype).tiny).log()


def log_complement(log_chance: Tensor) -> Tensor:
    """ln(1 - p) from ln p, finite at p = 1."""
    return (-log_chance.clamp_max(-1e-30).expm1()).log()


def both_tails(log_tail: Tensor, upper: Tensor) -> Pair:
    """ln P(Y <= y) and ln P(Y > y), from one of them: the second where `upper`."""
    other = log_complement(log_tail)
    return torch.where(upper, other, log_tail), torch.where(upper, log_tail, other)


class Law(Distribution):
    """A law of one real variable.

    A subclass names its parameters in `arg_constraints` and gives `_log_prob` and `_log_tails`. The rest is found
    numerically unless it gives closed forms: `_invert` for quantiles, `_excess` for the CRPS. Underscored methods
    take tensors of the working precision, which is float64 whatever the caller's.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support: constraints.Constraint = constraints.real
    # Gauss-Legendre nodes for each piece of an integral, and the tail probabilities at which it may stop.
    _order = 32
    _reaches: tuple[float, ...] = (1e-16, 1e-64, 1e-250)
    # Whether the law lives above 0 and is best integrated in the logarithm.
    _logarithmic = False
    # Whether it lives on the whole numbers from 0.
    _discrete = False
    _needs_float64 = True

    def __init__(self, *parameters: Tensor | float, validate_args: bool | None = None) -> None:
        tensors = as_tensors(*parameters)
        for name, tensor in zip(self.arg_constraints, tensors, strict=False):
            setattr(self, name, tensor)
        self._like = tensors[0]
        super().__init__(self._like.shape, validate_args=validate_args if has_values(self._like) else False)

    def log_prob(self, value: Tensor | float) -> Tensor:
        """The log density; at a point mass, the log of that mass."""
        return self._apply("_log_prob", value)

    def cdf(self, value: Tensor | float) -> Tensor:
        """P(Y <= value)."""
        return self._apply("_cdf", value)

    def survival(self, value: Tensor | float) -> Tensor:
        """P(Y > value), with a small relative error where `1 - cdf` would be 0."""
        return self._apply("_survival", value)

    def log_mass(self, low: Tensor | float, high: Tensor | float) -> Tensor:
        """ln P(low < Y <= high): the likelihood of a rounded report."""
        return self._apply("_log_mass", low, high)

    def icdf(self, value: Tensor | float) -> Tensor:
        """The smallest y whose `cdf` reaches `value`."""
        return self._apply("_icdf", value)

    def crps(self, observed: Tensor | float) -> Tensor:
        """The integral of (F(x) - 1{observed <= x})² over x. It is infinite if the law has no mean."""
        return self._apply("_crps", observed)

    def twcrps(self, observed: Tensor | float, threshold: Tensor | float) -> Tensor:
        """The same integral from `threshold` upwards (Gneiting and Ranjan 2011)."""
        return self._apply("_twcrps", observed, threshold)

    @property
    def mean(self) -> Tensor:
        """The expected value, infinite if there is none."""
        return self._apply("_mean")

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Random draws, of shape (*sample_shape, *batch_shape)."""
        like = self._like
        levels = torch.rand((*sample_shape, *like.shape), dtype=precise(like.device), device=like.device)
        with torch.no_grad():
            return self.icdf(levels.clamp_min(1e-18)).to(like.dtype)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same law for a larger batch."""
        return self._map(lambda tensor: tensor.expand(tuple(batch_shape)))

    def _log_prob(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_tails(self, x: Tensor) -> Pair:
        """ln P(Y <= x) and ln P(Y > x), each accurate where it is the smaller."""
        raise NotImplementedError

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        """The value with the chances `below` and `above` on its two sides. Both are given, to keep their digits."""
        return (solve_count if self._discrete else solve)(self, below, above)

    def _excess(self, x: Tensor) -> Pair | None:
        """The integrals of the survival function and of its square from x upwards, if they have closed forms."""
        return None

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        """The GPD shape of the tail of Y, or of exp(rate * Y). From 1 on, there is no mean."""
        return torch.zeros_like(self._like)

    def _ends(self) -> Pair:
        """The ends of the support."""
        return torch.full_like(self._like, 0 if self._logarithmic else -math.inf), torch.full_like(self._like, math.inf)

    def _for_likelihood(self) -> "Law":
        """The law that a likelihood loss sees. It must give a gradient at any observation."""
        return self

    def _lowest(self, y: Tensor) -> Tensor:
        """Where the CRPS integral for `y` starts. A law with `_excess` and no lower end must give a finite value."""
        return self._ends()[0]

    def _atom(self) -> Tensor | None:
        """The mass at the lower end."""
        return None

    def _kinks(self) -> list[Tensor]:
        """Where the density jumps, in rising order."""
        return []

    def _rough_axis(self) -> Axis:
        """Where the search for a quantile starts."""
        return Axis(torch.zeros_like(self._like), torch.ones_like(self._like), self._logarithmic)

    def _first_step(self, score: Tensor) -> Pair:
        """A guess at the position on that axis that has this normal `score`, and at the score's slope there."""
        return score.asinh(), (1 + score.square()).sqrt()

    def _axis(self) -> Axis:
        """Where the bulk of the law lies."""
        levels = constant((0.16, 0.5, 0.84), self._like).reshape(3, *[1] * self._like.dim())
        points = self._invert(levels, 1 - levels)
        low, centre, high = points.clamp_min(1e-300).log() if self._logarithmic else points
        return Axis(centre, ((high - low) / 2).clamp_min(1e-30), self._logarithmic)

    def _bounds(self, reach: float) -> Pair:
        """Values beyond which each tail holds about `reach`, or less."""
        small = torch.full_like(self._like, max(reach, torch.finfo(self._like.dtype).tiny))
        return self._invert(small, 1 - small), self._invert(1 - small, small)

    def _cdf(self, x: Tensor) -> Tensor:
        return self._log_tails(x)[0].exp()

    def _survival(self, x: Tensor) -> Tensor:
        return self._log_tails(x)[1].exp()

    def _log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        (below_low, below_high), (above_low, above_high) = self._log_tails(torch.stack([low, high]))
        upper = above_low < below_high
        whole, part = torch.where(upper, above_low, below_high), torch.where(upper, above_high, below_low)
        empty = whole == -math.inf
        return whole + log_complement(part - whole.masked_fill(empty, 0))

    def _icdf(self, level: Tensor) -> Tensor:
        inside = (level > 0) & (level < 1)
        safe = torch.where(inside, level, 0.5)
        lowest, highest = self._ends()
        outside = torch.where(level == 0, lowest, torch.where(level == 1, highest, math.nan))
        return torch.where(inside, self._invert(safe, 1 - safe), outside)

    def _crps(self, y: Tensor) -> Tensor:
        return self._twcrps(y, torch.full_like(y, -math.inf))

    def _twcrps(self, y: Tensor, threshold: Tensor) -> Tensor:
        start = torch.maximum(threshold, self._lowest(y))
        end = torch.maximum(y, start)
        if (excess := self._excess(torch.stack(torch.broadcast_tensors(start, end)))) is None:
            score = quadrature.crps(self, y.detach(), threshold)
            if y.requires_grad:
                score = score + (1 - 2 * self._survival(y)).detach() * (y > threshold) * (y - y.detach())
        else:
            (from_start, from_end), squared = excess[0], excess[1][0]
            beneath = (start - torch.maximum(y, threshold)).clamp_min(0)
            score = (squared + (end - start) - 2 * (from_start - from_end) + beneath).clamp_min(0)
        return score.masked_fill(self._tail_shape() >= 1, math.inf)

    def _mean(self) -> Tensor:
        return quadrature.mean(self, self._tail_shape())

    def _apply(self, method: str, *values: Tensor | float) -> Tensor:
        """Call a method in the working precision, and answer in the caller's. NaN gives NaN."""
        like = self._like
        dtype = functools.reduce(torch.promote_types, [v.dtype for v in values if isinstance(v, Tensor)], like.dtype)
        working = precise(like.device) if self._needs_float64 else dtype
        law = self if like.dtype == working else self._map(lambda tensor: tensor.to(working))
        tensors = [as_tensor(value, working, like.device) for value in values]
        tensors = torch.broadcast_tensors(like, *tensors)[1:]
        # Infinite values become huge ones, whose squares still are finite.
        huge = torch.finfo(working).max ** 0.4
        result = getattr(law, method)(*(tensor.nan_to_num(0.5, huge, -huge) for tensor in tensors))
        for tensor in tensors:
            result = result.masked_fill(tensor.isnan(), math.nan)
        return result.to(dtype)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """A copy with every parameter changed."""
        law = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(law, name, change(value))
            elif isinstance(value, Law):
                setattr(law, name, value._map(change))
        law._batch_shape = law._like.shape
        return law

    def _take(self, shape: Sequence[int], index: Tensor) -> Self:
        """The laws at the flat `index` of a batch of `shape`."""
        return self._map(lambda tensor: tensor.expand(tuple(shape)).reshape(-1)[index])
