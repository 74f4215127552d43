"""Finding the messages of a GRIB file by their sections' lengths alone.

ecCodes takes longer to open a message than to decode a small field. So it is asked about one message of each kind, and
what changes from one to the next (the run, the step and the member's number) is read here.
"""

import datetime
import math
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

# Stretches of the file, as (offset, length), that make a message with one field.
Pieces = tuple[tuple[int, int], ...]

# Code table 4.4.
SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}
# By product template, where the period's last time stands. It follows from the run and the step.
_END_OF_PERIOD = {8: 34, 9: 47, 10: 35, 11: 37, 12: 36}
_NUMBERED = (1, 11)
_EPOCH = datetime.datetime(1970, 1, 1)


class Message(NamedTuple):
    """`kind` is the header without `issue`, and without `start` (in seconds) and `number` unless those are None."""

    pieces: Pieces
    kind: bytes
    grid: bytes
    issue: float
    start: int | None = None
    number: int | None = None


def scan(file: BinaryIO) -> Iterator[Message]:
    """Every field of every message. Raises ValueError for one that is cut short."""
    at = 0
    while (at := _next_message(file, at)) >= 0:
        head = _read(file, at, 16)
        length, messages = _edition_2(file, at, head) if head[7] == 2 else _edition_1(file, at, head)
        if _read(file, at + length - 4, 4) != b"7777":
            raise ValueError(f"the message at byte {at} is damaged")
        yield from messages
        at += length


def assemble(file: BinaryIO, pieces: Pieces) -> bytes:
    """A message that ecCodes can decode."""
    if len(pieces) == 1:
        return _read(file, *pieces[0])
    head, *sections = (_read(file, *piece) for piece in pieces)
    body = b"".join(sections)
    return head + (len(body) + 20).to_bytes(8) + body + b"7777"


def _read(file: BinaryIO, offset: int, length: int) -> bytes:
    file.seek(offset)
    if len(data := file.read(length)) < length:
        raise ValueError("it ends within a message")
    return data


def _next_message(file: BinaryIO, at: int) -> int:
    """Bulletin headers and padding may stand between messages."""
    size = 16
    while file.seek(at) >= 0 and len(data := file.read(size)) >= 4:
        found = data.find(b"GRIB")
        if found >= 0 and _read(file, at + found + 7, 1) in (b"\x01", b"\x02"):
            return at + found
        at, size = at + (found + 4 if found >= 0 else len(data) - 3), 65536
    return -1


def _edition_1(file: BinaryIO, at: int, head: bytes) -> tuple[int, list[Message]]:
    length = int.from_bytes(head[4:7])
    product = _read(file, at + 8, int.from_bytes(head[8:11]))
    end, grid = at + 8 + len(product), product[4:7]
    if product[7] & 128:
        grid = _read(file, end, int.from_bytes(_read(file, end, 3)))
        end += len(grid)
    if length & 0x800000:
        # ECMWF counts a very long message in blocks of 120 bytes, and puts the rest in the data section's length.
        end += int.from_bytes(_read(file, end, 3)) if product[7] & 64 else 0
        if (rest := int.from_bytes(_read(file, end, 3))) < 120:
            length = (length & 0x7FFFFF) * 120 - rest + 4
    issue = _seconds((product[24] - 1) * 100 + product[12], *product[13:17])
    return length, [Message(((at, length),), product[:12] + product[17:24] + product[25:], grid, issue)]


def _edition_2(file: BinaryIO, at: int, head: bytes) -> tuple[int, list[Message]]:
    length, offset = int.from_bytes(head[8:]), at + 16
    pieces, content, messages = {0: (at, 8)}, {2: b""}, []
    while offset < at + length - 4:
        start = _read(file, offset, 6)
        size, number = int.from_bytes(start[:4]), start[4]
        if size < 5 or not 0 < number < 8:
            raise ValueError(f"the message at byte {at} is damaged")
        # A bitmap indicator of 254 stands for the bitmap before.
        if number != 6 or start[5] != 254:
            pieces[number] = (offset, size)
        if number < 5:
            content[number] = _read(file, offset, size)
        elif number == 7:
            messages.append(_field(tuple(pieces[key] for key in sorted(pieces)), head[6:7], content))
        offset += size
    return length, [messages[0]._replace(pieces=((at, length),))] if len(messages) == 1 else messages


def _field(pieces: Pieces, discipline: bytes, sections: dict[int, bytes]) -> Message:
    origin, product = sections[1], bytearray(sections[4])
    template, start, number = int.from_bytes(product[7:9]), None, None
    if template <= 12 and product[17] in SECONDS and product[18] < 128:
        start = int.from_bytes(product[18:22]) * SECONDS[product[17]]
        product[18:22] = bytes(4)
        if template in _END_OF_PERIOD:
            product[_END_OF_PERIOD[template] : _END_OF_PERIOD[template] + 7] = bytes(7)
    if template in _NUMBERED:
        number, product[35] = product[35], 0
    kind = discipline + origin[:12] + origin[19:] + sections[2] + product
    return Message(pieces, kind, sections[3], _seconds(int.from_bytes(origin[12:14]), *origin[14:19]), start, number)


def _seconds(year: int, month: int, day: int, hour: int, minute: int, second: int = 0) -> float:
    """NaN for the impossible dates that constant fields sometimes have."""
    try:
        return (datetime.datetime(year, month, day, hour, minute, second) - _EPOCH).total_seconds()
    except ValueError:
        return math.nan
