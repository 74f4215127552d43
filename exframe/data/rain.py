"""The space in which rain is best regressed and compared."""

from exframe.data.description import Target


def usual_space(target: Target) -> str:
    """`sqrt` for rain, which is never negative and often exactly 0; otherwise `none`."""
    return "sqrt" if target.variable.kind == "rain" and not target.negatives else "none"
