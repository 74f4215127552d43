"""Telling rain from other variables by its values."""

from exframe.data.description import Target

# Calms are up to about 6 % of wind reports; even three-day totals in a wet climate are dry more often than this.
_DRY_SHARE = 0.1


def usual_space(target: Target) -> str:
    """`sqrt` for a variable like rain, which is never negative and often exactly 0; otherwise `none`."""
    return "sqrt" if not target.negatives and target.zeros >= _DRY_SHARE * target.count else "none"
