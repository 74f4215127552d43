"""The CRPS of an ensemble, for NumPy arrays and tensors alike."""

from typing import Any


def crps_slopes(errors: Any, level: Any, weight: Any) -> Any:
    """The factors of the members' `errors` (member - observation) whose sum of products is the CRPS.

    The CRPS, mean |x - y| - mean |x - x'| / 2, is twice the mean quantile loss of the members, each at the `level`
    in the middle of its step of the empirical CDF: (i - 1/2) / M for the i-th smallest of M. The levels
    (i - 1) / (M - 1) give the fair CRPS (Ferro 2014). `weight` is a member's share. The factors are the gradient too.
    """
    slopes = -level + (errors > 0)
    slopes *= 2 * weight
    return slopes
