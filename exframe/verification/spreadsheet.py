"""Writing result tables so that names stay text when a spreadsheet opens them."""

import os
import re

import pandas as pd

from exframe.files import replacing

_FORMULA = re.compile(r"(?!-[\d.]+$)\s*[=+\-@]|[\t\r]")


def as_text(name: str) -> str:
    """The name, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 with LF line ends, through a temporary file. Counts are whole numbers, and NaN is an empty field."""
    frame = frame.astype({name: "Int64" for name in ("cases", "events") if name in frame})
    for name in frame.columns:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            changed = {text: as_text(text) for text in frame[name].unique() if isinstance(text, str)}
            frame[name] = frame[name].replace({text: safe for text, safe in changed.items() if safe != text})
    with replacing(path) as temporary:
        frame.to_csv(temporary, index=False, encoding="utf-8", lineterminator="\n")
