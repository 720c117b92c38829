"""Checks of the plain values that a study is written in."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from nlmebayes.errors import DataError, ModelError, listing, suggestion

FORMAT_VERSION = 1  # of study files and of stored results


def check_version(version: object, what: str) -> None:
    if type(version) is not int or version < 1:
        raise ModelError(f"format_version must be a whole number without quotes. Write {FORMAT_VERSION}.")
    if version > FORMAT_VERSION:
        raise ModelError(
            f"{what} has format_version {version}, and this release of nlmebayes reads up to "
            f"{FORMAT_VERSION}. Upgrade nlmebayes."
        )


def check_keys(place: str, keys: Iterable[object], known: Sequence[str]) -> None:
    for key in keys:
        if key not in known:
            raise ModelError(
                f"{place} has no key {key!r}.{suggestion(key, known)} Its keys are: {listing(known, most=20)}."
            )


def whole_number(place: str, value: Any, least: int, most: int) -> int:
    if not is_number(value) or not least <= value <= most or value % 1:
        raise ModelError(f"{place} is {value!r}. Give a whole number from {least} to {most:,}.")
    return int(value)


def choice(place: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"{place} is {value!r}.{suggestion(value, choices)} Use one of: {listing(map(repr, choices))}."
        )
    return value


def table(place: str, value: Any, example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping | pd.Series) or not all(isinstance(key, str) for key in dict(value)):
        raise ModelError(f"{place} must be a table by name, such as {example}.")
    return dict(value)


def sequence(place: str, value: Any, example: str) -> list[Any]:
    if not is_sequence(value) or not len(value):
        raise ModelError(f"{place} must be a list that is not empty, such as {example}.")
    return [each.item() if isinstance(each, np.generic) else each for each in value]


def require_distinct(place: str, names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ModelError(f"{place} has {name!r} twice. Keep one, or give them different names.")
        seen.add(name)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Says which part of the study a mistake in a model or in data is about."""
    try:
        yield
    except (ModelError, DataError) as error:
        raise type(error)(f"In {place}: {error}") from None
