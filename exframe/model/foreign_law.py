"""Any torch distribution that has a `cdf`, completed into a law."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from exframe.errors import ExframeError
from exframe.model.law import Law, Pair
from exframe.model.quadrature import legendre

Maker = Callable[[Tensor], Distribution]
# How far into a tail `1 - cdf` keeps three digits in float64.
_REACH = 1e-13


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
    """What a distribution can do, found by trying."""

    positive: bool
    icdf: bool
    mean: bool
    cdf_gradient: bool

    @classmethod
    def of(cls, make: Maker, raw: Tensor, head: str) -> Self:
        """Try the distribution of `raw`, which needs a gradient, and refuse one that cannot forecast."""
        with unvalidated():
            law = make(raw)
            name, one = f"{head}'s {type(law).__name__}", torch.ones_like(raw[..., 0])
            if not _works(lambda: law.cdf(one)):
                raise ExframeError(f"{name} has no cdf, which exceedance needs. Subclass it and add a cdf method.")
            return cls(
                _is_positive(law, name),
                _works(lambda: law.icdf(one / 2)),
                _works(lambda: law.mean),
                _works(lambda: torch.autograd.grad(make(raw).cdf(one).sum(), raw), RuntimeError),
            )


class ForeignLaw(Law):
    """The distribution `make(raw)`. Its own `survival`, `icdf`, `crps` and `mean` are used where it has them."""

    _reaches = (_REACH,)

    def __init__(self, make: Maker, raw: Tensor, abilities: Abilities) -> None:
        super().__init__(raw[..., 0], validate_args=False)
        self._make, self._raw, self._can, self._logarithmic = make, raw, abilities, abilities.positive
        with unvalidated():
            self._given = make(raw)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(self._make, torch.stack([change(part) for part in self._raw.unbind(-1)], -1), self._can)

    def _call(self, method: str, x: Tensor) -> Tensor:
        with unvalidated():
            return getattr(self._given, method)(x)

    def _inside(self, method: str, x: Tensor, outside: float) -> Tensor:
        if not self._logarithmic:
            return self._call(method, x)
        return self._call(method, x.masked_fill(x <= 0, 1)).masked_fill(x <= 0, outside)

    def _cdf(self, x: Tensor) -> Tensor:
        learning = torch.is_grad_enabled() and self._raw.requires_grad
        return self._inside("cdf", self._within_reach(x) if learning else x, 0)

    def _survival(self, x: Tensor) -> Tensor:
        return self._inside("survival", x, 1) if hasattr(self._given, "survival") else 1 - self._cdf(x)

    def _log_tails(self, x: Tensor) -> Pair:
        tiny = torch.finfo(x.dtype).tiny
        return self._cdf(x).clamp_min(tiny).log(), self._survival(x).clamp_min(tiny).log()

    def _within_reach(self, x: Tensor) -> Tensor:
        """Values pulled in from tails where the distribution's formulas may overflow."""
        if not self._can.icdf:
            return x
        with torch.no_grad():
            low, high = self._bounds(_REACH)
        return x.clamp(low, high)

    def _log_prob(self, x: Tensor) -> Tensor:
        near = self._within_reach(x)
        # Beyond reach the gradient is the one at its edge, which points the right way.
        return self._inside("log_prob", near, -math.inf) - (x - near).abs()

    def _log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        if self._logarithmic:
            low = low.clamp_min(0)
        width = high - low
        with torch.set_grad_enabled(torch.is_grad_enabled() and self._can.cdf_gradient):
            mass = self._cdf(high) - self._cdf(low)
        if self._can.cdf_gradient:
            rough = self._log_prob(low + width / 2) + width.log()
            return torch.where(mass > 100 * _REACH, mass.clamp_min(_REACH).log(), rough)
        # The gradient comes from the density instead, on nodes that crowd towards a possible pole at 0.
        nodes, weights = low.new_tensor(legendre(16)).reshape(2, -1, *[1] * low.dim())
        power = torch.where(low == 0, 6.0, 1.0)
        weights = width * weights * power * nodes ** (power - 1)
        rough = (self._log_prob(low + width * nodes**power) + weights.log()).logsumexp(0)
        return rough + torch.where(mass > 100 * _REACH, mass.log() - rough, 0).detach()

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        if not self._can.icdf:
            return super()._invert(below, above)
        return self._call("icdf", below.expand(torch.broadcast_shapes(below.shape, self.batch_shape)))

    def _crps(self, y: Tensor) -> Tensor:
        return self._call("crps", y) if hasattr(self._given, "crps") else super()._crps(y)

    def _mean(self) -> Tensor:
        if not self._can.mean:
            return super()._mean()
        mean = self._given.mean
        return mean.masked_fill(mean.isnan(), math.inf)

    @torch.no_grad()
    def _tail_shape(self, rate: float | None = None) -> Tensor:
        """Read from how fast the log density falls, further out than any probability that a float can hold."""
        far = torch.full_like(self._like, torch.finfo(self._like.dtype).max ** 0.3)
        fall = (self._call("log_prob", far) - self._call("log_prob", 2 * far)).nan_to_num(math.inf)
        if rate is not None:
            return rate * far / fall.clamp_min(0)
        shape = 1 / (fall / math.log(2) - 1).clamp_min(0)
        # Rounding must not give a Cauchy law a mean.
        return torch.where(shape > 1 - 1e-6, shape.clamp_min(1), shape)


def _works(attempt: Callable[[], object], failure: type[Exception] = NotImplementedError) -> bool:
    try:
        attempt()
    except failure:
        return False
    return True


def _is_positive(law: Distribution, name: str) -> bool:
    support = law.support if _works(lambda: law.support) else None
    support = getattr(support, "base_constraint", support) or constraints.real
    low = torch.as_tensor(getattr(support, "lower_bound", -math.inf))
    high = torch.as_tensor(getattr(support, "upper_bound", math.inf))
    if support.is_discrete or high.isfinite().any() or not ((low == 0).all() or low.isinf().all()):
        raise ExframeError(f"{name} must be continuous, on all real numbers or on all positive ones. Choose another.")
    return bool((low == 0).all())
