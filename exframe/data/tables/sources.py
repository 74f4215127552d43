"""From a path to the bytes of each table in it: folders, archives within a size limit, and encodings."""

import bz2
import codecs
import fnmatch
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from exframe.data.tables.options import Reading
from exframe.data.text import decode, evident_encoding
from exframe.errors import ExframeError

# Tables pack 5 to 30 times. What packs far better and is large as well is no table.
MAX_UNPACKED = 4e9
MAX_RATIO = 200
ALWAYS_ALLOWED = 2.5e8
_MAX_DEPTH = 3

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)
_NO_TABLE = re.compile(
    r"(^|/)(\.[^/.]|__macosx|_success$|read_?me|licen[cs]e|metada)|\.(md|pdf|html?|xml|json|docx?|png|jpe?g)$", re.I
)


def files_in(folder: Path) -> list[Path]:
    """The files below a folder that may be tables."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return [path for path in paths if not _NO_TABLE.search(path.relative_to(folder).as_posix())]


def contents(path: Path, reading: Reading) -> Iterator[tuple[str, bytes]]:
    """The name and bytes of the file, or of each table packed in it."""
    try:
        data = path.read_bytes()
        yield from _Unpacker(path, len(data), reading).unpack(str(path), data, 0)
    except _DAMAGE as error:
        reason = getattr(error, "strerror", None) or error
        raise ExframeError(f"Cannot read {path}: {reason}. If it is damaged or incomplete, fetch it again.") from error


class _Unpacker:
    """Unpacks one file, with one allowance for all that is in it."""

    def __init__(self, path: Path, size: int, reading: Reading) -> None:
        self.path, self.pattern = path, reading.archive_files
        default = min(MAX_UNPACKED, max(ALWAYS_ALLOWED, MAX_RATIO * size))
        self.limit = reading.max_unpacked_gb * 1e9 if reading.max_unpacked_gb else default
        self.used = 0

    def unpack(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > _MAX_DEPTH:
            raise ExframeError(f"{self.path} has archives nested more than {_MAX_DEPTH} deep. Unpack it first.")
        opener = next((opener for magic, opener in _STREAMS.items() if data.startswith(magic)), None)
        if opener:
            yield from self.unpack(name, self._drain(opener(io.BytesIO(data))), depth + 1)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
                    raise ExframeError(f"{name} is a spreadsheet workbook. Save the sheet as CSV.")
                sizes = {item.filename: item.file_size for item in archive.infolist() if not item.is_dir()}
                for member in self._chosen(name, sizes):
                    yield from self.unpack(f"{name}/{member}", self._drain(archive.open(member)), depth + 1)
        elif data[257:263] == b"ustar\x00" or data[257:265] == b"ustar  \x00":
            with tarfile.open(fileobj=io.BytesIO(data)) as tar:
                self.used = max(0, self.used - len(data))
                for member in self._chosen(name, {item.name: item.size for item in tar if item.isfile()}):
                    if stream := tar.extractfile(member):
                        yield from self.unpack(f"{name}/{member}", self._drain(stream), depth + 1)
        else:
            yield name, data

    def _chosen(self, name: str, sizes: dict[str, int]) -> list[str]:
        if self.pattern:
            members = [item for item in sizes if fnmatch.fnmatch(PurePosixPath(item).name, self.pattern)]
        else:
            members = [item for item in sizes if not _NO_TABLE.search(item)]
        if not members:
            raise ExframeError(f"{name} holds no table to read. Name its tables with reading.archive_files.")
        self._allow(sum(sizes[member] for member in members))
        return sorted(members)

    def _drain(self, stream: IO[bytes]) -> bytes:
        buffer = io.BytesIO()
        with stream:
            while chunk := stream.read(1 << 22):
                self._allow(len(chunk))
                self.used += buffer.write(chunk)
        return buffer.getvalue()

    def _allow(self, more: int) -> None:
        if self.used + more > self.limit:
            raise ExframeError(
                f"{self.path} unpacks to more than {self.limit / 1e9:.3g} GB, the limit for an archive of its size. "
                "If you trust it, raise reading.max_unpacked_gb."
            )


def as_utf8(name: str, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text as UTF-8 without a mark, with `\\n` for every line end."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ExframeError(f"{name} is a spreadsheet workbook. Save the sheet as CSV.")
    guessing = not (encoding or evident_encoding(data))
    if guessing and len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4000])) > 8:
        raise ExframeError(f"{name} is not a table. Give CSV, text, Parquet, NetCDF or Zarr, packed or not.")
    data = data.removeprefix(codecs.BOM_UTF8)
    if not (guessing and _is_utf8(data)):
        data = decode(data, name, encoding, "Set reading.encoding, as in cp1251.").encode()
        if guessing:
            notes.append(f"{name} is not UTF-8 and was read as Latin-1. If names look wrong, set reading.encoding.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n")
    if b"\r" in data:
        data = re.sub(rb"\r\n?", b"\n", data)
    return data.replace(b"\x00", b"").rstrip(b"\n\x1a")


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
