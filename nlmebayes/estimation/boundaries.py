"""Estimates on the edge of what a parameter can be: a variance of 0, a correlation of ±1, a term that vanishes."""

from typing import NamedTuple

import numpy as np

from nlmebayes.errors import listing
from nlmebayes.estimation.chart import Chart
from nlmebayes.estimation.pieces import CholeskyPiece
from nlmebayes.parameters.blocks import Covariance
from nlmebayes.parameters.parameter import Parameter
from nlmebayes.parameters.space import Parameters

# Moving this many standard errors onto a boundary changes the log-likelihood by under 1e-6.
AT_BOUNDARY = 1e-3
LONGEST_SNAP = 0.03  # in a coordinate so flat that its standard error is no guide
LARGE = 100.0  # degrees of freedom or shape, for which a family is as good as its simpler relative


class Boundaries(NamedTuple):
    values: np.ndarray
    places: list[int]
    phrases: list[str]


def snap(chart: Chart, x: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Puts on its boundary each coordinate of a covariance that cannot be told from it, and says which."""
    coordinates = np.arange(len(x))
    nearest = np.where(np.isin(coordinates, chart.angles), np.pi * np.round(x / np.pi), 0)
    gaps = np.abs(x - nearest)
    is_close = (gaps * np.sqrt(bends) < AT_BOUNDARY) & (gaps < LONGEST_SNAP)
    snapped = is_close & np.isin(coordinates, chart.pivots)
    for piece, own, _ in chart.pieces:
        if isinstance(piece, CholeskyPiece):  # a whole row of zeros is an effect with no variance
            first = len(chart.coefficients) + own.start
            for number, (_, row) in enumerate(piece.block.pairs, first + piece.block.size):
                snapped[number] = is_close[number] and snapped[first + row]
    return np.where(snapped, nearest, x), snapped


def is_at_limit(parameter: Parameter, value: float, *, is_rising: bool) -> bool:
    """Whether a parameter that drifts on for ever approaches a value that still makes a model."""
    low, high = parameter.range.low, parameter.range.high
    if parameter.kind == "family":
        return value > LARGE
    if np.isfinite(high):
        return min(value - low, high - value) < 0.01
    return parameter.kind in ("sigma", "variance") and low == 0 and not is_rising


def find_boundaries(chart: Chart, values: np.ndarray, snapped: np.ndarray, at_limit: list[int]) -> Boundaries:
    parameters, found = chart.parameters, Boundaries(values.copy(), [], [])
    for piece, own, span in chart.pieces:
        if isinstance(piece.block, Covariance) and snapped[len(chart.coefficients) :][own].any():
            _add_covariance(found, parameters, piece.block, span.start)
    for place in at_limit:
        limit = "infinity" if parameters.items[place].kind == "family" else "its limit"
        found.places.extend(parameters.tied(place))
        found.phrases.append(f"{parameters.names[place]} tends to {limit} (it was left at {values[place]:.3g})")
    return found


def _add_covariance(found: Boundaries, parameters: Parameters, block: Covariance, first: int) -> None:
    values, names, before = found.values, parameters.names, len(found.phrases)
    sds = range(first, first + block.size)
    for place in sds:
        if values[place] == 0 and place not in parameters.held:
            found.places.append(place)
            found.phrases.append(f"{names[place]} is 0")
    for place, (one, other) in enumerate(block.pairs, sds.stop):
        limits = parameters.items[place].range
        nearest = limits.low if values[place] - limits.low < limits.high - values[place] else limits.high
        if place in parameters.held:
            continue
        if abs(nearest - values[place]) < 1e-12:
            values[place] = nearest
            found.places.append(place)
            found.phrases.append(f"{names[place]} is {nearest:.3g}")
        elif values[sds[one]] == 0 or values[sds[other]] == 0:
            found.places.append(place)
    if len(found.phrases) == before:
        found.phrases.append(f"the covariance of {listing(names[place] for place in sds)} is singular")
