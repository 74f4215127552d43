"""The multifractal Rice law of wind speed (Baïle et al. 2011; Baggio and Muzy 2026, appendix E.1)."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.distribution_head import DistributionHead
from exframe.model.inversion import Axis
from exframe.model.law import Law, Pair, both_tails
from exframe.model.location_scale import ROOT_HALF
from exframe.model.projection import between, positive, raw_between, raw_positive

from .marcum import SPAN, correction

# The head's range of lambda2, and the nodes that it needs. At 0.5 a wind component has a kurtosis of 22.
_LAMBDA2, _HEAD_NODES = (1e-4, 0.5), 12
# erfc underflows in float32 soon after this.
_FAR = 8.5


class MRice(Law):
    """The length of a plane vector with mean length `nu` and normal components of scale `sigma * exp(omega)`.

    omega is normal with mean 0 and variance `lambda2`, the intermittency; at 0 this is the Rice law. The average
    over omega takes `nodes` points, placed for each value where the integrand has its mass, so that the tail is as
    exact as the bulk. The default serves lambda2 up to 2.
    """

    arg_constraints = {"nu": constraints.nonnegative, "sigma": constraints.positive, "lambda2": constraints.nonnegative}
    support = constraints.nonnegative
    _needs_float64 = False
    nu: Tensor
    sigma: Tensor
    lambda2: Tensor

    def __init__(
        self,
        nu: Tensor | float,
        sigma: Tensor | float,
        lambda2: Tensor | float,
        nodes: int = 48,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(nu, sigma, lambda2, validate_args=validate_args)
        self.nodes = nodes
        self._order, self._reaches = (9, (1e-5, 1e-20)) if nodes <= _HEAD_NODES else (32, (1e-10, 1e-30))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Random draws, of shape (*sample_shape, *batch_shape)."""
        with torch.no_grad():
            omega, along, across = self.nu.new_empty(3, *sample_shape, *self.batch_shape).normal_()
            scale = self.sigma * (self._lambda() * omega).exp()
            return torch.hypot(self.nu + scale * along, scale * across)

    def _lambda(self) -> Tensor:
        return self.lambda2.clamp_min(1e-14).sqrt()

    def _standard(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """nu, x and x - nu, in units of sigma."""
        a, b = ((value / self.sigma).clamp(1e-12, 1e12) for value in (self.nu, x))
        return a, b, ((x.clamp_min(0) - self.nu) / self.sigma).clamp(-1e12, 1e12)

    @torch.no_grad()
    def _nodes(self, squared_gap: Tensor, count: int, tilt: float = 0.0) -> tuple[Tensor, Tensor]:
        """Even nodes u = omega / lambda, (count, ...), and the log of their weight, the normal density aside.

        They span the mass of exp(-u²/2 - tilt omega - gap² exp(-2 omega) / 2), whose mode is given by Lambert's W.
        """
        lam = self._lambda()
        argument = (2 * lam.square() * squared_gap * (2 * tilt * self.lambda2).exp()).clamp_min(1e-30)
        w = argument.log1p()
        w = w * (1 - w.log1p() / (2 + w))
        w = w * (1 + (argument / w).log()) / (1 + w)
        mode = w / (2 * lam)
        reach, log_sum = _even_rule(count)
        # Below the mode the curvature is at least 1 + w. Above, the normal factor decays, faster the further out it is.
        first = mode - reach * (1 + w).rsqrt()
        last = torch.minimum(mode + reach, (mode.square() + mode / lam + reach**2).sqrt())
        step = (last - first) / (count - 1)
        index = torch.arange(count, dtype=step.dtype, device=step.device).reshape(-1, *[1] * step.dim())
        return torch.addcmul(first - tilt * lam, step, index), step.log() - log_sum

    def _scores(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For the tail on x's side of the centre: each node's argument of erfc, the nodes, their weight, the side."""
        a, b, gap = self._standard(x)
        with torch.no_grad():
            offset = _centre_offset(a)
            upper = gap > offset
            side = torch.where(upper, ROOT_HALF, -ROOT_HALF * torch.ones_like(gap))
            # It is 0 where the sides meet, so that they meet exactly.
            squared_gap = torch.where(upper, gap.square() - offset.square(), gap.clamp_max(0).square())
        u, log_weight = self._nodes(squared_gap, self.nodes)
        shrink = u * -self._lambda()
        points = [torch.add(value.log() / SPAN, shrink, alpha=1 / SPAN) for value in (b, a)]
        z = torch.addcmul(correction(torch.view_as_real(torch.complex(*points))), gap, shrink.exp())
        return z * side, u, log_weight - math.log(2), upper

    def _log_tails(self, x: Tensor) -> Pair:
        z, u, log_weight, upper = self._scores(x)
        near = z.clamp_max(_FAR)
        terms = near.erfc().log() - (z - near) * (z + near) - 0.5 * u.square()
        below, above = both_tails(terms.logsumexp(0) + log_weight, upper)
        return below.masked_fill(x <= 0, -math.inf), above.masked_fill(x <= 0, 0)

    def _survival(self, x: Tensor) -> Tensor:
        z, u, log_weight, upper = self._scores(x)
        tail = (z.erfc() * torch.addcmul(log_weight, u, u, value=-0.5).exp_()).sum(0)
        return torch.where(upper, tail, 1 - tail).masked_fill(x <= 0, 1)

    def _log_prob(self, x: Tensor) -> Tensor:
        a, b, gap = self._standard(x)
        u, log_weight = self._nodes(gap.square(), self.nodes + 8, tilt=1.0)
        log_precision = u * (-2 * self._lambda())
        precision = log_precision.exp()
        bessel = torch.special.i0e(a * b * precision).log()
        terms = log_precision + bessel - 0.5 * (gap.square() * precision + u.square())
        return (terms.logsumexp(0) + log_weight + (b / self.sigma).log()).masked_fill(x <= 0, -math.inf)

    def _mean(self) -> Tensor:
        """The Rice mean, averaged over the scale."""
        u, log_weight = self._nodes(torch.zeros_like(self.nu), self.nodes + 4, tilt=-0.5)
        scale = self.sigma * (self._lambda() * u).exp()
        t = (self.nu / (2 * scale)).square()
        rice = scale * math.sqrt(math.pi / 2) * ((1 + 2 * t) * torch.special.i0e(t) + 2 * t * torch.special.i1e(t))
        return (rice * (log_weight - 0.5 * u.square()).exp()).sum(0)

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return torch.zeros_like(self.nu).masked_fill((self.lambda2 > 0) & (rate is not None), math.inf)

    def _ends(self) -> Pair:
        return torch.zeros_like(self.nu), torch.full_like(self.nu, math.inf)

    def _axis(self) -> Axis:
        return Axis(self.nu + self.sigma * _centre_offset(self.nu / self.sigma), self.sigma, False)

    def _rough_axis(self) -> Axis:
        centre = self._axis().centre
        return Axis(centre.log(), self.sigma / torch.hypot(centre, 1.2 * self.sigma), True)

    def _bounds(self, reach: float) -> Pair:
        """The furthest that the vector strays while its three normal variables stay in a ball."""
        radius2, lam = -2 * math.log(reach), self._lambda()
        u = 2 * lam * radius2 / (1 + (1 + 4 * self.lambda2 * radius2).sqrt())
        distance = self.sigma * (radius2 - u.square()).sqrt() * (lam * u).exp()
        return (self.nu - distance).clamp_min(0), self.nu + distance


class MRiceHead(DistributionHead):
    """An M-Rice law, for wind speed."""

    outputs = 3
    _needs_float64 = False

    def law(self, raw: Tensor) -> MRice:
        return MRice(positive(raw[..., 0]), positive(raw[..., 1]), between(raw[..., 2], *_LAMBDA2), _HEAD_NODES)

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        return [raw_positive(0.9 * values.mean()), raw_positive(1), raw_between(0.1, *_LAMBDA2)]


def _centre_offset(a: Tensor) -> Tensor:
    """About how far the median lies above nu, in units of sigma."""
    return 1.2 / (a + (a.square() + 1.2).sqrt())


@functools.cache
def _even_rule(count: int) -> tuple[float, float]:
    """How far `count` even nodes should reach into a normal law, and the log of the sum that normalises them."""
    reach = min(1.17 * math.sqrt(count), 6.5)
    nodes, step = np.linspace(-reach, reach, count, retstep=True)
    return reach, math.log(step * np.exp(-(nodes**2) / 2).sum())
