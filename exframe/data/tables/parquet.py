"""Tables in Parquet."""

import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from exframe.data.tables.columns import SAMPLE_ROWS, Columns
from exframe.data.tables.namer import Namer
from exframe.data.tables.names import STAMPS, normal_name
from exframe.data.tables.sheet import SHEET_ROWS, Sheet, distinct
from exframe.errors import ExframeError


def read_parquet(name: str, stream: IO[bytes], namer: Namer) -> Iterator[Sheet]:
    """The columns that `namer` names. Folders named `key=value` add columns, as in a partitioned dataset."""
    try:
        yield from _sheets(name, pq.ParquetFile(stream if stream.seekable() else io.BytesIO(stream.read())), namer)
    except (pa.ArrowException, OSError) as error:
        raise ExframeError(f"Cannot read {name} as Parquet: {error} If it is incomplete, fetch it again.") from error


def _sheets(name: str, file: pq.ParquetFile, namer: Namer) -> Iterator[Sheet]:
    schema = file.schema_arrow
    folders = dict(part.split("=", 1) for part in Path(name).parent.parts if "=" in part)
    folders = {key: value for key, value in folders.items() if key not in schema.names}
    first = next(file.iter_batches(SAMPLE_ROWS, use_threads=False), pa.RecordBatch.from_pylist([], schema))
    sample = [*map(_as_text, first.columns), *([value] * len(first) for value in folders.values())]
    header = [*(_index_name(field, schema.names) for field in schema), *folders]
    columns = Columns(name, header, sample, namer, None)
    stated = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")).get("units")
    stated = stated if isinstance(stated, dict) else {}
    inside = {at: schema.names[at] for at in columns.needed if at < len(schema)}
    start = 1
    for batch in file.iter_batches(SHEET_ROWS, columns=list(inside.values()), use_threads=False) if first else [first]:
        stored = {at: _plain(batch[schema.names[at]]) for at in inside}
        stored |= {at: pa.repeat(folders[header[at]], len(batch)) for at in columns.needed if at not in inside}
        sheet = columns.sheet(stored, np.arange(start, start := start + len(batch)))
        sheet.units = {ours: str(stated[key]) for ours, key in columns.naming.theirs.items() if key in stated}
        yield sheet


def _index_name(field: pa.Field, names: list[str]) -> str:
    """pandas stores an unnamed index under a name of its own. It is the time, or of no use."""
    if not field.name.startswith("__index_level_"):
        return field.name
    return "time" if pa.types.is_timestamp(field.type) and not set(map(normal_name, names)) & set(STAMPS) else ""


def _plain(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _as_text(column: pa.Array) -> list[str]:
    try:
        text, rows = distinct(_plain(column))
    except pa.ArrowException:  # Lists, bytes and the like.
        return [""] * len(column)
    return text.take(rows).tolist()
