"""The version of a study's formats, and checks of the tables and lists that it is written in."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlmebayes.errors import ModelError

FORMAT_VERSION = 1  # of study files and of stored results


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


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
