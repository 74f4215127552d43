"""Files that hold several tables, one below the other, with different columns."""

import re

from exframe.data.tables.cells import is_date, is_value
from exframe.data.tables.layout import TextLayout, split

_MOST = 500


def split_sections(top: list[bytes], body: bytes, layout: TextLayout) -> list[tuple[int, bytes]]:
    """Each table as a file of its own, under the first one's titles, with the number of lines that it moved up.

    `top` are the lines above the first row. A further table has a header with the same name for its dates.
    """
    dated = [name for name, cell in zip(layout.names, [*layout.rows, []][0], strict=False) if name and is_date(cell)]
    # A single byte is found many times faster than a word, and rows of numbers lack most letters.
    if not dated or layout.header == layout.start or not all(byte in body for byte in set(dated[0].encode())):
        return []
    starts, names = [], layout.names
    for count, found in enumerate(re.finditer(re.escape(dated[0].encode()), body)):
        if count > _MOST:
            return []
        start = body.rfind(b"\n", 0, found.start()) + 1
        row = split(body[start : start + (1 << 16)].partition(b"\n")[0].decode(errors="ignore"), layout.delimiter)
        if dated[0] in row and len(row) > 1 and row != names and not any(map(is_value, row)):
            starts.append(start)
            names = row
    if not starts:
        return []
    titles = b"".join(line + b"\n" for line in top[: layout.header])
    sections = [(0, b"\n".join([*top, body[: starts[0]]]))]
    for start, end in zip(starts, [*starts[1:], len(body)], strict=True):
        moved = layout.start - layout.header + body.count(b"\n", 0, start)
        sections.append((moved, titles + body[start:end]))
    return [(moved, text.rstrip(b"\n")) for moved, text in sections]
