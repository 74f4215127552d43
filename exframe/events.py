"""The one rule for "the value reaches the threshold", shared by labels, heads, scores and warnings.

Every function takes NumPy arrays, xarray objects or tensors, and broadcasts.
"""

from typing import Any

# A few float32 rounding steps, so that 0.1 equals 0.1 whichever precision either was stored in.
TOLERANCE = 2.5e-7
_TOLERANCE_AT_ZERO = 1e-30
# A step such as 1.15078 is itself known to a few digits, so a value this share of a step from a report is that report.
STEP_SLACK = 1e-3


def operator(strict: bool, below: bool = False) -> str:
    """The comparison as outputs record it."""
    return ("<" if below else ">") + ("" if strict else "=")


def boundary(threshold: Any, strict: bool = False) -> Any:
    """The value `b` for which the event is `value > b`."""
    slack = TOLERANCE * abs(threshold) + _TOLERANCE_AT_ZERO
    return threshold + slack if strict else threshold - slack


def exceeds(values: Any, threshold: Any, strict: bool = False) -> Any:
    """`values >= threshold`, or `>` if strict, within `TOLERANCE`. False where either is NaN."""
    return values > boundary(threshold, strict)


def happens(values: Any, threshold: Any, strict: bool = False, below: bool = False) -> Any:
    """The event on either side: `exceeds`, or with `below`, `values <= threshold`, or `<` if strict."""
    return values <= boundary(threshold, not strict) if below else exceeds(values, threshold, strict)


def edge(threshold: Any, strict: bool = False, resolution: Any = 0.0, origin: Any = 0.0, written: Any = 0.0) -> Any:
    """The value `e` for which a continuous law's `P(Y > e)` is the chance of the event as it is reported.

    An instrument gives `origin + k * resolution`, which may then be `written` in steps of its own; 0 is no rounding.
    The event starts half a step below the smallest report that counts.
    """
    return _between(_between(boundary(threshold, strict), strict, written, 0.0), strict, resolution, origin)


def _between(value: Any, strict: bool, step: Any, origin: Any) -> Any:
    """Halfway between the two reports on either side of `value`, or `value` itself where the step is 0."""
    if isinstance(step, int | float) and not step:
        return value
    exact = step == 0
    steps = (value - origin) / (step + exact) + (STEP_SLACK if strict else -STEP_SLACK)
    return (origin + (steps // 1 + 0.5) * step) * (step != 0) + value * exact
