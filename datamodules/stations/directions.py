"""Which inputs are directions, in what unit, and which speed goes with each."""

import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np

from exframe.data.variable import Variable

_DIRECTION = re.compile(r"(?:^|(?<=[^a-z])|(?<=wind)|(?<=^w))(?:direction|dir|deg)(?![a-z])")
_SPEED_WORDS = ("speed", "spd", "vel", "velocity")
_PEAK = re.compile(r"max|peak|gust|^[df][df]?x")
_SPEED_OF = {"dd": ("ff", "fh", "f"), "wd": ("ws",), "drct": ("sknt", "sped"), "wdir": ("wspd",)}
# What stands for a variable or unknown direction, in degrees and in tens of them.
_CODES = {360: (888, 990, 999), 36: (88, 99)}


def find_directions(training: Mapping[str, np.ndarray], variables: Mapping[str, Variable]) -> dict[str, str | None]:
    """The variables that are said to be directions and go round the compass, each with its speed or None."""
    speeds = [name for name in training if variables[name].kind == "speed"]
    found: dict[str, str | None] = {}
    for name, values in training.items():
        variable, values = variables[name].seen(values), values[np.isfinite(values)]
        if variable.kind != "direction":
            continue
        turn = turn_of(variable, values)
        angles = values[np.abs(values) <= turn]
        if "the setting kinds" in variable.evidence or (len(angles) > 0.7 * len(values) and np.ptp(angles) > turn / 2):
            speed = _named_alike(name, list(training))
            # Without a speed, sw_dir is more likely direct sunshine, which does not end at a full turn.
            beyond = np.mean((values > turn) & ~np.isin(values, _CODES[turn]))
            if speed or "the setting kinds" in variable.evidence or (angles.max() >= 0.9 * turn and beyond < 0.01):
                found[name] = speed
    for name in (name for name, speed in found.items() if not speed):
        free = [speed for speed in speeds if speed not in found.values()]
        free = [speed for speed in free if bool(_PEAK.search(speed)) == bool(_PEAK.search(name))] or free
        found[name] = next(iter(difflib.get_close_matches(name, free, 1, 0 if len(found) == 1 else 0.5)), None)
    return found


def turn_of(variable: Variable, values: np.ndarray) -> int:
    """The value of a full turn: 36 for tens of degrees, by the unit or by whole numbers that end near 36; else 360."""
    if variable.unit:
        return 36 if variable.unit == "10 degree" else 360
    values = values[np.isfinite(values) & ~np.isin(values, _CODES[36])]
    return 36 if len(values) and 32 <= values.max() <= 36 and values.min() >= 0 and not (values % 1).any() else 360


def _named_alike(direction: str, names: Sequence[str]) -> str | None:
    """The variable named as the direction is, or else the only speed whose name starts with the same word."""
    spellings = [*_SPEED_OF.get(direction, ()), *(_DIRECTION.sub(word, direction) for word in _SPEED_WORDS)]
    if alike := [name for name in spellings if name in names and name != direction]:
        return alike[0]
    start = re.split(r"[^a-z]|dir|deg", direction)[0]
    speeds = [name for name in names if start and re.match(rf"{start}_?({'|'.join(_SPEED_WORDS)})", name)]
    return speeds[0] if len(speeds) == 1 else None
