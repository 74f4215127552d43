"""The multifractal Rice law of wind speed (Baïle et al. 2011; Baggio and Muzy 2026, appendix E.1)."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.inversion import Axis
from exframe.model.law import Law, Pair, both_tails
from exframe.model.location_scale import ROOT_HALF

from .marcum import SPAN, correction

# These few nodes serve lambda2 up to 0.5, where a wind component has a kurtosis of 22.
FEW_NODES = 12
# erfc underflows in float32 soon after this.
_FAR = 8.0


class _Placed(NamedTuple):
    """At the node u, the normal score is gap * precision + correction(points). `side` is 1 where `upper`, else -1."""

    u: Tensor
    log_weight: Tensor
    points: Tensor
    gap: Tensor
    precision: Tensor
    upper: Tensor
    side: Tensor


class MRice(Law):
    """The multifractal Rice law of wind speed.

    It is that of the length of a plane vector with mean length `nu` and normal components of scale
    `sigma * exp(omega)`. omega is normal with mean 0 and variance `lambda2`, the intermittency; at 0 this is the Rice
    law. The average over omega takes `nodes` points, placed for each value where the integrand has its mass, so that
    the tail is as exact as the bulk. The default serves lambda2 up to 2.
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
        self._order, self._reaches = (9, (1e-5, 1e-20)) if nodes <= FEW_NODES else (32, (1e-10, 1e-30))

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

    def _place(self, edges: Tensor) -> _Placed:
        """The nodes for the tail on the edges' side of the centre. `edges` (1 or 2, ...) rise, and share them."""
        a, b, gap = self._standard(edges)
        with torch.no_grad():
            offset = _centre_offset(a)
            upper = gap[0] > offset
            # It is 0 where the sides meet, so that they meet exactly.
            squared_gap = (gap[0].clamp_min(offset).square() - offset.square()) + gap[-1].clamp_max(0).square()
        u, log_weight = self._nodes(squared_gap, self.nodes)
        shrink = u.unsqueeze(1) * -self._lambda()
        logs = torch.stack(torch.broadcast_tensors(b, a)).log().unsqueeze(1)
        points = torch.add(logs / SPAN, shrink, alpha=1 / SPAN)
        side = upper.to(gap.dtype).mul_(2).sub_(1)
        return _Placed(u.unsqueeze(1), log_weight - math.log(2), points, gap, shrink.exp(), upper, side)

    def _tail(self, x: Tensor) -> Pair:
        """The tail on x's side of the centre, and whether that is the upper one."""
        at = self._place(x.unsqueeze(0))
        z = torch.addcmul(correction(at.points), at.gap, at.precision) * (at.side * ROOT_HALF)
        tail = (z.erfc() * torch.addcmul(at.log_weight, at.u, at.u, value=-0.5).exp_()).sum(0)[0]
        return tail.masked_fill(x <= 0, 0), at.upper

    def _cdf(self, x: Tensor) -> Tensor:
        tail, upper = self._tail(x)
        return torch.where(upper, 1 - tail, tail)

    def _survival(self, x: Tensor) -> Tensor:
        tail, upper = self._tail(x)
        return torch.where(upper, tail, 1 - tail)

    def _log_tails(self, x: Tensor) -> Pair:
        below, above = both_tails(*self._log_chance(x.unsqueeze(0)))
        return below.masked_fill(x <= 0, -math.inf), above.masked_fill(x <= 0, 0)

    def _log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        return self._log_chance(torch.stack([low, high]))[0].masked_fill(high <= 0, -math.inf)

    def _log_chance(self, edges: Tensor) -> Pair:
        """ln of the tail beyond one edge, or of the mass between two, and whether that lies above the centre.

        Training spends its time here, so the gradient is worked out with the value, in place.
        """
        given = self.nu, self.sigma, self.lambda2, edges
        learning = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given)
        with torch.no_grad():
            at = self._place(edges)
            with torch.set_grad_enabled(learning):
                shift = correction(at.points.requires_grad_(learning))
            z = torch.addcmul(shift, at.gap, at.precision).mul_(at.side * ROOT_HALF)
            near = z.clamp_max(_FAR)
            squared = near.square()
            exponent = torch.addcmul(squared, z, z, value=-1).addcmul_(at.u, at.u, value=-0.5)
            largest = exponent.amax((0, 1))
            weight = exponent.sub_(largest).exp_()
            # No mass lies below 0, and the further edge's tail is taken away from the nearer one's.
            signs = torch.stack([at.side * (edges[0] > 0), -at.side]) if len(edges) == 2 else torch.ones_like(edges)
            tails = near.erfc_().mul_(weight).sum(0)
            total, nearer = (tails * signs).sum(0), tails.amax(0)
            least = nearer * (16 * torch.finfo(z.dtype).eps)
            log_chance = torch.maximum(total, least).log_().add_(largest).add_(at.log_weight)
            if learning:
                # Where rounding cannot tell the edges apart, the nearer tail gives the direction.
                shares = torch.where(total > least, signs / total, signs.clamp_min(0) / nearer)
                by_score = squared.neg_().exp_().mul_(weight).mul_(shares.mul_(at.side * -math.sqrt(2 / math.pi)))
                slopes = self._slopes(edges, at, by_score, torch.autograd.grad(shift, at.points, by_score)[0])
        for tensor, slope in zip(given, slopes, strict=True) if learning else ():
            if tensor.requires_grad:
                change = slope * (tensor - tensor.detach())
                log_chance = log_chance + (change.sum(0) if tensor is edges else change)
        return log_chance, at.upper

    def _slopes(self, edges: Tensor, at: _Placed, by_score: Tensor, by_point: Tensor) -> list[Tensor]:
        """From derivatives by each node's normal score and table point to those by nu, sigma, lambda2 and edges."""
        by_gap_at_node = by_score.mul_(at.precision)
        by_gap = by_gap_at_node.sum(0)
        by_point = by_point.contiguous()
        by_log_b, by_log_a = by_point.sum(1).div_(SPAN)
        by_shrink = by_gap_at_node.mul_(at.gap).add_(by_point[0].add_(by_point[1]), alpha=1 / SPAN)
        least = 1e-12 * self.sigma
        return [
            by_log_a.sum(0) / self.nu.clamp_min(least) - by_gap.sum(0) / self.sigma,
            -torch.addcmul(by_log_a + by_log_b, by_gap, at.gap).sum(0) / self.sigma,
            by_shrink.mul_(at.u).sum((0, 1)) / (-2 * self._lambda()),
            by_log_b / edges.clamp_min(least) + by_gap / self.sigma if edges.requires_grad else least,
        ]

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


def _centre_offset(a: Tensor) -> Tensor:
    """About how far the median lies above nu, in units of sigma."""
    return 1.2 / (a + (a.square() + 1.2).sqrt())


@functools.cache
def _even_rule(count: int) -> tuple[float, float]:
    """How far `count` even nodes should reach into a normal law, and the log of the sum that normalises them."""
    reach = min(1.17 * math.sqrt(count), 6.5)
    nodes, step = np.linspace(-reach, reach, count, retstep=True)
    return reach, math.log(step * np.exp(-(nodes**2) / 2).sum())
