"""Any torch distribution, completed into a law."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from exframe.errors import ExframeError
from exframe.model.far_tails import Continued, Lengthened
from exframe.model.law import Law, Pair, log_complement
from exframe.model.tensors import as_tensors, constant, differenced
from exframe.model.torch_tails import is_exact, log_tails

Maker = Callable[[Tensor], Distribution]
# How far into a tail `1 - cdf` keeps three digits in float64.
_REACH = 1e-13
# Scaled values among which one inside a law's support is sought, the nearest to 0 first.
_TRIALS = (0.0, *(sign * 2.0**power for power in range(-3, 9) for sign in (1, -1)))


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Make distributions that check nothing: torch's checks stop at a value in a far tail, and wait for the device."""
    default = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(default)


class Abilities(NamedTuple):
    """What a distribution is and can do, found by trying.

    `atom` is a point mass at 0 under a continuous law. `ends` says that its density stops falling far out, as at an
    end that it may not declare. `doubtful` names the methods whose gradient is taken from finite differences, because
    autograd has none, or because it is `wrong`.
    """

    positive: bool
    discrete: bool
    icdf: bool
    mean: bool
    atom: bool = False
    ends: bool = False
    doubtful: tuple[str, ...] = ()
    wrong: tuple[str, ...] = ()

    @classmethod
    def of(cls, make: Maker, raw: Tensor, head: str) -> Self:
        """Try the distributions of varied outputs `raw`, and refuse one that cannot forecast."""
        with unvalidated():
            law, half = make(raw), torch.full_like(raw[..., 0], 0.5)
            name, positive = f"{head}'s {type(law).__name__}", bool((_declared_ends(law, half)[0] == 0).all())
            discrete = _works(lambda: law.support.is_discrete) and law.support.is_discrete  # type: ignore[union-attr]
            if not _works(lambda: log_tails(law, half)):
                raise ExframeError(f"{name} has no cdf, which exceedance needs. Subclass it and add a cdf method.")
            if discrete and not positive:
                raise ExframeError(f"{name} must be continuous, or count from 0. Choose another.")
            found = cls(positive, discrete, not discrete and _works(lambda: law.icdf(half)), _works(lambda: law.mean))
            found = found._replace(atom=positive and not discrete and bool((log_tails(law, 0 * half)[0] > -20).any()))
            found = found._replace(ends=not (discrete or is_exact(law) or _falls_for_ever(law, half, positive)))
        levels = torch.linspace(0.05, 0.95, half.numel(), dtype=half.dtype).reshape(half.shape)
        x = ForeignLaw(make, raw, found)._invert(levels, 1 - levels)
        trials = {"cdf": torch.stack([x, 0 * x]) if found.atom else x, "log_prob": x}
        trials |= ({"icdf": levels} if found.icdf else {}) | ({"crps": x} if hasattr(law, "crps") else {})
        right = {key: _is_right(make, key, raw, at) for key, at in trials.items()}
        wrong = tuple(key for key in right if right[key] is False)
        return found._replace(doubtful=tuple(key for key in right if not right[key]), wrong=wrong)


