"""The M-Rice law of the head, whose CRPS and quantiles come from a table in place of quadrature and a long search.

Apart from its scale the law has two parameters, nu / sigma and lambda2. So whatever belongs to the level with the
normal score z is a smooth function of three numbers, which a Chebyshev series holds to about 1e-5.
"""

import functools
import math

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor
from torch.distributions import constraints

from exframe.model.inversion import normal_score
from exframe.model.law import Pair
from exframe.model.location_scale import upper_tail
from exframe.model.quadrature import legendre
from exframe.model.tensors import constant, precise

from .mrice_law import FEW_NODES, MRice

LARGEST_LAMBDA2 = 0.5
_SCORES = (-5.0, 6.0)
# The series' lengths, and the sizes of nu / sigma and of lambda2 beyond which its nodes thin out.
_TERMS, _RATIO, _LAMBDA2 = (24, 11, 28), 3.0, 0.04
# For each term in lambda2, the terms in nu / sigma that matter.
_KEPT = (24, 24, 20, 18, 16, 16, 14, 14, 12, 12, 10)
# Means are tabled as asinh(mean / this), which keeps the relative error small in a heavy tail.
_MEAN = 3.0
# An error in a value's level enters the CRPS only as its square, so these nodes do for it.
_LEVEL_NODES = 6
_FIRST, _LAST = map(math.asinh, _SCORES)
_LAMBDA2_SPAN = math.log1p(LARGEST_LAMBDA2 / _LAMBDA2)


class TabledMRice(MRice):
    """`MRice` for `lambda2` up to 0.5."""

    arg_constraints = {**MRice.arg_constraints, "lambda2": constraints.interval(0.0, LARGEST_LAMBDA2)}

    def __init__(self, nu: Tensor | float, sigma: Tensor | float, lambda2: Tensor | float) -> None:
        super().__init__(nu, sigma, lambda2, FEW_NODES)

    def _twcrps(self, y: Tensor, threshold: Tensor) -> Tensor:
        """From the integrals of Q - x and of 2 (1 - p)(Q - x), over the levels p above that of x."""
        start = threshold.clamp_min(0)
        x = torch.stack([start, y.maximum(start)])
        (first, second), chance, gap = self._beyond(x)
        excess = chance * (first - gap)
        squared = chance[0].square() * (second[0] - gap[0])
        score = self.sigma * (squared + (gap[1] - gap[0]) - 2 * (excess[0] - excess[1])).clamp_min(0)
        return score + (start - y.maximum(threshold)).clamp_min(0)

    def _beyond(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The two tabled means above x, the chance to lie there, and x. Values are in sigmas from nu."""
        with torch.no_grad():
            tail, upper = MRice(self.nu, self.sigma, self.lambda2, _LEVEL_NODES, validate_args=False)._tail(x)
            z = normal_score(tail, 1 - tail)
            z = torch.where(upper, -z, z).clamp(*_SCORES).to(precise(x.device))
        gap = ((x.to(z.dtype) - self.nu) / self.sigma).clamp_max(1e30)
        return _MEAN * self._read("means", z).sinh(), upper_tail(z), gap

    def _first_step(self, score: Tensor) -> Pair:
        position, rate = self._read("quantile", score.clamp(*_SCORES))
        return position, rate.clamp_min(1e-3).reciprocal()

    def _read(self, kind: str, z: Tensor) -> Tensor:
        """The pair of functions that `_series` holds, stacked."""
        nu, sigma, lambda2 = (part.to(z.dtype) for part in (self.nu, self.sigma, self.lambda2))
        by_ratio = _chebyshev(nu / (nu + _RATIO * sigma), _TERMS[0])
        by_lambda2 = _chebyshev((lambda2 / _LAMBDA2).log1p() / _LAMBDA2_SPAN, _TERMS[1])
        products = torch.cat([by_ratio[:count] * factor for count, factor in zip(_KEPT, by_lambda2, strict=True)])
        series = torch.tensordot(constant(_series, z, kind), products, 1)
        series = series.reshape(*series.shape[:2], *[1] * (z.dim() - nu.dim()), *nu.shape)
        # Clenshaw's recurrence.
        twice = 4 * (z.asinh() - _FIRST) / (_LAST - _FIRST) - 2
        *terms, last = series.unbind()[::-1]
        total = before = torch.zeros_like(last)
        for term in terms:
            total, before = torch.addcmul(term - before, twice, total), total
        return torch.addcmul(last - before, twice, total, value=0.5)


def _chebyshev(share: Tensor, count: int) -> Tensor:
    """The first polynomials, (count, ...), on the interval from 0 to 1."""
    twice = 4 * share - 2
    found = [torch.ones_like(share), twice / 2]
    while len(found) < count:
        found.append(twice * found[-1] - found[-2])
    return torch.stack(found)


def _series(kind: str) -> np.ndarray:
    """Chebyshev coefficients, (z, 2, product of the terms in nu / sigma and lambda2)."""
    inverses = [np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)) for count in _TERMS]
    whole = np.einsum("ia,jb,kc,fabc->jkfi", *inverses, np.array(_at_nodes()[kind]), optimize=True)
    return np.concatenate([part[..., :count] for count, part in zip(_KEPT, whole, strict=True)], -1)


@functools.cache
def _at_nodes() -> dict[str, list[np.ndarray]]:
    """`quantile` is its position on the law's rough axis, and the derivative of that by z.

    `means` are those of the quantiles above z, plain and weighted by 1 - level.
    """
    from scipy.interpolate import make_interp_spline
    from scipy.special import ndtr

    ratio, lambda2, z = ((chebyshev.chebpts1(count) + 1) / 2 for count in _TERMS)
    ratio, lambda2 = (_RATIO * ratio / (1 - ratio))[:, None, None], _LAMBDA2 * np.expm1(lambda2 * _LAMBDA2_SPAN)
    z, knots = np.sinh(_FIRST + (_LAST - _FIRST) * z), np.sinh(np.linspace(-2.6, 2.9, 44))
    nodes, weights = legendre(40)
    above = np.sinh(np.arcsinh(z)[:, None] + (2.9 - np.arcsinh(z)[:, None]) * nodes)
    with torch.inference_mode(False):
        law = MRice(torch.from_numpy(ratio), 1.0, torch.from_numpy(lambda2[:, None]), 32)
        axis, levels = law._rough_axis(), torch.from_numpy(ndtr(np.stack([knots, -knots])))
        position = make_interp_spline(knots, axis.position(law._invert(*levels)).numpy(), 7, axis=-1)
        gaps = axis.value(torch.from_numpy(position(above.ravel())))[0].numpy() - ratio
    plain = weights * np.hypot(1, above) * np.exp(-(above**2) / 2)
    means = [(gaps.reshape(*_TERMS, -1) * w).sum(-1) / w.sum(-1) for w in (plain, plain * ndtr(-above))]
    return {"quantile": [position(z), position(z, 1)], "means": [np.arcsinh(mean / _MEAN) for mean in means]}
