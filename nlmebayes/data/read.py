"""A data file as a DataFrame, whichever program saved it."""

import os
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from nlmebayes.data.formats.delimited import read_delimited
from nlmebayes.data.formats.typed import read_parquet, read_sas, read_stata
from nlmebayes.data.formats.workbook import read_workbook
from nlmebayes.data.table import FILE_ROW
from nlmebayes.errors import DataError, suggestion

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
COMPRESSED_STARTS = (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
SAS_TRANSPORT_START = b"HEADER RECORD*******LIB"


def read_data(path: str | os.PathLike[str], labels: Collection[str] = ()) -> pd.DataFrame:
    """The table in a text, Excel, Stata, SAS or Parquet file, indexed by the file's own row numbers.

    Those of the columns named in `labels` that the file has stay text, so that `01` and `1` are two groups.
    """
    try:
        frame = _read(Path(os.path.expanduser(path)), {labels} if isinstance(labels, str) else set(labels))
        if frame.empty:
            raise DataError("It has column names but no rows of data. Check the export that made it.")
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)}. {error}") from error.__cause__
    return frame.rename_axis(FILE_ROW)


def _read(path: Path, labels: Collection[str]) -> pd.DataFrame:
    # The content decides where it can: many an ".xls" file is text.
    content, suffix = _content(path), path.suffix.lower()
    if content.startswith(WORKBOOK_STARTS):
        return read_workbook(content, labels)
    if content.startswith(b"PAR1") and b"\0" in content:
        return read_parquet(content, labels)
    if content.startswith(b"<stata_dta>") or (suffix == ".dta" and b"\0" in content):
        return read_stata(content, labels)
    if content.startswith(SAS_TRANSPORT_START) or suffix == ".sas7bdat":
        return read_sas(path, labels, is_transport=content.startswith(SAS_TRANSPORT_START))
    if content.startswith(COMPRESSED_STARTS):
        raise DataError("It is compressed. Unpack it or, if it is R's .rds or .RData, use write.csv() in R.")
    return read_delimited(content, labels)


def _content(path: Path) -> bytes:
    if os.path.isdir(path):
        raise DataError("It is a folder. Give the path of a data file in it.")
    try:
        return path.read_bytes()
    except FileNotFoundError:
        nearest = suggestion(path.name, _neighbours(path))
        raise DataError(f"There is no such file in {path.absolute().parent}.{nearest}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"The system cannot open it: {reason}. Check its path and permissions.") from None


def _neighbours(path: Path) -> list[str]:
    try:
        return os.listdir(path.parent)
    except OSError:
        return []
