"""Stand-ins for a law in the likelihood, which keep a gradient where the law has ended or has lost its digits."""

import math

import torch
from torch import Tensor

from exframe.model.law import Law, Pair, log_chance
from exframe.model.tensors import constant

# A stand-in is the law itself wherever both tails hold more than this.
_REACH = 1e-9
_LOG_REACH = math.log(_REACH)


class Lengthened(Law):
    """`body` with exponential tails, which start at its far quantiles and fall at the mean rate from its median.

    For a law above 0 they are exponential in the logarithm. The body needs quantiles with a gradient.
    """

    def __init__(self, body: Law) -> None:
        super().__init__(body._like, validate_args=False)
        self._body, self._logarithmic = body, body._logarithmic
        levels = constant((_REACH, 0.5, 1 - _REACH), self._like).reshape(3, *[1] * self._like.dim())
        self._low, self._median, self._high = body._invert(levels, levels.flip(0))

    def _log_prob(self, x: Tensor) -> Tensor:
        log_tail, rate = self._tail(x)
        far = log_tail + rate.log() - (log_chance(x) if self._logarithmic else 0)
        return torch.where((x < self._low) | (x > self._high), far, self._body._log_prob(self._near(x)))

    def _log_tails(self, x: Tensor) -> Pair:
        (below, above), log_tail = self._body._log_tails(self._near(x)), self._tail(x)[0]
        return torch.where(x < self._low, log_tail, below), torch.where(x > self._high, log_tail, above)

    def _near(self, x: Tensor) -> Tensor:
        return x.clamp(self._low.detach(), self._high.detach())

    def _tail(self, x: Tensor) -> Pair:
        """The log of the exponential tail on x's side, and the rate at which it falls."""
        points = x, torch.where(x > self._median, self._high, self._low), self._median
        at, start, median = map(log_chance, points) if self._logarithmic else points
        rate = -_LOG_REACH / (start - median).abs().clamp_min(1e-12)
        return _LOG_REACH - rate * (at - start).abs(), rate


class Continued(Law):
    """`body` with far tails that fall as its density does. They lie a little too low, and so never rise."""

    def __init__(self, body: Law) -> None:
        super().__init__(body._like, validate_args=False)
        self._body = body

    def _log_prob(self, x: Tensor) -> Tensor:
        return self._body._log_prob(x)

    def _log_tails(self, x: Tensor) -> Pair:
        far = (self._body._log_prob(x) - 10).clamp_max(_LOG_REACH)
        below, above = (torch.where(tail < _LOG_REACH, far, tail) for tail in self._body._log_tails(x))
        return below, above
