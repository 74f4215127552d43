"""What one cell of text looks like: a number, a date, a time of day, a word for "missing", or none of these."""

import functools
import re
from collections.abc import Sequence

MISSING = frozenset(
    (
        *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>", "missing", "\\n", "?", ".", "-", "--"),
        *("---", "–", "—", "#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"),
    )
)
# These mean something only among numbers: no value, as for a variable wind; and rain too slight to measure.
GAP = r"m|mm|mq|/+|\*+|x+|×|vrb|var|variable|varias"
TRACE = r"ts?|tr|trace( of .*)?|ip|traza|spur|< ?0?[.,](?:0\d*|10*)"
# No wind or no rain. Among directions, no value.
NOTHING = r"calm[aeo]?|still|windstill|静穏|no (rain|precipitation)"

DATE = (
    r"(?:\d{1,4}[-/]\d\d?[-/]\d{1,4}|\d{4}\.\d\d?\.\d\d?|\d\d?\. ?\d\d?\. ?\d\d(?:\d\d)?|\d{4}年\d\d?月\d\d?日"
    r"|\d\d?(?:[- /]|\. )[^\W\d_]{3,10}\.?[- /]\d{2,4}|\d{4}-[A-Za-z]{3}-\d\d|[A-Za-z]{3,9} \d\d?,? \d{4})"
)
CLOCK = r"\d\d?:\d\d[\w:.+-]*(?: [APap][Mm]?\b)?(?: (?:UTC|GMT)\b)?"
EPOCH = r"([3-9]|1\d|2[01])\d{8}"
_COMPACT = r"(?:1[7-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d\d){0,3}(?:\.0|[T :_]\d[\w:+-]*)?"
_DATED = re.compile(rf"(?:\w{{3}}, )?{DATE}(?:(?:[T _:-]|, |(?<=日))\d\d?(?:[:h時]|\d\d|Z?$)[\w:.+/ -]*)?|{_COMPACT}")
_NUMBER = re.compile(r"[-+−(]?[.,]?\d(?:[\d.,'\u00a0\u202f]*\d)?\.?(?:[eE][-+]?\d+)?[-)]?")
_CLOCK = re.compile(rf"{CLOCK}|\d{{2,4}} ?(?:UTC|GMT|Z)|\d\d?h\d\d")
_LONGEST = 60


@functools.lru_cache(4096)
def is_date(cell: str) -> bool:
    """Whether it is a date, with or without a time of day."""
    return len(cell) < _LONGEST and _DATED.fullmatch(cell) is not None


def are_epochs(cells: Sequence[str]) -> bool:
    """Whether they could all be seconds or milliseconds since 1970, and are no dates without marks."""
    return all(re.fullmatch(rf"{EPOCH}(\d{{3}})?(\.0*)?", cell) for cell in cells) and not all(map(is_date, cells))


def is_clock(cell: str) -> bool:
    """Whether it is a time of day, and could be nothing else."""
    return len(cell) < _LONGEST and _CLOCK.fullmatch(cell) is not None


@functools.lru_cache(4096)
def is_value(cell: str) -> bool:
    """Whether it is a number, a date or a time of day."""
    return len(cell) < _LONGEST and (_NUMBER.fullmatch(cell) is not None or is_date(cell) or is_clock(cell))


def degrees(text: str) -> float | None:
    """A latitude or longitude written as 52.1N, 4,5 W or 52° 06' 30" N."""
    number = r"(\d+(?:[.,]\d+)?)"
    found = re.fullmatch(
        rf"([-+]?){number}\s*(?:[°º]\s*(?:{number}\s*['′]?\s*(?:{number}\s*(?:\"|″|''))?)?)?\s*([nsew]?)",
        text.strip().lower()[:_LONGEST],
    )
    if not found:
        return None
    size = sum(float(part.replace(",", ".")) / 60**at for at, part in enumerate(found.groups()[1:4]) if part)
    return -size if found[1] == "-" or found[5] in ("s", "w") else size
