"""Finding input files, and writing output so that a reader never sees half of it."""

import glob
import os
import re
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from exframe import frames
from exframe.errors import ExframeError
from exframe.frames import Frame

Source = str | os.PathLike[str] | Frame | Sequence[str | os.PathLike[str] | Frame]


def find(source: Source, setting: str) -> list[Path]:
    """The existing paths that a path, a glob or a list of them names, each once. `setting` is for the error.

    A DataFrame or Dataset becomes a temporary file, which lasts as long as the object does.
    """
    found: list[Path] = []
    for item in _items(source):
        if frames.is_frame(item):
            found.append(_temporary_copy(item))
        elif isinstance(item, str | os.PathLike):
            found += _matches(item, setting)
        else:
            raise ExframeError(f"{setting} is a {type(item).__name__}. Give a path, a glob, a DataFrame or a Dataset.")
    if not found:
        raise ExframeError(f"{setting} is empty. Give a file, a glob or a list of files.")
    return list(dict.fromkeys(found))


def kept_copy(frame: Frame) -> Path:
    """A lasting copy of a DataFrame or Dataset in the cache, named by its content, so that a run can be repeated."""
    path = cache_folder() / "given" / frames.file_name(frame, by_content=True)
    if not path.exists():
        with replacing(path) as temporary:
            frames.write(frame, temporary)
    return path


def cache_folder(cache: str | os.PathLike[str] | None = None) -> Path:
    """The folder that holds prepared data."""
    return Path(cache or os.environ.get("EXFRAME_CACHE") or "~/.cache/exframe").expanduser().resolve()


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
    """Write UTF-8 text through `replacing`, with the same line ends on every system."""
    with replacing(path) as temporary:
        temporary.write_text(text.replace("\r\n", "\n"), encoding="utf-8", newline="\n")


def _items(source: object) -> Iterable[object]:
    several = isinstance(source, Iterable) and not isinstance(source, str | Mapping) and not frames.is_frame(source)
    return source if several else [source]  # type: ignore[return-value]


def _matches(item: str | os.PathLike[str], setting: str) -> list[Path]:
    path = Path(item).expanduser()
    if matches := [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True))):  # noqa: PTH207
        return matches
    if copy := re.fullmatch(r"(DataFrame|Dataset)-[0-9a-f]{16}\.\w+", path.name):
        raise ExframeError(
            f"{setting} was a {copy[1]} given in Python, and its copy {path} is gone. "
            f"Set {setting} to the same data again, as a {copy[1]} or a file."
        )
    raise ExframeError(f"{setting}: no file matches '{item}'. A relative path starts in {Path.cwd()}.")


def _temporary_copy(frame: Frame) -> Path:
    path = Path(tempfile.mkdtemp(prefix="exframe-"), frames.file_name(frame))
    weakref.finalize(frame, shutil.rmtree, path.parent, ignore_errors=True)
    with replacing(path) as temporary:
        frames.write(frame, temporary)
    return path
