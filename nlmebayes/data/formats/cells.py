"""Columns of text as numbers, Booleans or labels."""

import contextlib
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nlmebayes.data.formats.numerals import MISSING, MISSING_AMONG_NUMBERS, is_number, plain, proves
from nlmebayes.errors import DataError

TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
# float() takes more than numbers ("1_000", "nan"), but not from these characters.
PLAIN_CHARACTERS = re.compile(r"(?:[-+.0-9eE]++|Infinity|[Ii]nf)*+")
LEVELS_SAMPLED = 1000


class TextColumn:
    """A column as its distinct texts, so that each is looked at once."""

    def __init__(self, name: str, cells: NDArray[np.object_]) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(cells)
        self.is_present = np.array([text not in MISSING for text in distinct], dtype=bool)
        self.texts: list[str] = distinct[self.is_present].tolist()

    @cached_property
    def looks_numeric(self) -> bool:
        sample = self.texts[:LEVELS_SAMPLED]
        return 2 * sum(map(is_number, sample)) >= len(sample)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that the column's own numbers leave no doubt about."""
        if not self.looks_numeric:
            return set()
        joined = "".join(self.texts)
        return {
            mark for mark in ".," if mark in joined and any(proves(mark, text) for text in self.texts if mark in text)
        }

    def first_with(self, mark: str) -> str | None:
        """The first number with this mark in it."""
        return next((text for text in self.texts if mark in text and is_number(text)), None)

    def as_text(self) -> NDArray[Any]:
        return self._by_row(np.array(self.texts, dtype=object))

    def converted(self, mark: str | None) -> Any:
        """Numbers or Booleans if every cell is one. With no decimal mark, only plain numbers count."""
        if self.texts and all(text in TRUTH for text in self.texts):
            truth = self._by_row(np.array([TRUTH[text] for text in self.texts]))
            return truth if self.is_present.all() else pd.array(truth, dtype="boolean")
        numbers = _parse(self.texts)
        if numbers is not None:
            return self._by_row(numbers)
        if not any(map(is_number, self.texts[:LEVELS_SAMPLED])):
            return self.as_text()
        texts = np.array([plain(text, mark) for text in self.texts] if mark else self.texts, dtype=object)
        is_missing = np.array([bool(MISSING_AMONG_NUMBERS.fullmatch(text)) for text in texts])
        numbers = _parse(texts[~is_missing].tolist())
        if numbers is not None:
            return self._by_row(_with_gaps(numbers, ~is_missing))
        # With the numbers rewritten, a later error points at a stray BLQ and not at a decimal comma.
        return self._by_row(texts) if self.looks_numeric else self.as_text()

    def _by_row(self, by_text: NDArray[Any]) -> NDArray[Any]:
        return _with_gaps(by_text, self.is_present)[self.codes]


def convert(
    columns: Sequence[TextColumn], rows: NDArray[Any], separator: str | None, labels: Collection[str]
) -> pd.DataFrame:
    """The columns in their natural types. `separator` is None for a workbook."""
    marks_in_file = {mark for column in columns if column.name not in labels for mark in column.decimal_marks}
    values = [
        column.as_text() if column.name in labels else column.converted(_decimal_mark(column, marks_in_file, separator))
        for column in columns
    ]
    frame = pd.DataFrame(dict(enumerate(values)), index=rows)
    return frame.set_axis([column.name for column in columns], axis="columns")


def _decimal_mark(column: TextColumn, marks_in_file: set[str], separator: str | None) -> str | None:
    """None where it is in doubt. Such a column stays text, which is an error only if a model uses it."""
    if column.decimal_marks:
        return min(column.decimal_marks) if len(column.decimal_marks) == 1 else None
    if not column.looks_numeric or (separator == "," and "." in marks_in_file):
        return "."
    if "," in marks_in_file and (doubtful := column.first_with(".")):
        # Left as text, 1.234 would later pass for a plain number.
        raise DataError(
            f"It has decimal commas, but column {column.name!r} holds {doubtful}, where the point could "
            "mark decimals or thousands. Save it with one decimal mark and no thousands separator."
        )
    if not column.first_with(","):
        return "."
    return "," if marks_in_file == {","} or (separator == ";" and not marks_in_file) else None


def _parse(texts: list[str]) -> NDArray[Any] | None:
    """The numbers, as integers if all are, or None unless each is written as Python writes it."""
    if PLAIN_CHARACTERS.fullmatch("".join(texts)):
        for kind, dtype in ((int, np.int64), (float, np.float64)):
            with contextlib.suppress(ValueError, OverflowError):
                return np.fromiter(map(kind, texts), dtype, len(texts))
    return None


def _with_gaps(values: NDArray[Any], is_present: NDArray[np.bool_]) -> NDArray[Any]:
    if is_present.all():
        return values
    spread = np.full(len(is_present), np.nan, dtype=object if values.dtype == object else np.float64)
    spread[is_present] = values
    return spread
