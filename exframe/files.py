"""Finding input files, and writing output so that a reader never sees half of it."""

import glob
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from exframe.errors import ExframeError

Source = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def find(source: Source, setting: str) -> list[Path]:
    """The existing paths that a path, a glob or a list of them names, each once. `setting` is for the error."""
    found: list[Path] = []
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        path = Path(item).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        if not matches:
            raise ExframeError(f"{setting}: no file matches '{item}'. A relative path starts in {Path.cwd()}.")
        found += matches
    if not found:
        raise ExframeError(f"{setting} is empty. Give a file, a glob or a list of files.")
    return list(dict.fromkeys(found))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same suffix, and move it into place on success."""
    path = Path(path)
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise ExframeError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another place; "
            "any earlier version is intact."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text through `replacing`."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
