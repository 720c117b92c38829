"""The names of a fit's variables and dimensions: the user's own, wherever netCDF and ArviZ allow them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlmebayes.binding.bound import BoundModel
from nlmebayes.data.labels import label_text

# Dimensions that ArviZ makes, and that would hide a variable of the same name.
RESERVED = ("chain", "draw", "sample", "summary", "metric", "hdi", "ci_bound", "column", "quantile")


class Namespace:
    """Hands out each name once; a name that is taken gains an underscore."""

    def __init__(self, *taken: str) -> None:
        self._taken = {"", ".", *RESERVED, *taken}

    def claim(self, wanted: str) -> str:
        name = as_text(wanted).replace("/", "\N{DIVISION SLASH}")
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


class Names:
    """Parameters choose first, so that they keep the names that they have in every table."""

    def __init__(self, bound: BoundModel) -> None:
        space, levels = Namespace(), bound.structure.levels
        self.parameters = [space.claim(name) for name in bound.parameters.names]
        self.effects = [
            [space.claim(f"ranef({level.name}:{effect.name})") for effect in level.effects]
            for level in levels
        ]
        self.levels = [space.claim(level.name) for level in levels]
        self.response = space.claim(bound.specification.response.label)
        self.row = space.claim("row")
        self.parameter = space.claim("parameter")
        self.groups = {
            name: coordinate(labels.levels) for name, labels in zip(self.levels, bound.groups, strict=True)
        }


def as_text(label: object) -> str:
    return label_text(label).replace("\0", "\N{SYMBOL FOR NULL}")  # which would end a string in netCDF


def coordinate(labels: Sequence[Any] | pd.Index) -> np.ndarray:
    """Distinct labels as netCDF can hold them: numbers, or else text."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf" and index.is_unique:
        return index.to_numpy()
    texts = list(map(as_text, labels))
    if len(set(texts)) < len(texts):  # as for the number 1 and the text "1"
        texts = [repr(label) for label in labels]
    return np.array(texts, dtype=object)


def row_labels(bound: BoundModel) -> np.ndarray:
    """Of the rows with a response: the caller's index, or their positions in the data if it has repeats."""
    table, observed = bound.rows.table, bound.rows.observed
    return coordinate(table.index[observed]) if table.index.is_unique else table.positions[observed]
