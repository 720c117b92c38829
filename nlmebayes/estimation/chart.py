"""The optimiser's coordinates around a point: the free coefficients, and then each block's piece.

They are mapped to the density's vector here and not in the compiled program, so holding a parameter
compiles nothing new. The map is differentiated by a complex step, which is exact.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from approximations.solvers.marquardt import CONFOUNDED, scaled_eigh
from nlmebayes.binding.bound import BoundModel
from nlmebayes.estimation.pieces import AnglePiece, Piece, RangePiece, covariance_piece
from nlmebayes.parameters.blocks import Covariance
from nlmebayes.parameters.parameter import COMPLEX_STEP

CONFOUNDED_IF_LINEAR = 1e-15  # aliased columns are gone, so all that is left is to avoid dividing by zero


class Chart:
    def __init__(self, bound: BoundModel, centre: np.ndarray, scoring: Any) -> None:
        self.parameters = parameters = bound.parameters
        self._beta = centre[: len(parameters.coefficients)]
        self.coefficients = parameters.free_coefficients
        self.pieces: list[tuple[Piece, slice, slice]] = []  # each with its coordinates, and its parameters
        self.places = list(self.coefficients)  # for each coordinate, the parameter that it is mostly about
        self.pivots: list[int] = []
        self.angles: list[int] = []
        located: list[float] = []
        weights: list[float] = []
        for piece, span, weight in _pieces(bound, scoring.effect_information):
            self.pivots += [len(self.places) + pivot for pivot in piece.pivots]
            if isinstance(piece, AnglePiece):
                self.angles += range(len(self.places) + piece.sds, len(self.places) + len(piece.places))
            self.pieces.append((piece, slice(len(located), len(located) + len(piece.places)), span))
            self.places += [span.start + place for place in piece.places]
            located += piece.locate(centre[span])
            weights += [weight] * len(piece.places)
        count = len(self.coefficients)
        self.is_unit = np.arange(len(self.places)) >= count
        is_pivot = np.isin(np.arange(count, len(self.places)), self.pivots)
        is_effect = np.array(
            [parameters.items[place].kind in ("sd", "cor") for place in self.places[count:]], dtype=bool
        )
        self._origin = np.where(is_pivot | is_effect, 0, located)
        self._shear = _shear(bound, self.places[count:], self._origin)
        self.start = np.concatenate([centre[self.coefficients], located - self._origin])
        self.basis = np.diag(np.concatenate([np.zeros(count), np.array(weights) ** -0.5]))
        self.whiten(scoring.information, is_linear=bound.mean.is_linear)
        self._last: tuple[bytes | None, Any] = (None, None)
        self._nudges = 1j * COMPLEX_STEP * np.eye(len(located), len(located) + 1, 1)

    def whiten(self, information: np.ndarray, *, is_linear: bool) -> None:
        """Makes the coefficients' part of the basis a root of the inverse of this information."""
        count = len(self.coefficients)
        information = np.nan_to_num(information[np.ix_(self.coefficients, self.coefficients)], posinf=0, neginf=0)
        scales, eigenvalues, vectors = scaled_eigh(information)
        eigenvalues[eigenvalues < (CONFOUNDED_IF_LINEAR if is_linear else CONFOUNDED)] = 1
        self.basis[:count, :count] = vectors / np.sqrt(eigenvalues) / scales[:, None]

    def vector(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density's vector, and the derivative of its part after the coefficients in the unit coordinates."""
        if self._last[0] == x.tobytes():
            return self._last[1]
        free = self._nudged(x)
        arranged = self.parameters.arrange([(piece.block, piece.entries(free[own])) for piece, own, _ in self.pieces])
        tail, slopes = self._split(arranged)
        self._last = x.tobytes(), (np.concatenate([self._coefficients(x), tail]), slopes)
        return self._last[1]

    def pull_back(self, gradient: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From a gradient in the density's vector to one in the coordinates."""
        return np.concatenate([gradient[self.coefficients], gradient[len(self._beta) :] @ slopes])

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and their derivatives in the coordinates."""
        free = self._nudged(x)
        tail, slopes = self._split([value for piece, own, _ in self.pieces for value in piece.values(free[own])])
        values = np.concatenate([self._coefficients(x), tail])
        jacobian = np.zeros((len(values), len(x)))
        jacobian[self.coefficients, range(len(self.coefficients))] = 1
        jacobian[len(self._beta) :, len(self.coefficients) :] = slopes
        for place, value in self.parameters.held.items():
            values[place], jacobian[place] = value, 0
        for place, parameter in enumerate(self.parameters.items):
            if parameter.same_as is not None:
                values[place], jacobian[place] = values[parameter.same_as], jacobian[parameter.same_as]
        return values, jacobian

    def _coefficients(self, x: np.ndarray) -> np.ndarray:
        beta = self._beta.copy()
        beta[self.coefficients] = x[: len(self.coefficients)]
        return beta

    def _nudged(self, x: np.ndarray) -> Any:
        """Each coordinate as a batch: as it is, and then with each in turn nudged in the complex plane."""
        return self._origin[:, None] + self._shear @ (x[len(self.coefficients) :, None] + self._nudges)

    def _split(self, numbers: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        batch = np.empty((len(numbers), self._nudges.shape[1]), dtype=complex)
        for row, number in enumerate(numbers):
            batch[row] = number
        # An imaginary part without a nudge is the root of a negative number: no such covariance exists.
        return np.where(batch[:, 0].imag == 0, batch[:, 0].real, np.nan), batch[:, 1:].imag / COMPLEX_STEP


def _pieces(bound: BoundModel, effect_information: np.ndarray) -> Iterator[tuple[Piece, slice, float]]:
    """Each block's piece and parameters, and a guess at the curvature in its coordinates."""
    by_level = level_information(bound, effect_information)
    for block, span, held in bound.parameters.spans():
        if isinstance(block, Covariance):
            level, own = int(block.array), slice(block.first, block.first + block.size)
            groups = bound.counts[level]
            yield covariance_piece(block, held, by_level[level][own, own] / groups), span, 1.3 * groups
        else:
            share = {"sigma": 1.7, "correlation": 0.2, "family": 0.05}.get(block.parameters[0].kind, 1.0)
            strata = max(place[-1] for place in block.places) + 1 if block.places[0] else 1
            yield RangePiece(block, held), span, max(share * bound.observations / strata, 1)


def level_information(bound: BoundModel, effect_information: np.ndarray) -> list[np.ndarray]:
    """Z'WZ for each level, from that of the local effects."""
    sizes = bound.parameters.packing.effects
    found, first = [np.zeros((size, size)) for size in sizes], 0
    for level in bound.units.slots:
        own = slice(first, first + sizes[level])
        found[level] += effect_information[own, own]
        first = own.stop
    return found


def _shear(bound: BoundModel, places: list[int], origin: np.ndarray) -> np.ndarray:
    """A step in an exponent keeps the variance of a typical row, so the units of the data do not matter."""
    names = {bound.parameters.names[place]: number for number, place in enumerate(places)}
    shear = np.eye(len(places))
    for factor in bound.structure.variance:
        if factor.exponent is None:
            continue
        magnitudes, strata = factor.magnitudes(bound.rows, bound.outcome.y), range(len(factor.strata.levels))
        free = [stratum for stratum in strata if factor.name(factor.exponent, stratum) in names]
        exponents = [names[factor.name(factor.exponent, stratum)] for stratum in free]
        # Sigma can make up for a step in all the strata's exponents together, but not for one between them.
        centre, spread = magnitudes.mean(), magnitudes.std() or 1
        together = np.full((len(free),) * 2, (len(free) == len(strata)) / len(strata))
        steps = together / spread + (np.eye(len(free)) - together) / np.hypot(centre, spread)
        shear[np.ix_(exponents, exponents)] = steps
        if "sigma" in names:
            shear[names["sigma"], exponents] = -centre * steps.sum(axis=0) / len(strata)
        for stratum, own in zip(free, steps, strict=True):
            if factor.name("const", stratum) in names:
                shear[names[factor.name("const", stratum)], exponents] = centre * own
    for name, number in names.items():
        if name.startswith("correlation.") and bound.parameters.items[places[number]].range.low == 0:
            shear[number, number] = max(1, -origin[number])  # far below zero, car1's logit is minus its rate
    return shear
