"""A law that is given by its quantile function: a Bernstein polynomial (Bremnes 2020) with exponential tails."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from exframe.errors import ExframeError
from exframe.model.distribution_head import DistributionHead, Loss
from exframe.model.law import Law, Pair
from exframe.model.projection import positive, raw_between, raw_positive
from exframe.model.quadrature import legendre
from exframe.model.spaces import Space
from exframe.model.tensors import constant

# Logits of the levels between which the search for a value's level starts. Beyond them, Q is all but straight.
_GRID = (-14.0, -10.0, -8.0, -7.0, *np.linspace(-6, 6, 25).tolist(), 7.0, 8.0, 10.0, 14.0)
# Each tail keeps this share of the law's spread, so that no value is ever impossible.
_LEAST_TAIL = 0.02
_LARGEST_DEGREE = 20
_LOG_TWO = math.log(2)


class Bernstein(Law):
    """The quantile at the level p is `median` plus rising curves that are 0 at p = 1/2, weighted by `spreads`.

    The first and last curves are ln 2p and -ln 2(1 - p), which give exponential tails. The others are the steps
    between the coefficients of a Bernstein polynomial. Each curve has the L-scale E|Y - Y'| / 2 of 1, so the sum of
    the positive `spreads` (..., degree + 2) is the law's. The work is done along z = logit p.
    """

    _order, _reaches = 16, (1e-10, 1e-64, 1e-250)

    def __init__(self, median: Tensor, spreads: Tensor) -> None:
        super().__init__(median, validate_args=False)
        self._spreads, self._degree = spreads, spreads.shape[-1] - 2
        self._left, self._right = 2 * spreads[..., 0], 2 * spreads[..., -1]

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(change(self._like), torch.stack([change(part) for part in self._spreads.unbind(-1)], -1))

    def _polynomial(self, kind: str) -> Sequence[Tensor]:
        """The coefficients of one of `_polynomials`, highest first."""
        matrix = constant(_polynomials, self._spreads, self._degree, kind)
        return torch.tensordot(matrix, self._spreads[..., 1:-1], ([1], [-1])).unbind()

    def _quantile(self, z: Tensor, polynomial: Sequence[Tensor]) -> Tensor:
        below = logsigmoid(z) + _LOG_TWO
        return self._like + _horner(polynomial, (z / 2).tanh()) + self._left * below + self._right * (z - below)

    def _slope(self, z: Tensor, derivative: Sequence[Tensor]) -> Tensor:
        """dQ / dz."""
        t = (z / 2).tanh()
        return (_horner(derivative, t) * (1 - t * t) + self._left * (1 - t) + self._right * (1 + t)) / 2

    def _logit(self, x: Tensor, steps: int = 4) -> Tensor:
        """The z of x, by Newton's steps within a cell of the grid. The last step carries the gradient."""
        with torch.no_grad():
            grid = constant(_GRID, x)
            marks = self._spreads @ constant(_on_grid, x, self._degree)
            rest = (x - self._like)[..., None]
            cell = (marks[..., 1:-1] <= rest).sum(-1, keepdim=True)
            low, high = (marks.expand(*cell.shape[:-1], -1).gather(-1, at)[..., 0] for at in (cell, cell + 1))
            first, last = grid[cell[..., 0]], grid[cell[..., 0] + 1]
            z = first + (last - first) * (rest[..., 0] - low) / (high - low)
            first, last = first.masked_fill(z < first, -math.inf), last.masked_fill(z > last, math.inf)
            polynomial, derivative = self._polynomial("value"), self._polynomial("derivative")
            for _ in range(steps - 1):
                z = (z - (self._quantile(z, polynomial) - x) / self._slope(z, derivative)).clamp(first, last)
            slope = self._slope(z, derivative)
        return z - (self._quantile(z, self._polynomial("value")) - x) / slope

    def _log_prob(self, x: Tensor) -> Tensor:
        z = self._logit(x)
        return logsigmoid(z) + logsigmoid(-z) - self._slope(z, self._polynomial("derivative")).log()

    def _log_tails(self, x: Tensor) -> Pair:
        z = self._logit(x)
        return logsigmoid(z), logsigmoid(-z)

    def _survival(self, x: Tensor) -> Tensor:
        return (-self._logit(x)).sigmoid()

    def _invert(self, below: Tensor, above: Tensor) -> Tensor:
        return self._quantile(below.log() - above.log(), self._polynomial("value"))

    def _excess(self, x: Tensor) -> Pair:
        """The integrals of Q - x and of 2 (1 - p)(Q - x) from x's level up. A small error in that level cancels."""
        with torch.no_grad():
            z = self._logit(x, steps=2)
            t, p, s, log_p, log_s = (z / 2).tanh(), z.sigmoid(), (-z).sigmoid(), logsigmoid(z), logsigmoid(-z)
            left = -s - p * log_p
            left_squared = 2 * left + s * (1 + p) / 2 + p * p * log_p
        rest = self._like - x + _LOG_TWO * (self._left - self._right)
        first = rest + _horner(self._polynomial("first"), t) + self._right * (1 - log_s)
        second = rest + _horner(self._polynomial("second"), t) + self._right * (0.5 - log_s)
        return s * first + self._left * left, s * s * second + self._left * left_squared

    def _lowest(self, y: Tensor) -> Tensor:
        return torch.minimum(y, self._like - 50 * self._spreads.sum(-1)).detach() - self._left.detach()

    def _mean(self) -> Tensor:
        body = _horner(self._polynomial("first"), torch.full_like(self._like, -1))
        return self._like + body + (1 - _LOG_TWO) * (self._right - self._left)

    def _tail_shape(self, rate: float | None = None) -> Tensor:
        return (rate or 0) * self._right


