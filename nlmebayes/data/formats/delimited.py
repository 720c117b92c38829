"""CSV and its relatives: text with a separator that has to be worked out."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

import pandas as pd

from nlmebayes.data.formats.encoding import decode
from nlmebayes.data.formats.grid import ROWS_SEARCHED, Grid, table_in
from nlmebayes.data.formats.numerals import is_number
from nlmebayes.errors import DataError

# Of separators that fit equally well the earlier is taken, being less likely inside a value.
SEPARATORS = ("\t", ";", "|", ",", " ")
ONE_COLUMN = "\x1f"  # a separator that no text has
MARKUP = re.compile(r'\s*(?:<[?!]|<html|<table|\[?\s*\{\s*"|\{\\rtf|%PDF)', re.IGNORECASE)
CODE_FENCE = "```"


def read_delimited(content: bytes, labels: Collection[str]) -> pd.DataFrame:
    text = decode(content).rstrip("\n").removesuffix(CODE_FENCE)
    if MARKUP.match(text):
        raise DataError("It holds HTML, XML, JSON or a document, not a plain table. Save the table as CSV.")
    return table_in(_split(text, _find_separator(text)), labels)


def _find_separator(text: str) -> str:
    found = itertools.islice(re.finditer(r"\S.*", text), ROWS_SEARCHED)
    lines = [match[0].rstrip(" ") for match in found]
    fits = {separator: _fit(lines, separator) for separator in SEPARATORS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] and not _is_one_column(lines) else ONE_COLUMN


def _fit(lines: list[str], separator: str) -> float:
    """The right separator gives the rows one width, and leaves their numbers whole."""
    rows = []
    for line in lines:  # one at a time, so that a stray quote spoils only its own
        try:
            rows.append(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            rows.append([line])
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0.0
    cells = [cell.strip() for row in rows for cell in row if cell.strip()]
    return max(widths.values()) / len(rows) + sum(map(is_number, cells)) / max(len(cells), 1)


def _is_one_column(lines: list[str]) -> bool:
    """Whether only decimal commas and the spaces of a heading look like separators."""
    texts = [line for line in lines if not is_number(line)]
    mostly_numbers = len(texts) <= len(lines) / 2 and not all(" " in line for line in lines)
    return mostly_numbers and not any(re.search(r"[\t;|,]", line) for line in texts)


def _split(text: str, separator: str) -> Grid:
    cells: list[str] = []
    widths: list[int] = []
    for row in _rows(_unpadded(text, separator), separator):
        cells += row
        widths.append(len(row))
    return Grid.of(cells, widths, separator)


def _unpadded(text: str, separator: str) -> str:
    """The text without the padding that a strict CSV parser would stumble over."""
    if separator == " ":
        return "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    return re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', text)


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    lines_read = 0
    try:
        for row in reader:
            if reader.line_num > lines_read + 1 and _swallows_rows(row, separator):
                raise csv.Error
            lines_read = reader.line_num
            yield row
    except csv.Error:
        raise DataError(
            f"Line {lines_read + 1} has a quotation mark that is not closed at the end of its cell, or a "
            f"cell of more than {csv.field_size_limit():,} characters. Remove the stray mark, or put the "
            "cell in quotes and write each mark inside it twice."
        ) from None


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether two stray quotes, such as ditto marks, have made one cell of the rows between them."""
    for cell in row:
        if "\n" in cell and cell.count(separator) >= cell.count("\n") * (len(row) - 1):
            return any(is_number(part.strip()) for part in re.split(rf"[{separator}\n]", cell))
    return False
