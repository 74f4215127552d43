"""A continuous law with a point mass at its lower end, as rain has at 0."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from exframe.model.inversion import Axis
from exframe.model.law import Law, Pair, log_chance
from exframe.model.tensors import as_tensors


class Floored(Law):
    """With the chance `wet` a draw from `body`, raised to `floor` if it lies below; otherwise `floor` itself.

    So P(Y > y) = wet * P(body > y) for y >= floor. A subclass stores its own parameters and then calls `_join`.
    """

    def __init__(self, body: Law, wet: Tensor | float, floor: Tensor | float) -> None:
        like, wet, floor = as_tensors(body._like, wet, floor)
        super().__init__(like, validate_args=False)
        self._join(body, wet, floor)

    def _join(self, body: Law, wet: Tensor | float, floor: Tensor | float) -> None:
        self._body = body
        _, self._wet, self._floor = as_tensors(self._like, wet, floor)
        self._order, self._reaches, self._discrete = body._order, body._reaches, body._discrete

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """From the floor upwards."""
        return constraints.greater_than_eq(self._floor)

    def _log_prob(self, x: Tensor) -> Tensor:
        wet = x > self._floor
        density = log_chance(self._wet) + self._body._log_prob(torch.where(wet, x, self._floor + 1))
        return torch.where(wet, density, self._log_tails(self._floor)[0].masked_fill(x < self._floor, -math.inf))

    def _log_tails(self, x: Tensor) -> Pair:
        below, above = self._body._log_tails(torch.maximum(x, self._floor))
        wet, outside = log_chance(self._wet), x < self._floor
        # Not -inf, whose gradient through logaddexp is NaN.
        dry = log_chance(1 - self._wet).masked_fill(self._wet == 1, -1e30)
        below = torch.logaddexp(dry, wet + below.clamp_min(-1e29))
        return below.masked_fill(outside, -math.inf), (wet + above).masked_fill(outside, 0)

    def _survival(self, x: Tensor) -> Tensor:
        return (self._wet * self._body._survival(torch.maximum(x, self._floor))).masked_fill(x < self._floor, 1)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        dry = (above >= self._wet) & (below <= 1 - self._wet)
        wet = self._wet.masked_fill(dry, 1)
        tiny = torch.finfo(wet.dtype).tiny
        below, above = ((part / wet).masked_fill(dry, 0.5).clamp(tiny, 1) for part in (below - (1 - wet), above))
        return torch.where(dry, self._floor, torch.maximum(self._body._invert(below, above), self._floor))

    def _excess(self, x: Tensor) -> Pair | None:
        excess = self._body._excess(x)
        return excess and (self._wet * excess[0], self._wet.square() * excess[1])

    def _mean(self) -> Tensor:
        if self._body._logarithmic:
            return self._wet * self._body._mean()
        if (excess := self._excess(self._floor)) is None:
            return super()._mean()
        return (self._floor + excess[0]).masked_fill(self._tail_shape() >= 1, math.inf)

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return self._body._tail_shape(rate).masked_fill(self._wet == 0, 0)

    def _ends(self) -> Pair:
        return self._floor, torch.maximum(self._body._ends()[1], self._floor)

    def _atom(self) -> Tensor:
        return 1 - self._survival(self._floor)

    def _kinks(self) -> list[Tensor]:
        return self._body._kinks()

    def _axis(self) -> Axis:
        axis = self._body._axis()
        # Off the floor, where the square root and the logarithm are steep.
        return axis if axis.logarithmic else axis._replace(centre=torch.maximum(axis.centre, self._floor + axis.width))

    def _bounds(self, reach: float) -> Pair:
        low, high = self._body._bounds(reach)
        return torch.maximum(low, self._floor), torch.maximum(high, self._floor)
