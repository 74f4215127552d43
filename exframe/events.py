"""The one rule for "the value reaches the threshold", shared by labels, heads, scores and warnings.

Every function takes NumPy arrays, xarray objects or tensors, and broadcasts.
"""

from typing import Any

# A few float32 rounding steps, so that 0.1 equals 0.1 whichever precision either was stored in.
TOLERANCE = 2.5e-7
_TOLERANCE_AT_ZERO = 1e-30
# A step such as 1.15078 is itself known to a few digits, so a value this share of a step from a report is that report.
STEP_SLACK = 1e-3


def operator(strict: bool) -> str:
    """The comparison as outputs record it."""
    return ">" if strict else ">="


def boundary(threshold: Any, strict: bool = False) -> Any:
    """The value `b` for which the event is `value > b`."""
    slack = TOLERANCE * abs(threshold) + _TOLERANCE_AT_ZERO
    return threshold + slack if strict else threshold - slack


def exceeds(values: Any, threshold: Any, strict: bool = False) -> Any:
    """`values >= threshold`, or `>` if strict, within `TOLERANCE`. False where either is NaN."""
    return values > boundary(threshold, strict)


def edge(threshold: Any, strict: bool = False, resolution: float = 0.0, origin: float = 0.0) -> Any:
    """The value `e` for which a continuous law's `P(Y > e)` is the chance of the event as it is reported.

    Reports are `origin + k * resolution`. The event starts half a step below the smallest report that counts.
    """
    if not resolution:
        return boundary(threshold, strict)
    steps = (boundary(threshold, strict) - origin) / resolution
    steps = steps + (STEP_SLACK if strict else -STEP_SLACK)
    return origin + (steps // 1 + 0.5) * resolution
