"""The CRPS and the mean of a law, or of a rising function of it, as integrals of its survival function.

Each integral is cut at the law's centre, at the observation and where the density jumps. Every piece is then smooth
and one-sided, and takes a Gauss-Legendre rule along the law's own axis. The nodes carry no gradient.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from exframe.model.inversion import Axis
from exframe.model.tensors import constant, on_host

# From the survival function at the nodes, and further tensors of the cases, to what is integrated.
Integrand = Callable[..., Tensor]
# A law of counts is summed over this many cells at most, out to these tails.
_CELLS, _COUNT_REACH = 256, 1e-8


class Integrable(Protocol):
    """What the integrals ask of a law. `Law` says what each member means."""

    _order: int
    _reaches: tuple[float, ...]
    _discrete: bool

    def _survival(self, x: Tensor) -> Tensor: ...
    def _ends(self) -> tuple[Tensor, Tensor]: ...
    def _atom(self) -> Tensor | None: ...
    def _kinks(self) -> list[Tensor]: ...
    def _axis(self) -> Axis: ...
    def _bounds(self, reach: float) -> tuple[Tensor, Tensor]: ...
    def _take(self, shape: Sequence[int], index: Tensor) -> Self: ...


class Measure:
    """A rising function h of the law's variable, in which a score is taken. This one is the identity."""

    def value(self, x: Tensor) -> Tensor:
        """h(x)."""
        return x

    def weigh(self, x: Tensor, weight: Tensor) -> Tensor:
        """weight * h'(x)."""
        return weight


IDENTITY = Measure()


def crps(law: Integrable, observed: Tensor, threshold: Tensor, measure: Measure = IDENTITY) -> Tensor:
    """The integral of (F(x) - 1{observed <= x})² dh(x) from `threshold` upwards."""
    h = measure.value
    if law._discrete:
        edges, above = _cells(law, torch.broadcast_tensors(observed, threshold)[0].dim())
        edges, y = h(edges.maximum(threshold)), h(observed.maximum(threshold))
        cut = y.clamp(edges[:-1], edges[1:])
        inside = (1 - above).square() * (cut - edges[:-1]) + above.square() * (edges[1:] - cut)
        return inside.sum(0) + (y - y.clamp(edges[0], edges[-1])).abs()
    pieces = _Pieces(law, measure)
    start = torch.maximum(threshold, law._ends()[0]).detach()
    middle, end = torch.maximum(pieces.axis.middle(), start), torch.maximum(observed, start)
    first, last = torch.minimum(middle, end), torch.maximum(middle, end)
    distance = h(last) - h(first)
    seen = torch.maximum(observed, threshold)
    total = distance + (h(torch.maximum(start, seen)) - h(seen))
    # A point mass is integrated exactly, so that what is left vanishes at the lower end.
    if (atom := law._atom()) is None:
        atom = torch.zeros_like(middle)
    else:
        total = total + atom.square() * (h(middle) - h(start)) - 2 * atom * distance * (end < middle)
    total = total + pieces.between(start, middle, lambda s, atom: (1 - s).square() - atom.square(), atom)
    total = total - 2 * pieces.between(first, last, lambda s, up, a: torch.where(up, s, 1 - s - a), end > middle, atom)
    return pieces.add_tail(total, middle, 2)[0].clamp_min(0)


def mean(law: Integrable, shape: Tensor, measure: Measure = IDENTITY) -> Tensor:
    """The expected value of h(Y), whose tail has the GPD shape `shape`."""
    h = measure.value
    if law._discrete:
        edges, above = _cells(law, 0)
        return h(edges[0]) + (above * h(edges).diff(dim=0)).sum(0)
    pieces = _Pieces(law, measure)
    start, middle = law._ends()[0].detach(), pieces.axis.middle()
    total = h(middle)
    if (atom := law._atom()) is None:
        atom = torch.zeros_like(middle)
    else:
        total = total - atom * (h(middle) - h(start))
    total = total - pieces.between(start, middle, lambda s, atom: 1 - s - atom, atom)
    total, end = pieces.add_tail(total, middle, 1)
    # Beyond the last node, a heavy tail is a power law.
    heavy = shape.clamp(0, 1 - 1e-7)
    rest = torch.where(heavy > 0, law._survival(end) * h(end) * heavy / (1 - heavy), 0)
    return (total + rest).masked_fill(shape >= 1, math.inf)


