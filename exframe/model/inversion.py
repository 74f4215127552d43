"""Quantiles of a law that has no closed form for them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from exframe.model.tensors import has_values, on_host

# The most steps of a search, and the steps of one that cannot look whether it is done.
_STEPS, _BLIND_STEPS = 100, 40
# The first slope is taken to be as good as that of a secant from this far away.
_FIRST_MISS = 0.1


class Axis(NamedTuple):
    """A coordinate v that is even over a law's bulk and compresses its tails: x, or ln x, = centre + width sinh v."""

    centre: Tensor
    width: Tensor
    logarithmic: bool

    def position(self, x: Tensor) -> Tensor:
        """The v of x."""
        x = x.clamp_min(torch.finfo(x.dtype).tiny).log() if self.logarithmic else x
        return ((x - self.centre) / self.width).asinh()

    def value(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The x of v, and dx/dv."""
        rising = position.exp()
        falling = rising.reciprocal()
        half = self.width / 2
        x, slope = torch.addcmul(self.centre, half, rising - falling), half * (rising + falling)
        if self.logarithmic:
            x = x.clamp_max(0.9 * math.log(torch.finfo(x.dtype).max)).exp()
            return x, slope * x
        return x, slope

    def middle(self) -> Tensor:
        """The x of v = 0."""
        return self.centre.exp() if self.logarithmic else self.centre


class Invertible(Protocol):
    """What the search asks of a law. `Law` says what each method means."""

    _like: Tensor

    def _log_prob(self, x: Tensor) -> Tensor: ...
    def _log_tails(self, x: Tensor) -> tuple[Tensor, Tensor]: ...
    def _survival(self, x: Tensor) -> Tensor: ...
    def _rough_axis(self) -> Axis: ...
    def _first_step(self, score: Tensor) -> tuple[Tensor, Tensor]: ...
    def _map(self, change: Callable[[Tensor], Tensor]) -> Self: ...
    def _take(self, shape: Sequence[int], index: Tensor) -> Self: ...


@torch.no_grad()
def solve_count(law: Invertible, below: Tensor, above: Tensor) -> Tensor:
    """The quantiles of a law on the whole numbers from 0, by doubling and then halving."""
    low = torch.full_like(law._like + below, -1).detach()
    high = torch.full_like(low, torch.inf)
    steps, watched = _plan(law._like)
    for _ in range(steps):
        trial = torch.where(high.isinf(), 2 * low + 3, ((low + high) / 2).ceil())
        tails = law._log_tails(trial)
        short = torch.where(below < above, tails[0].exp() < below, tails[1].exp() > above)
        low, high = torch.where(short, trial, low), torch.where(short, high, trial)
        if watched and (high - low <= 1).all():
            break
    return high


def solve(law: Invertible, below: Tensor, above: Tensor) -> Tensor:
    """Secant steps on the normal score, which is nearly linear along the axis, kept inside a shrinking bracket.

    Each case stops on its own, so its quantile does not depend on the rest of the batch.
    """
    shape = torch.broadcast_shapes(law._like.shape, below.shape, above.shape)
    with torch.no_grad():
        wanted = normal_score(below, above)
        wanted, position, slope = (part.expand(shape).reshape(-1) for part in (wanted, *law._first_step(wanted)))
        flat = law._map(lambda tensor: tensor.expand(shape).reshape(-1))
        x = _search(flat, wanted, position, slope, *_plan(law._like)).reshape(shape)
    if torch.is_grad_enabled() and (miss := law._survival(x) - above).requires_grad:
        # The implicit function theorem gives the gradient.
        density = law._log_prob(x).detach().exp().clamp_min(torch.finfo(x.dtype).tiny)
        return x + (miss - miss.detach()) / density
    return x


def _plan(parameter: Tensor) -> tuple[int, bool]:
    """How many steps to take, and whether to look after each which cases are done. Training waits for no device."""
    if not has_values(parameter):
        return 2, False
    return (_STEPS, True) if on_host(parameter) or not parameter.requires_grad else (_BLIND_STEPS, False)


def _search(law: Invertible, wanted: Tensor, position: Tensor, slope: Tensor, steps: int, watched: bool) -> Tensor:
    tolerance = 1e-11 if wanted.dtype == torch.float64 else 2e-5
    axis = law._rough_axis()
    result = torch.empty_like(wanted)
    index = torch.arange(len(wanted), device=wanted.device)
    low, high = torch.full_like(wanted, -torch.inf), torch.full_like(wanted, torch.inf)
    last, last_miss = position, torch.full_like(wanted, _FIRST_MISS)
    done = torch.zeros_like(wanted, dtype=torch.bool)
    for step in range(steps):
        below, above = law._log_tails(axis.value(position)[0])
        miss = normal_score(below.exp(), above.exp()) - wanted
        low, high = torch.where(miss < 0, position, low), torch.where(miss < 0, high, position)
        slope = (miss - last_miss) / (position - last) if step else slope
        proposal = position - (miss / slope).clamp(-1, 1)
        halved = torch.where(low.isinf(), high - 1, torch.where(high.isinf(), low + 1, (low + high) / 2))
        # Late steps alternate with halving, which bounds the work where the secant crawls.
        trusted = (proposal >= low) & (proposal <= high) & (slope > 0) & (step < 8 or step % 2 == 0)
        # The secant's next error is about the product of its last two.
        close = (miss.abs() < tolerance) | (trusted & (miss.abs() * last_miss.abs().clamp_min(0.01) < tolerance))
        last, last_miss = position, miss
        position = torch.where(trusted, proposal, torch.where(close, position, halved))
        found, ended = axis.value(position)[0] + 0 * miss, close | (high - low <= tolerance / 100) | miss.isnan()
        if not watched:
            result, done = torch.where(done, result, found), done | ended
            continue
        result[index], left = found, (~ended).nonzero()[:, 0]
        if not len(left):
            break
        if len(left) < len(index):
            law, axis = law._take(index.shape, left), Axis(axis.centre[left], axis.width[left], axis.logarithmic)
            state = index, wanted, position, low, high, last, last_miss
            index, wanted, position, low, high, last, last_miss = (part[left] for part in state)
    return result


def normal_score(below: Tensor, above: Tensor) -> Tensor:
    """The standard normal quantile, from the smaller tail."""
    score = torch.special.ndtri(torch.minimum(below, above).clamp_min(torch.finfo(below.dtype).tiny))
    return torch.where(below < above, score, -score)
