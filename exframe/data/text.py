"""Decoding text files as editors and spreadsheets save them. Configs need this too, so it imports nothing heavy."""

import codecs
import re

from exframe.errors import ExframeError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = "[\udc80-\udcff]"


def decode(content: bytes, name: str = "The file", encoding: str | None = None, remedy: str = "") -> str:
    """The text, by its byte-order mark, by `encoding`, or else as UTF-8 with Latin-1 for the bytes that are not."""
    remedy = remedy or "Save it as UTF-8."
    if encoding := evident_encoding(content) or encoding:
        try:
            return content.decode(encoding).removeprefix("\ufeff")
        except UnicodeError as error:
            raise ExframeError(f"{name} is not {encoding} text: {error}. {remedy}") from error
    text = content.decode(errors="surrogateescape").removeprefix("\ufeff")
    # No Western word has four accents in a row, so this is another alphabet's code page.
    if found := re.search(f"{_STRAY}[^\0-\x7f]{{3}}|[^\0-\x7f]{{3}}{_STRAY}", text):
        line = text.count("\n", 0, found.start()) + 1
        raise ExframeError(f"{name}, line {line}: the encoding is neither UTF-8 nor Latin-1. {remedy}")
    # Windows-1252 is Latin-1 with quotes, dashes and the euro sign in place of unused control codes.
    return re.sub(_STRAY, lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def evident_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the start shows it by a mark or by a zero in nearly every second byte."""
    for mark, codec in _MARKS:
        if content.startswith(mark):
            return codec
    for codec, high in (("utf-16-le", content[1:400:2]), ("utf-16-be", content[0:400:2])):
        if high.count(0) > 0.8 * len(high):
            return codec
    return None
