"""A law with a point mass at its upper end, as a wind farm has at full power."""

import math

import torch
from torch import Tensor

from exframe.model.inversion import Axis
from exframe.model.law import Law, Pair, log_chance
from exframe.model.tensors import as_tensors


class Capped(Law):
    """With the chance `kept` a draw from `body`, lowered to `ceiling` if it lies above; otherwise `ceiling` itself.

    So P(Y <= y) = kept * P(body <= y) for y < ceiling. The ceiling must not lie below the body's lower end.
    """

    def __init__(self, body: Law, kept: Tensor | float, ceiling: Tensor | float) -> None:
        like, self._kept, self._ceiling = as_tensors(body._like, kept, ceiling)
        super().__init__(like, validate_args=False)
        self._body = body
        self._order, self._reaches, self._discrete = body._order, body._reaches, body._discrete

    def _log_prob(self, x: Tensor) -> Tensor:
        density = log_chance(self._kept) + self._body._log_prob(x.minimum(self._ceiling))
        mass = self._log_tails_within(self._ceiling - 0.5 * self._discrete)[1]
        return torch.where(x < self._ceiling, density, mass.masked_fill(x > self._ceiling, -math.inf))

    def _log_tails(self, x: Tensor) -> Pair:
        (below, above), outside = self._log_tails_within(x.minimum(self._ceiling)), x >= self._ceiling
        return below.masked_fill(outside, 0), above.masked_fill(outside, -math.inf)

    def _log_tails_within(self, x: Tensor) -> Pair:
        (below, above), kept = self._body._log_tails(x), log_chance(self._kept)
        # Not -inf, whose gradient through logaddexp is NaN.
        full = log_chance(1 - self._kept).masked_fill(self._kept == 1, -1e30)
        return kept + below, torch.logaddexp(full, kept + above.clamp_min(-1e29))

    def _survival(self, x: Tensor) -> Tensor:
        within = 1 - self._kept + self._kept * self._body._survival(x.minimum(self._ceiling))
        return within.masked_fill(x >= self._ceiling, 0)

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        full = (below >= self._kept) & (above <= 1 - self._kept)
        kept = self._kept.masked_fill(full, 1)
        tiny = torch.finfo(kept.dtype).tiny
        below, above = ((part / kept).masked_fill(full, 0.5).clamp(tiny, 1) for part in (below, above - (1 - kept)))
        return torch.where(full, self._ceiling, self._body._invert(below, above).minimum(self._ceiling))

    def _excess(self, x: Tensor) -> Pair | None:
        x = x.minimum(self._ceiling)
        if not (start := self._body._excess(x)) or not (cut := self._body._excess(self._ceiling)):
            return None
        full, first = 1 - self._kept, self._kept * (start[0] - cut[0])
        even = full * (self._ceiling - x)
        return even + first, full * (even + 2 * first) + self._kept.square() * (start[1] - cut[1])

    def _lowest(self, y: Tensor) -> Tensor:
        return self._body._lowest(y.minimum(self._ceiling))

    def _ends(self) -> Pair:
        low, high = self._body._ends()
        return low.minimum(self._ceiling), self._top(high)

    def _atom(self) -> Tensor | None:
        atom = self._body._atom()
        return None if atom is None else self._kept * atom

    def _kinks(self) -> list[Tensor]:
        return [*(kink.minimum(self._ceiling) for kink in self._body._kinks()), self._ceiling]

    def _axis(self) -> Axis:
        axis = self._body._axis()
        top = log_chance(self._ceiling) if axis.logarithmic else self._ceiling
        return axis._replace(centre=axis.centre.minimum(top))

    def _bounds(self, reach: float) -> Pair:
        low, high = self._body._bounds(reach)
        return low.minimum(self._ceiling), self._top(high)

    def _top(self, of_body: Tensor) -> Tensor:
        return torch.where(self._kept < 1, self._ceiling, of_body.minimum(self._ceiling))


def up_to(law: Law, threshold: Tensor) -> Capped:
    """The law of min(Y, threshold), whose CRPS is the law's own integral up to there. It ends no lower than Y does."""
    return Capped(law, 1.0, threshold.maximum(law._ends()[0].detach()))
