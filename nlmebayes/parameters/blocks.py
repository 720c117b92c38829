"""Sets of parameters that belong together.

Within a block the parameters may limit each other, as the entries of a correlation matrix do. Its
*coordinates* do not: there is one for each parameter, and each is free within a range of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nlmebayes.parameters import correlations as cor
from nlmebayes.parameters.parameter import CORRELATION, Parameter, Range

Held = Mapping[int, float]  # by place in the block
Entries = dict[tuple[int, ...], Any]  # of the array that a block fills, by index


@dataclass(frozen=True)
class Block:
    """Parameters that are their own coordinates, and each an entry of a residual array."""

    parameters: tuple[Parameter, ...]
    array: str | int  # a residual array's key, or the level whose Λ it fills
    places: tuple[tuple[int, ...], ...]

    def entries(self, values: Sequence[Any], xp: Any) -> Entries:
        return dict(zip(self.places, values, strict=True))

    def ranges(self, held: Held) -> list[Range]:
        """Of the coordinates."""
        return [parameter.range for parameter in self.parameters]

    def is_own_coordinate(self, place: int, held: Held) -> bool:
        return True

    def values(self, coordinates: Sequence[Any], held: Held, xp: Any) -> list[Any]:
        """The coordinate of a parameter that is held, or tied to another, is ignored."""
        return [held.get(place, coordinate) for place, coordinate in enumerate(coordinates)]

    def coordinates(self, values: Sequence[float], held: Held) -> list[float]:
        return list(values)

    def is_possible(self, values: Sequence[float]) -> bool:
        """Whether values that are each within their range can hold together."""
        return True


@dataclass(frozen=True)
class Decay(Block):
    """The phi of a continuous AR(1) process, which the density takes as a rate."""

    def entries(self, values: Sequence[Any], xp: Any) -> Entries:
        return {self.places[0]: -xp.log(values[0] + 1e-300)}


@dataclass(frozen=True)
class Polynomial(Block):
    """The autoregressive or the moving-average coefficients of an ARMA process. Unless one is held, their
    coordinates are partial autocorrelations, which keeps the process stationary and invertible."""

    sign: int = 1  # −1 for a moving average

    def ranges(self, held: Held) -> list[Range]:
        return super().ranges(held) if held else [CORRELATION] * len(self.parameters)

    def is_own_coordinate(self, place: int, held: Held) -> bool:
        return bool(held) or place == len(self.parameters) - 1

    def values(self, coordinates: Sequence[Any], held: Held, xp: Any) -> list[Any]:
        if held:
            return super().values(coordinates, held, xp)
        return [self.sign * c for c in cor.coefficients_from_partials([self.sign * c for c in coordinates])]

    def coordinates(self, values: Sequence[float], held: Held) -> list[float]:
        if held:
            return list(values)
        return [self.sign * c for c in cor.partials_from_coefficients([self.sign * v for v in values])]

    def is_possible(self, values: Sequence[float]) -> bool:
        return self.sign < 0 or all(abs(partial) < 1 for partial in self.coordinates(values, {}))


@dataclass(frozen=True)
class CorrelationMatrix(Block):
    """Correlations among visits. Pairs that have no parameter are uncorrelated."""

    size: int = 0
    pairs: tuple[cor.Pair, ...] = ()

    def entries(self, values: Sequence[Any], xp: Any) -> Entries:
        stratum, found = self.places[0][1], {}
        for (first, second), value in zip(self.pairs, values, strict=True):
            found[first * self.size + second, stratum] = found[second * self.size + first, stratum] = value
        return found  # type: ignore[return-value]

    def is_own_coordinate(self, place: int, held: Held) -> bool:
        return self.pairs[place][0] == 0

    def values(self, coordinates: Sequence[Any], held: Held, xp: Any) -> list[Any]:
        given = dict.fromkeys(set(cor.pairs(self.size)) - set(self.pairs), 0.0)
        given.update({self.pairs[place]: value for place, value in held.items()})
        return _from_partials(self.size, dict(zip(self.pairs, coordinates, strict=True)), given, xp)

    def coordinates(self, values: Sequence[float], held: Held) -> list[float]:
        partials = cor.partials_of(self.size, self._all(values))
        return [partials[pair] for pair in self.pairs]

    def is_possible(self, values: Sequence[float]) -> bool:
        return cor.is_possible(self.size, self._all(values))

    def _all(self, values: Sequence[float]) -> dict[cor.Pair, float]:
        return dict.fromkeys(cor.pairs(self.size), 0.0) | dict(zip(self.pairs, values, strict=True))


@dataclass(frozen=True)
class Covariance(Block):
    """Random effects in one block: their standard deviations, and then any correlations."""

    structure: str = "diagonal"
    first: int = 0  # its first row in the level's Λ
    size: int = 1

    @property
    def pairs(self) -> list[cor.Pair]:
        return cor.pairs(self.size) if self.structure in ("unstructured", "exchangeable") else []

    def entries(self, values: Sequence[Any], xp: Any) -> Entries:
        if self.structure == "exchangeable":
            rho = values[self.size]
            within, along = xp.sqrt(1 - rho), xp.sqrt(1 + (self.size - 1) * rho)
            return self.exchangeable(values[0] * within, values[0] * along)
        if self.structure == "unstructured":
            root = cor.root_from_correlations(self.size, self._correlations(values), xp)
            return self.triangular([[sd * entry for entry in row] for sd, row in zip(values, root, strict=False)])
        return {(self.first + place,) * 2: sd for place, sd in enumerate(values)}

    def triangular(self, root: cor.Triangle) -> Entries:
        return {(self.first + i, self.first + j): entry for i, row in enumerate(root) for j, entry in enumerate(row)}

    def exchangeable(self, within: Any, along: Any) -> Entries:
        """The symmetric root with these eigenvalues: for contrasts among the effects, and for their mean."""
        shared, rows = (along - within) / self.size, range(self.first, self.first + self.size)
        return {(i, j): shared + within if i == j else shared for i in rows for j in rows}

    def is_own_coordinate(self, place: int, held: Held) -> bool:
        return self.structure != "unstructured" or place < 2 * self.size - 1

    def values(self, coordinates: Sequence[Any], held: Held, xp: Any) -> list[Any]:
        values = super().values(coordinates, held, xp)
        if self.structure == "unstructured":
            partials = self._correlations(coordinates)
            return values[: self.size] + _from_partials(self.size, partials, self.held_pairs(held), xp)
        if self.structure == "diagonal":
            return values
        return [values[0]] * self.size + [values[self.size] for _ in self.pairs]

    def coordinates(self, values: Sequence[float], held: Held) -> list[float]:
        if self.structure != "unstructured":
            return list(values)
        return [*values[: self.size], *cor.partials_of(self.size, self._correlations(values)).values()]

    def is_possible(self, values: Sequence[float]) -> bool:
        return cor.is_possible(self.size, self._correlations(values))

    def held_pairs(self, held: Held) -> dict[cor.Pair, float]:
        return {self.pairs[place - self.size]: value for place, value in held.items() if place >= self.size}

    def _correlations(self, values: Sequence[Any]) -> dict[cor.Pair, Any]:
        return dict(zip(self.pairs, values[self.size :], strict=True))


def _from_partials(size: int, partials: Mapping[cor.Pair, Any], held: Mapping[cor.Pair, float], xp: Any) -> list[Any]:
    free = {pair: (r, xp.sqrt(1 - r * r)) for pair, r in partials.items() if pair not in held}
    root = cor.root_from_partials(size, free, held, xp)
    found = cor.correlations_of(root)
    # Held values that fit no matrix leave a NaN on the diagonal, which must not go unnoticed.
    poison = 0 * sum(row[-1] for row in root) if held else 0
    return [held.get(pair, found[pair] + poison) for pair in partials]