class ForeignLaw(Law):
    """The distribution `make(raw)`, without its point mass at 0 if it has one: `wet` is the chance of the rest.

    Its own `survival`, `icdf`, `crps` and `mean` are used where it has them.
    """

    _reaches = (_REACH,)

    def __init__(self, make: Maker, raw: Tensor, abilities: Abilities) -> None:
        super().__init__(raw[..., 0], validate_args=False)
        self._make, self._raw, self._can = make, raw, abilities
        self._logarithmic, self._discrete = abilities.positive and not abilities.discrete, abilities.discrete
        with unvalidated():
            self._given = make(raw.detach() if abilities.doubtful else raw)
        self._low, self._high = _declared_ends(self._given, self._like)
        self._log_wet = self._ask("cdf", torch.zeros_like(self._like))[1] if abilities.atom else None

    @property
    def wet(self) -> Tensor | float:
        """The chance that the distribution gives to all but its point mass."""
        return 1.0 if self._log_wet is None else self._log_wet.exp()

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(self._make, torch.stack([change(part) for part in self._raw.unbind(-1)], -1), self._can)

    def _ask(self, method: str, x: Tensor) -> Tensor:
        if not self._can.doubtful or not self._learning:
            return _ask(self._given, method, x)
        if method in self._can.doubtful:
            return _differenced(self._make, method, self._raw, x)
        with unvalidated():
            return _ask(self._make(self._raw), method, x)

    @property
    def _learning(self) -> bool:
        return torch.is_grad_enabled() and self._raw.requires_grad

    def _inside(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values that the distribution's formulas can take, and where x lies under and over its support."""
        low, high = self._ends()
        under, over = (x < low, x > high) if self._discrete else (x <= low, x >= high)
        safe = torch.where((high - low).isfinite(), (low + high) / 2, torch.zeros_like(low).clamp(low + 1, high - 1))
        if self._can.ends:
            safe, undefined = self._core, self._lesser_tail(x).isnan()
            under, over = under | (undefined & (x < safe)), over | (undefined & (x > safe))
        x = torch.where(under | over, safe, x)
        return x.floor() if self._discrete else x, under, over

    @torch.no_grad()
    def _lesser_tail(self, x: Tensor) -> Tensor:
        """Its log, or NaN where one of the distribution's formulas fails."""
        return _ask(self._given, "cdf", x).amin(0).masked_fill(_ask(self._given, "log_prob", x).isnan(), math.nan)

    @functools.cached_property
    def _core(self) -> Tensor:
        """A value in the bulk of the law, or as near to it as one of a few trial values comes; NaN if none serves."""
        with torch.no_grad():
            if self._can.icdf:
                return self._invert(*[torch.full_like(self._like, 0.5)] * 2)
            (low, high), trials = self._ends(), constant(_TRIALS, self._like)
            x = trials.reshape(-1, *[1] * self._like.dim())
            tail = self._lesser_tail(x).masked_fill((x <= low) | (x >= high), math.nan)
            best, index = tail.nan_to_num(-math.inf).max(0)
            return trials.take(index).masked_fill(best == -math.inf, math.nan)

    @functools.cached_property
    def _reach(self) -> Pair:
        """Beyond these, the formulas may overflow, or fail at an end that the distribution does not declare."""
        with torch.no_grad():
            return self._bounds(_REACH)

    def _log_tails(self, x: Tensor) -> Pair:
        inner, under, over = self._inside(x)
        below, above = self._ask("cdf", inner.clamp(*self._reach) if self._can.icdf and self._learning else inner)
        if self._log_wet is not None:
            above = (above - self._log_wet).clamp_max(0)
            below = log_complement(above)
        return (
            below.masked_fill(under, -math.inf).masked_fill(over, 0),
            above.masked_fill(under, 0).masked_fill(over, -math.inf),
        )

    def _log_prob(self, x: Tensor) -> Tensor:
        inner, under, over = self._inside(x)
        density = self._ask("log_prob", inner).masked_fill(under | over, -math.inf)
        return density if self._log_wet is None else density - self._log_wet

    def _for_likelihood(self) -> Law:
        if is_exact(self._given):
            return self
        return Lengthened(self) if self._can.icdf or self._can.ends else Continued(self)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        if not self._can.icdf:
            return super()._invert(below, above)
        level = below if self._log_wet is None else 1 - self.wet * above
        return self._ask("icdf", level.expand(torch.broadcast_shapes(level.shape, self.batch_shape)))

    def _ends(self) -> Pair:
        return self._low, self._high

    def _bounds(self, reach: float) -> Pair:
        small = torch.full_like(self._like, max(reach, _REACH))
        # A formula that is clamped at the law's end leaves a trace of probability at any distance.
        upper = small if self._can.icdf else small.maximum(2 * self._survival(self._far())).clamp_max(1e-3)
        return self._invert(small, 1 - small), self._invert(1 - upper, upper)

    def _crps(self, y: Tensor) -> Tensor:
        return self._ask("crps", y) if hasattr(self._given, "crps") and not self._can.atom else super()._crps(y)

    def _mean(self) -> Tensor:
        if not self._can.mean:
            return super()._mean()
        mean = self._given.mean / self.wet
        return mean.masked_fill(mean.isnan(), math.inf)

    def _far(self) -> Tensor:
        return torch.full_like(self._like, torch.finfo(self._like.dtype).max ** 0.3)

    @torch.no_grad()
    def _tail_shape(self, rate: float | None = None) -> Tensor:
        """Read from how fast the log density falls, further out than any probability that a float can hold."""
        far = self._far()
        fall = (self._log_prob(far) - self._log_prob(2 * far)).nan_to_num(math.inf)
        # No density falls more slowly than 1 / x: the law has ended, and this is its formula's clamp.
        fall = fall.masked_fill(fall < math.log(2) / 2, math.inf)
        if rate is not None:
            return rate * far / fall
        shape = 1 / (fall / math.log(2) - 1).clamp_min(0)
        # Rounding must not give a Cauchy law a mean.
        return torch.where(shape > 1 - 1e-6, shape.clamp_min(1), shape)


def _ask(law: Distribution, method: str, x: Tensor) -> Tensor:
    """The answer of a method. For `cdf` it is the logs of both tails, stacked."""
    with unvalidated():
        return torch.stack(log_tails(law, x)) if method == "cdf" else getattr(law, method)(x)


def _differenced(make: Maker, method: str, raw: Tensor, x: Tensor) -> Tensor:
    with unvalidated():
        return differenced(lambda at, *parts: _ask(make(torch.stack(parts, -1)), method, at), x, *raw.unbind(-1))


def _is_right(make: Maker, method: str, raw: Tensor, x: Tensor) -> bool | None:
    """Whether autograd agrees with finite differences. None if it refuses to give a gradient."""
    raw = raw.detach().requires_grad_()

    def gradient(answer: Tensor) -> Tensor:
        return torch.autograd.grad((answer[1].exp() if method == "cdf" else answer).sum(), raw)[0]

    try:
        with unvalidated():
            own = gradient(_ask(make(raw), method, x))
    except RuntimeError:
        return None
    return torch.allclose(own, gradient(_differenced(make, method, raw, x)), rtol=1e-4, atol=1e-5)


def _falls_for_ever(law: Distribution, like: Tensor, positive: bool) -> bool:
    sides = [1e6 * torch.full_like(like, sign) for sign in ((1,) if positive else (1, -1))]
    return all(bool((law.log_prob(2 * far) < law.log_prob(far)).all()) for far in sides)


def _works(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except (NotImplementedError, AttributeError):
        return False
    return True


def _declared_ends(law: Distribution, like: Tensor) -> Pair:
    """The ends of the distribution's `support`, without a gradient. A mixture reaches as far as any of its parts."""
    support = law.support if _works(lambda: law.support) else None
    support = getattr(support, "base_constraint", support) or constraints.real
    parts = like[..., None] if isinstance(law, torch.distributions.MixtureSameFamily) else like
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    low, high = (end.detach() for end in as_tensors(parts, *ends)[1:])
    return (low, high) if parts is like else (low.amin(-1), high.amax(-1))
