"""From a path to a stream of each table in it: folders, archives within a size limit, and encodings."""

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
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from exframe.data.tables.options import Reading
from exframe.data.tables.workbook import worksheets
from exframe.data.text import decode, evident_encoding
from exframe.errors import ExframeError

# Tables pack 5 to 30 times. What packs far better and is large as well is no table.
MAX_UNPACKED = 4e9
MAX_RATIO = 200
ALWAYS_ALLOWED = 2.5e8
_MAX_DEPTH = 3
BLOCK_BYTES = 1 << 24

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)
_NO_TABLE = re.compile(
    r"(^|/)(\.[^/.]|__macosx|_success$|read_?me|licen[cs]e|metada)|\.(md|pdf|html?|xml|json|docx?|png|jpe?g)$", re.I
)


def files_in(folder: Path) -> list[Path]:
    """The files below a folder that may be tables."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return [path for path in paths if not _NO_TABLE.search(path.relative_to(folder).as_posix())]


def streams(name: str, file: IO[bytes], reading: Reading) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and content of an open file, or of each table packed in it. Each must be read before the next."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    yield from _Unpacker(name, size, reading).unpack(name, file, 0)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The open file. Damage that shows while it is read becomes an error that names it."""
    try:
        with path.open("rb") as file:
            yield file
    except _DAMAGE as error:
        reason = getattr(error, "strerror", None) or error
        raise ExframeError(f"Cannot read {path}: {reason}. If it is damaged or incomplete, fetch it again.") from error


def start_of(stream: IO[bytes]) -> bytes:
    """The first bytes of a stream from `streams`, which stay unread."""
    return stream.peek(512)[:512]  # type: ignore[attr-defined]


class _Unpacker:
    """Unpacks one file, with one allowance for all that is in it."""

    def __init__(self, name: str, size: int, reading: Reading) -> None:
        self.name, self.pattern = name, reading.archive_files
        default = min(MAX_UNPACKED, max(ALWAYS_ALLOWED, MAX_RATIO * size))
        self.limit = reading.max_unpacked_gb * 1e9 if reading.max_unpacked_gb else default
        self.used = 0

    def unpack(self, name: str, stream: IO[bytes], depth: int) -> Iterator[tuple[str, IO[bytes]]]:
        if depth > _MAX_DEPTH:
            raise ExframeError(f"{self.name} has archives nested more than {_MAX_DEPTH} deep. Unpack it first.")
        start = start_of(stream)
        if opener := next((opener for magic, opener in _STREAMS.items() if start.startswith(magic)), None):
            yield from self.unpack(name, self._counted(opener(stream)), depth + 1)
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from self._zip(name, stream if stream.seekable() else io.BytesIO(stream.read()), depth)
        elif start[257:263] == b"ustar\x00" or start[257:265] == b"ustar  \x00":
            before = self.used if stream.seekable() else 0
            with tarfile.open(fileobj=stream if stream.seekable() else io.BytesIO(stream.read())) as tar:
                self.used = before
                for member in self._chosen(name, {item.name: item.size for item in tar if item.isfile()}):
                    if inner := tar.extractfile(member):
                        yield from self.unpack(f"{name}/{member}", self._counted(inner), depth + 1)
        else:
            yield name, stream

    def allow(self, more: int) -> None:
        if self.used + more > self.limit:
            raise ExframeError(
                f"{self.name} unpacks to more than {self.limit / 1e9:.3g} GB, the limit for an archive of its size. "
                "If you trust it, raise reading.max_unpacked_gb."
            )

    def _zip(self, name: str, stream: IO[bytes], depth: int) -> Iterator[tuple[str, IO[bytes]]]:
        with zipfile.ZipFile(stream) as archive:
            sizes = {item.filename: item.file_size for item in archive.infolist() if not item.is_dir()}
            if "content.xml" in sizes:
                raise ExframeError(f"{name} is an OpenDocument file. Save it as xlsx or CSV.")
            if "xl/workbook.xml" in sizes:
                self.allow(sum(sizes.values()))
                yield from worksheets(name, stream, self.pattern)
                return
            for member in self._chosen(name, sizes):
                yield from self.unpack(f"{name}/{member}", self._counted(archive.open(member)), depth + 1)

    def _chosen(self, name: str, sizes: dict[str, int]) -> list[str]:
        if self.pattern:
            members = [item for item in sizes if fnmatch.fnmatch(PurePosixPath(item).name, self.pattern)]
        else:
            members = [item for item in sizes if not _NO_TABLE.search(item)]
        if not members:
            raise ExframeError(f"{name} holds no table to read. Name its tables with reading.archive_files.")
        self.allow(sum(sizes[member] for member in members))
        return sorted(members)

    def _counted(self, stream: IO[bytes]) -> IO[bytes]:
        return io.BufferedReader(_Counted(stream, self), 1 << 20)


class _Counted(io.RawIOBase):
    """A stream that stops once its file has unpacked to too much."""

    def __init__(self, stream: IO[bytes], unpacker: _Unpacker) -> None:
        self.stream, self.unpacker = stream, unpacker

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self.stream.read(min(len(buffer), 1 << 22))
        self.unpacker.allow(len(chunk))
        self.unpacker.used += len(chunk)
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 22), b""))


def text_blocks(name: str, stream: IO[bytes], encoding: str | None, notes: list[str]) -> Iterator[tuple[bytes, int]]:
    """At least one block of whole rows, each as `as_utf8` gives it, with the number of lines that it took."""
    wide = evident_encoding(start_of(stream))
    while True:
        block = stream.read() if wide else stream.read(BLOCK_BYTES)
        if more := len(block) == BLOCK_BYTES:
            block += stream.readline()
            # A quoted text may go on in the next lines.
            for _ in range(100 * (b'"' in block and block.count(b'"') % 2)):
                block += (line := stream.readline())
                if line.count(b'"') % 2:
                    break
        yield as_utf8(name, block, encoding, notes), block.count(b"\n") if more else 0
        if not (more and start_of(stream)):
            return


def as_utf8(name: str, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text as UTF-8 without a mark, with `\\n` for every line end."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ExframeError(f"{name} is a workbook of the old kind. Save it as xlsx or CSV.")
    guessing = not (encoding or evident_encoding(data))
    if guessing and len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4000])) > 8:
        raise ExframeError(f"{name} is not a table. Give CSV, text, xlsx, Parquet, NetCDF or Zarr, packed or not.")
    data = data.removeprefix(codecs.BOM_UTF8)
    if not (guessing and _is_utf8(data)):
        data = decode(data, name, encoding, "Set reading.encoding, as in cp1251 or cp932.").encode()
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
