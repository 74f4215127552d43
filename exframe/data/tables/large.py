"""For published archives too large to read at once: a range of a text file's rows, and the files in a tar."""

import os
import re
import shutil
import tarfile
import zlib
from pathlib import Path
from typing import IO, Any

import pandas as pd

from exframe.data.tables.agreement import agreed_facts, check_keys
from exframe.data.tables.layout import sniff
from exframe.data.tables.names import match
from exframe.data.tables.part import understand
from exframe.data.tables.request import TableRequest
from exframe.data.tables.sources import as_utf8, opened
from exframe.data.tables.text import sheets_under
from exframe.errors import ExframeError

TAR = r"\.(?:tar|tar\.gz|tgz)"
_HEAD = 1 << 16
# A download may hold an archive that holds the files. A year of a network's minutes is a few GB.
_DEEPEST = 3
_LARGEST = 20e9


def read_range(path: Path, start: int, end: int, **options: Any) -> pd.DataFrame:
    """The rows of a text file whose lines start from byte `start` up to byte `end`, in the file's order.

    `options` are those of `read_table`. `station` is categorical, and `attrs["skipped"]` counts lines that are no row.
    """
    request = TableRequest(**options)
    name, encoding = f"{path} from byte {start}" if start else str(path), request.reading.encoding
    with opened(path) as file:
        head = as_utf8(name, file.read(_HEAD) + file.readline(), encoding, [])
        if not (layout := sniff(str(path), head, request.reading, request.namer.expected)):
            return pd.DataFrame()
        file.seek(0)
        first = max(start, sum(len(file.readline()) for _ in range(layout.start)))
        file.seek(max(first - 1, 0))
        if first:
            file.readline()
        body = file.read(max(end - file.tell(), 0))
        body += file.readline() if body and not body.endswith(b"\n") else b""
    if not (body := as_utf8(name, body, encoding, [])).strip():
        return pd.DataFrame()
    above = head.split(b"\n")[: layout.start]
    [sheet] = sheets_under(name, above, layout, [(body, 0)], request.namer, 1 if start else layout.start + 1)
    part = understand(sheet, request)
    if len(part.frame):
        check_keys([part], request)
        part.frame.attrs = agreed_facts([part], request)
        match(request.require, part.frame, "The station files")
    part.frame.attrs = {"skipped": sheet.skipped}
    return part.frame


def extract(archive: Path, pattern: str, folder: Path) -> list[str]:
    """Write the files of a tar whose names match `pattern` into `folder`, also from tars within it. Returns names."""
    try:
        with archive.open("rb") as stream:
            return _extract(stream, pattern, folder, 1)
    except (tarfile.TarError, zlib.error, EOFError) as error:
        raise ExframeError(f"Cannot unpack {archive}: {error}. Download it again, or move it away.") from error


def _extract(stream: IO[bytes], pattern: str, folder: Path, depth: int) -> list[str]:
    names = []
    with tarfile.open(fileobj=stream, mode="r|*") as archive:
        for member in archive:
            # Only the last part of a name is used, so nothing can land outside the folder.
            name = Path(member.name).name
            nested = bool(re.fullmatch(r"[^.].*" + TAR, name))
            if not member.isfile() or not (nested or re.fullmatch(pattern, name)):
                continue
            if member.size > _LARGEST or (nested and depth == _DEEPEST):
                raise tarfile.TarError(f"{name} is over {_LARGEST / 1e9:g} GB or over {_DEEPEST} archives deep")
            inner = archive.extractfile(member)
            assert inner is not None
            if nested:
                names += _extract(inner, pattern, folder, depth + 1)
                continue
            with (folder / name).open("wb") as file:
                shutil.copyfileobj(inner, file)
                file.flush()
                os.fsync(file.fileno())
            names.append(name)
    return names