class QuantileHead(DistributionHead):
    """A quantile function of any shape, with tails that never end and point masses at the target's bounds.

    Args:
        loss: `crps`, `nll` or `twcrps`.
        transform: `none`, `sqrt` or `log`.
        weight_from: Where `twcrps` starts, in the data's units. By default, at each site's lowest threshold.
        degree: Of the Bernstein polynomial. A higher one can follow finer shapes.
        lower: The least possible value, in the data's units. By default that of the target's variable, if it has one.
        upper: The greatest, such as a turbine's rated power. By default, likewise.
    """

    at_bounds = "censor"

    def __init__(
        self,
        loss: Loss = "crps",
        transform: Space = "none",
        weight_from: float | None = None,
        degree: int = 8,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        super().__init__(loss, transform, weight_from)
        if not 1 <= degree <= _LARGEST_DEGREE:
            raise ExframeError(f"QuantileHead's degree is {degree}. Give a number from 1 to {_LARGEST_DEGREE}.")
        self.degree, self.bounds, self.outputs = degree, (lower, upper), degree + 4

    def law(self, raw: Tensor) -> Bernstein:
        ends = constant((1.0, *[0.0] * self.degree, 1.0), raw)
        # With outputs of 0 the tails hold 0.4 of the spread, and the law is close to a normal one.
        shares = (raw[..., 2:] + math.log(self.degree / 3) * ends).softmax(-1)
        return Bernstein(raw[..., 0], positive(raw[..., 1:2]) * ((1 - 2 * _LEAST_TAIL) * shares + _LEAST_TAIL * ends))

    def _guess(self, values: np.ndarray, wet: float) -> list[float]:
        median = float(np.median(values)) if wet > 0.9 else 0.7 * raw_between(wet)
        return [median, raw_positive(0.56), *[0.0] * (self.degree + 2)]


def _horner(coefficients: Sequence[Tensor], t: Tensor) -> Tensor:
    return functools.reduce(lambda total, coefficient: torch.addcmul(coefficient, total, t), coefficients)


def _curves(degree: int, p: np.ndarray) -> np.ndarray:
    """The polynomial curves at the levels p, (..., degree)."""
    from scipy.special import betainc

    k = np.arange(1, degree + 1)
    rest = degree + 1 - k
    return (betainc(k, rest, p[..., None]) - betainc(k, rest, 0.5)) * (degree + 1) * (degree + 2) / (k * rest)


def _on_grid(degree: int) -> np.ndarray:
    """All the curves at the grid's levels, (degree + 2, level)."""
    z = np.array(_GRID)
    below = _LOG_TWO - np.logaddexp(0, -z)
    return np.vstack([2 * below, _curves(degree, np.exp(below) / 2).T, 2 * (z - below)])


def _polynomials(degree: int, kind: str) -> np.ndarray:
    """Coefficients in t = 2p - 1, (power, curve), of each curve's `value`, or of its `derivative` by t.

    `first` is its mean over the levels above p, and `second` that mean weighted by 1 - level.
    """
    t = np.polynomial.chebyshev.chebpts1(degree + 1)
    p, (nodes, weights) = (t + 1) / 2, legendre(degree + 1)
    values = _curves(degree, p)
    if kind in ("first", "second"):
        above = _curves(degree, p[:, None] + (1 - p[:, None]) * nodes)
        values = (weights if kind == "first" else 2 * (1 - nodes) * weights) @ above
    found = np.linalg.solve(np.vander(t), values)
    return found[:-1] * np.arange(degree, 0, -1)[:, None] if kind == "derivative" else found
