"""Directions written as points of the compass."""

import re
from collections.abc import Sequence

from exframe.data.variable import Variable

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw".split()  # noqa: SIM905
_WORDS = {"north": "n", "east": "e", "south": "s", "west": "w", "北": "n", "東": "e", "南": "s", "西": "w"}
_LETTERS = str.maketrans({"v": "w", "ø": "e", "ö": "e", "z": "s", "-": "", " ": ""})
_CALM = ("c", "cv")
# Fewer different points may be flags of quality, such as E for an estimate.
_ENOUGH = 5


def bearings(name: str, texts: Sequence[str]) -> list[float] | None:
    """Degrees for a column's distinct texts in lower case, NaN for a calm; or None if they are no compass points."""
    points = [
        "" if text in _CALM else re.sub("|".join(_WORDS), lambda word: _WORDS[word[0]], text).translate(_LETTERS)
        for text in texts
    ]
    letters = set("".join(points))
    # O is east beside W, as in German, and west beside E, as in French.
    if "o" in letters and len(other := {"e", "w"} - letters) == 1:
        points = [point.replace("o", min(other)) for point in points]
    if not set(points) <= {"", *_POINTS} or (len(points) < _ENOUGH and Variable.decide(name).kind != "direction"):
        return None
    return [22.5 * (_POINTS.index(point) or 16) if point else float("nan") for point in points]
