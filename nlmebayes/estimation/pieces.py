"""Unbounded coordinates for the parameters of covariances and residuals, in which a log-likelihood is
close to a parabola.

A standard deviation is knee × sinh(x), with its sign left free, so that zero is an ordinary point. At the
knee a group's own data and the population weigh equally. Above it x is a log, and the curvature is about
twice the number of groups wherever the estimate lies.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from approximations.solvers.marquardt import diagonal_scales
from nlmebayes.parameters import correlations
from nlmebayes.parameters.blocks import Block, Covariance, Entries, Held

# A start is kept this far from where the gradient vanishes by symmetry, or with the distance.
LEAST_START, MOST_LOGIT = 0.05, 7.0


class Piece(Protocol):
    """Coordinates for one block."""

    places: list[int]  # for each coordinate, the parameter in the block that it is mostly about
    pivots: list[int]  # the coordinates whose zero is a boundary, as is every multiple of π for an angle

    @property
    def block(self) -> Block: ...

    def entries(self, x: Sequence[Any]) -> Entries: ...

    def values(self, x: Sequence[Any]) -> list[Any]: ...

    def locate(self, values: np.ndarray) -> list[float]: ...


def covariance_piece(block: Covariance, held: Held, information: np.ndarray) -> Piece:
    """`information` is that of a typical group about its effects."""
    knees = 1 / diagonal_scales(information)
    if block.structure == "unstructured" and not held:
        scaled = np.nan_to_num(information * knees[:, None] * knees, posinf=0, neginf=0)
        np.fill_diagonal(scaled, 1 + 1e-12)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        spread = vectors / np.sqrt(np.maximum(eigenvalues, 1e-12))
        return CholeskyPiece(block, knees[:, None] * np.linalg.qr(spread.T).R.T)
    if block.structure == "unstructured":
        return AnglePiece(block, held, knees)
    if block.structure == "exchangeable" and not held:
        return ExchangeablePiece(block, float(np.exp(np.log(knees).mean())))
    return RangePiece(block, held, knees)


class RangePiece:
    """Each of the block's own coordinates, freed of its bounds."""

    def __init__(self, block: Block, held: Held, knees: Sequence[float] | np.ndarray = ()) -> None:
        self.block, self._held, self._knees = block, held, knees
        self.places = [i for i, p in enumerate(block.parameters) if p.same_as is None and i not in held]
        self.pivots = [number for number, place in enumerate(self.places) if place < len(knees)]
        self._ranges = block.ranges(held)
        # A negative standard deviation would turn a correlation that is held into its opposite.
        self._power = 2 if any(value for place, value in held.items() if place >= len(knees)) else 1

    def entries(self, x: Sequence[Any]) -> Entries:
        return self.block.entries(self._signed_values(x), np)

    def values(self, x: Sequence[Any]) -> list[Any]:
        if isinstance(self.block, Covariance):
            return _covariance_values(self.block, self.entries(x))
        return self._signed_values(x)

    def locate(self, values: np.ndarray) -> list[float]:
        coordinates, x = self.block.coordinates(values.tolist(), self._held), []
        for place in self.places:
            limits = self._ranges[place]
            if place < len(self._knees):
                x.append(max(np.arcsinh((coordinates[place] / self._knees[place]) ** (1 / self._power)), LEAST_START))
            elif limits.low < 0 and np.isfinite(limits.high):
                inside = np.clip(coordinates[place], limits.low, limits.high)
                x.append(np.clip(limits.unconstrain(inside), -MOST_LOGIT - 3 * (limits.low > -1), MOST_LOGIT))
            else:
                x.append(limits.unconstrain(coordinates[place] or (1e-300 if limits.low == 0 else 0.0)))
        return x

    def _sd(self, place: int, free: Any) -> Any:
        sd = np.sinh(free)
        return self._knees[place] * (sd if self._power == 1 else sd * sd)

    def _signed_values(self, x: Sequence[Any]) -> list[Any]:
        coordinates: list[Any] = [0.0] * len(self._ranges)
        for place, free in zip(self.places, x, strict=True):
            is_sd = place < len(self._knees)
            coordinates[place] = self._sd(place, free) if is_sd else self._ranges[place].constrain(free)
        return self.block.values(coordinates, self._held, np)


