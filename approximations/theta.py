"""The parameters as the density uses them, and their place in one flat vector."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array


class Theta(NamedTuple):
    beta: Array
    root: Array  # Λ for a unit's local effects: b = Λu with u standard normal
    residual: Any  # what the observation model prepared from its own parameters


@dataclass(frozen=True)
class Packing:
    """The vector holds the coefficients, each level's Λ row by row, and then the residual parameters."""

    coefficients: int
    effects: tuple[int, ...]  # for each level, the number a group
    residual: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes

    def split(self, vector: Any) -> tuple[Any, list[Any], dict[str, Any]]:
        shapes = [(self.coefficients,), *((size, size) for size in self.effects), *dict(self.residual).values()]
        pieces, start = [], 0
        for shape in shapes:
            pieces.append(vector[..., start : start + math.prod(shape)].reshape((*vector.shape[:-1], *shape)))
            start += math.prod(shape)
        first = 1 + len(self.effects)
        return pieces[0], pieces[1:first], dict(zip(dict(self.residual), pieces[first:], strict=True))
