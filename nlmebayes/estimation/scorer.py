"""The score and the information for the coefficients, summed over batches."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from approximations.density import Density
from approximations.layouts.base import Effects
from approximations.scoring import Scoring, score_coefficients
from nlmebayes.compute.batched import SMALL, Batched


class Scorer:
    def __init__(self, densities: Sequence[Density]) -> None:
        self._densities, self._program = densities, Batched(_flat_scoring, optimise_from=SMALL)
        self._zeros = [tuple(map(np.zeros, density.layout.shapes)) for density in densities]
        self._last: tuple[bytes, Any] = (b"", None)

    def __call__(self, vector: np.ndarray, modes: Sequence[Effects] | None = None) -> Any:
        """At these modes, or at zero. The last answer at zero is remembered, as it is often wanted twice."""
        if modes is not None:
            return self._score(vector, modes)
        if self._last[0] != vector.tobytes():
            self._last = vector.tobytes(), self._score(vector, self._zeros)
        return self._last[1]

    def _score(self, vector: np.ndarray, modes: Sequence[Any]) -> Scoring:
        pairs = zip(self._densities, modes, strict=True)
        flat: Any = sum(self._program([(d, vector, u[: len(d.layout.shapes)]) for d, u in pairs], np.asarray))
        count, width = self._densities[0].packing.coefficients, self._densities[0].layout.width
        score, rest = flat[3 : 3 + count], flat[3 + count :]
        information, of_effects = (rest[: count**2].reshape(count, count), rest[count**2 :].reshape(width, width))
        return Scoring(flat[0], flat[1], flat[2], score, information, of_effects)


def _flat_scoring(density: Density, vector: Array, u: Effects) -> Array:
    """One array is fetched in less time than six."""
    return jnp.concatenate([part.ravel() for part in score_coefficients(density, density.unpack(vector), u)])