class AnglePiece(RangePiece):
    """An unstructured covariance of which some part is held. Each partial correlation is a cosine, so that ±1
    are ordinary points. Effects with a held correlation are taken first, where it limits no angle."""

    block: Covariance

    def __init__(self, block: Covariance, held: Held, knees: np.ndarray) -> None:
        super().__init__(block, held, knees)
        self.sds, self.pivots = len(self.pivots), list(range(len(self.places)))
        held_pairs = block.held_pairs(held)
        order = sorted(range(block.size), key=lambda effect: -sum(effect in pair for pair in held_pairs))
        self._ranks = np.argsort(order).tolist()
        self._held_pairs = {self._ranked(pair): value for pair, value in held_pairs.items()}
        self._free_pairs = [self._ranked(block.pairs[place - block.size]) for place in self.places[self.sds :]]

    def entries(self, x: Sequence[Any]) -> Entries:
        sds, root = self._parts(x)
        return self.block.triangular([[sd * entry for entry in row] for sd, row in zip(sds, root, strict=True)])

    def values(self, x: Sequence[Any]) -> list[Any]:
        values = super().values(x)
        if any(self._held_pairs.values()):
            # Zeros for an effect with no variance might contradict a held correlation, so its own stay put.
            found = correlations.correlations_of(self._parts(x)[1])
            for place, (i, j) in enumerate(self.block.pairs, self.block.size):
                values[place] = np.where(values[i] * values[j] == 0, np.real(found[i, j]), values[place])
        return values

    def _parts(self, x: Sequence[Any]) -> tuple[list[Any], correlations.Triangle]:
        """The signed standard deviations, and the root of the correlations."""
        size, own = self.block.size, dict(zip(self.places, x, strict=True))
        sds = [self._sd(place, own[place]) if place in own else self._held[place] for place in range(size)]
        partials = {pair: (np.cos(a), np.sin(a)) for pair, a in zip(self._free_pairs, x[self.sds :], strict=True)}
        ranked = correlations.root_from_partials(size, partials, self._held_pairs, np)
        return sds, correlations.triangulate([ranked[rank] for rank in self._ranks])

    def locate(self, values: np.ndarray) -> list[float]:
        ranked = dict(zip(map(self._ranked, self.block.pairs), values[self.block.size :], strict=True))
        partials = correlations.partials_of(self.block.size, ranked)
        angles = np.clip(np.arccos([partials[pair] for pair in self._free_pairs]), LEAST_START, np.pi - LEAST_START)
        return [*super().locate(values)[: self.sds], *angles]

    def _ranked(self, pair: correlations.Pair) -> correlations.Pair:
        first, second = sorted(self._ranks[effect] for effect in pair)
        return first, second


class CholeskyPiece:
    """Λ = TΔ, with both lower triangular. T whitens the effects, so that a slope in calendar years is as easy
    as a centred one. A zero on the diagonal of Δ makes the covariance singular."""

    block: Covariance

    def __init__(self, block: Covariance, whitening: np.ndarray) -> None:
        self.block, self._whitening = block, whitening
        self.pivots = list(range(block.size))
        self.places = list(range(len(block.parameters)))

    def entries(self, x: Sequence[Any]) -> Entries:
        size = self.block.size
        inner: dict[tuple[int, int], Any] = {(row, row): np.sinh(x[row]) for row in range(size)}
        for (column, row), free in zip(self.block.pairs, x[size:], strict=True):
            inner[row, column] = np.cosh(x[row]) * np.sinh(free)
        root = [
            [sum(self._whitening[i, k] * inner[k, j] for k in range(j, i + 1)) for j in range(i + 1)]
            for i in range(size)
        ]
        return self.block.triangular(root)

    def values(self, x: Sequence[Any]) -> list[Any]:
        return _covariance_values(self.block, self.entries(x))

    def locate(self, values: np.ndarray) -> list[float]:
        root = _matrix(self.block, self.block.entries(values.tolist(), np))
        inner = np.linalg.solve(self._whitening, np.array(root, dtype=float))
        inner *= np.sign(np.diagonal(self._whitening))
        pivots = np.maximum(np.arcsinh(np.abs(np.diagonal(inner))), LEAST_START)
        return [*pivots, *(np.arcsinh(inner[row, column] / np.cosh(pivots[row])) for column, row in self.block.pairs)]


class ExchangeablePiece:
    """The two distinct eigenvalues of the root."""

    block: Covariance

    def __init__(self, block: Covariance, knee: float) -> None:
        self.block, self._knee = block, knee
        self.places, self.pivots = [block.size, 0], [0, 1]

    def entries(self, x: Sequence[Any]) -> Entries:
        return self.block.exchangeable(self._knee * np.sinh(x[0]), self._knee * np.sinh(x[1]))

    def values(self, x: Sequence[Any]) -> list[Any]:
        return _covariance_values(self.block, self.entries(x))

    def locate(self, values: np.ndarray) -> list[float]:
        size = self.block.size
        roots = values[0] * np.sqrt(np.maximum([1 - values[size], 1 + (size - 1) * values[size]], 0))
        return np.maximum(np.arcsinh(roots / self._knee), LEAST_START).tolist()


def _matrix(block: Covariance, entries: Entries) -> list[list[Any]]:
    rows = range(block.first, block.first + block.size)
    return [[entries.get((i, j), 0.0) for j in rows] for i in rows]


def _covariance_values(block: Covariance, entries: Entries) -> list[Any]:
    """An effect with no variance is given correlations of zero."""
    root = _matrix(block, entries)
    variances = [sum(entry * entry for entry in row) for row in root]
    sds = [np.where(np.real(variance) > 0, np.sqrt(variance), 0) for variance in variances]
    unit = [[entry / np.where(sd == 0, np.inf, sd) for entry in row] for row, sd in zip(root, sds, strict=True)]
    found = correlations.correlations_of(unit)
    return [*sds, *(found[pair] for pair in block.pairs)]
