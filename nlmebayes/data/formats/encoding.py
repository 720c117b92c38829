"""Bytes as text, in the encodings that spreadsheets and editors save."""

import codecs
import contextlib
import re

from nlmebayes.errors import DataError

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")
DOS_END_OF_FILE = "\x1a"


def decode(content: bytes) -> str:
    """The text, with "\\n" for every line end."""
    text = _decode(content).replace("\ufeff", "").rstrip(DOS_END_OF_FILE)
    if CONTROL_CHARACTER.search(text):
        raise DataError("It is not text, nor an Excel, Stata, SAS or Parquet file. Save the table as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            try:
                return content.decode(encoding)
            except UnicodeDecodeError as error:
                raise DataError(
                    f"It is marked as {encoding.upper()}, but byte {error.start + 1:,} is not. Save it again as UTF-8."
                ) from None
    for encoding in (*_unmarked_utf16(content[:200]), "utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return content.decode(encoding)
    # Some other code page: its letters come out wrong, but numbers survive and labels stay distinct.
    return content.decode("latin-1")


def _unmarked_utf16(start: bytes) -> list[str]:
    """In UTF-16, one byte of every digit and separator is zero."""
    halves = {"utf-16-be": start[0::2], "utf-16-le": start[1::2]}
    return [encoding for encoding, half in halves.items() if half.count(0) > len(half) / 2]