def _cells(law: Integrable, dimensions: int) -> tuple[Tensor, Tensor]:
    """Edges of cells that span a law of counts, and its survival function in each. A cell is one count if it can be."""
    with torch.no_grad():
        low, high = law._bounds(_COUNT_REACH)
    count = int((high - low).nan_to_num().max().clamp(1, _CELLS)) if on_host(low) else _CELLS
    index = torch.arange(count + 1, dtype=low.dtype, device=low.device).reshape(-1, *[1] * max(dimensions, low.dim()))
    # Cells widen towards the upper tail, by pairs of counts, because an odd number of them has one in its middle.
    pairs = ((high - low - count) / 2).ceil().clamp_min(0)
    edges = (low + index + 2 * (pairs * (index / count) ** 3).floor()).minimum(high)
    return edges, law._survival((edges[:-1] + edges[1:]) / 2)


class _Pieces:
    def __init__(self, law: Integrable, measure: Measure) -> None:
        self.law, self.measure = law, measure
        with torch.no_grad():
            axis = law._axis()
            self.axis = Axis(axis.centre.detach(), axis.width.detach(), axis.logarithmic)
            self.low, self.high = (bound.detach() for bound in law._bounds(law._reaches[0]))

    def between(self, start: Tensor, end: Tensor, integrand: Integrand, *extras: Tensor) -> Tensor:
        """The integral over the part of [start, end] where the law has mass."""
        start, end = torch.maximum(start, self.low), torch.minimum(end, torch.maximum(self.high, self.axis.middle()))
        return self._split(start, end, integrand, extras)

    def add_tail(self, total: Tensor, start: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """Add the integral of a power of the survival function from `start` up, and say where it stopped."""
        end = torch.maximum(self.high, start)
        total = total + self._split(start, end, lambda s: s**power, ())
        h, reaches = self.measure.value, self.law._reaches
        centre = h(self.axis.middle())
        negligible = max(1e-9, reaches[0]) * (h(self.axis.value(torch.ones_like(centre))[0]) - centre)
        # Under an exponential, a tail can matter far beyond where its probability is small.
        for reach, further in itertools.pairwise(reaches):
            matters = reach**power * (h(end) - centre) > negligible
            if on_host(matters) and not matters.any():
                break
            with torch.no_grad():
                start, end = end, torch.where(matters, torch.maximum(self.law._bounds(further)[1], end), end)
            total = total + self._split(start, end, lambda s: s**power, ())
        return total, end

    def _split(self, start: Tensor, end: Tensor, integrand: Integrand, extras: tuple[Tensor, ...]) -> Tensor:
        end = torch.maximum(start, end)
        cuts = [start, *(kink.detach().clamp(start, end) for kink in self.law._kinks()), end]
        return functools.reduce(torch.add, (self._piece(a, b, integrand, extras) for a, b in itertools.pairwise(cuts)))

    def _piece(self, start: Tensor, end: Tensor, integrand: Integrand, extras: tuple[Tensor, ...]) -> Tensor:
        parts = torch.broadcast_tensors(start, end, self.axis.centre, self.axis.width, *extras)
        if not on_host(start):
            return self._rule(self.law, integrand, *parts)
        # Most pieces of a threshold-weighted score are empty. One with an unknown end is not.
        shape = parts[0].shape
        index = (~(parts[1] <= parts[0])).reshape(-1).nonzero()[:, 0]
        result = start.new_zeros(shape.numel())
        if len(index):
            found = self._rule(self.law._take(shape, index), integrand, *(part.reshape(-1)[index] for part in parts))
            result = result.index_put((index,), found)
        return result.reshape(shape)

    def _rule(self, law: Integrable, integrand: Integrand, *parts: Tensor) -> Tensor:
        start, end, centre, width, *extras = parts
        axis = Axis(centre, width, self.axis.logarithmic)
        nodes, weights = constant(legendre, start, law._order).reshape(2, -1, *[1] * start.dim())
        first = axis.position(start)
        length = axis.position(end) - first
        x, slope = axis.value(torch.addcmul(first, length, nodes))
        return (integrand(law._survival(x), *extras) * self.measure.weigh(x, slope * weights)).sum(0) * length


@functools.cache
def legendre(order: int) -> np.ndarray:
    """Gauss-Legendre nodes and weights on [0, 1], of shape (2, order)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return np.stack([(nodes + 1) / 2, weights / 2])
