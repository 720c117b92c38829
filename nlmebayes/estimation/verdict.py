"""From a maximum in the optimiser's coordinates to an estimate, with what is wrong with it in plain words."""

from collections.abc import Sequence

import numpy as np

from approximations.solvers.maximum import IDLE, Maximum
from nlmebayes.errors import listing
from nlmebayes.estimation.chart import Chart
from nlmebayes.estimation.estimate import Estimate, Unidentified
from nlmebayes.estimation.pieces import CholeskyPiece
from nlmebayes.parameters.space import Parameters

# A standard deviation this many standard errors from zero changes the log-likelihood by under 1e-6.
AT_ZERO = 1e-3
INVOLVED = 0.05  # the share of a direction that gets a parameter named
OTHER_STARTS = "Try other starting values, or a simpler model."


def judge(chart: Chart, x: np.ndarray, maximum: Maximum, moving: slice) -> Estimate:
    """`moving` are the coordinates that were maximised over."""
    parameters, curvature = chart.parameters, maximum.curvature
    loglik, count = maximum.point.value, len(parameters.items)
    if curvature is None:
        failure = (
            f"The log-likelihood is undefined right beside the estimate, so it is no maximum. {OTHER_STARTS}"
        )
        return Estimate(chart.values(x)[0], np.full((count, count), np.nan), loglik, (failure,))

    basis, is_unit, places = (
        chart.basis[moving, moving],
        chart.is_unit[moving],
        np.array(chart.places[moving], dtype=int),
    )
    bends = np.abs(np.diagonal(curvature.matrix)) / np.where(is_unit, np.diagonal(basis), 1) ** 2
    x, zeroed = _snap(chart, x, moving, bends)
    values, jacobian = chart.values(x)
    jacobian = np.where(zeroed[moving], 0, jacobian[:, moving])
    # How far a parameter moves when the others are held, to compare directions by.
    yardsticks = np.linalg.norm(jacobian @ np.where(is_unit, np.eye(len(basis)), basis), axis=1)
    yardsticks[parameters.of_kind("cor")] = 1

    def involved(direction: np.ndarray, ignored: np.ndarray | bool = False) -> list[int]:
        shares = np.abs(jacobian @ np.where(ignored, 0, direction)) / np.where(
            yardsticks > 0, yardsticks, np.inf
        )
        length = np.linalg.norm(np.where(is_unit, direction, np.linalg.solve(basis, direction)))
        return np.flatnonzero(shares > max(INVOLVED * shares.max(), 1e-2 * length)).tolist()

    # Logs and logits can drift off to a limit. In a covariance, an idle coordinate is a rotation of the root.
    is_residual = np.isin(places, parameters.of_kind("sigma", "variance", "correlation", "family"))
    drifting = is_residual & (bends < IDLE)
    endless: list[int] = []
    if maximum.runaway is not None:
        travelled = np.abs(maximum.runaway) * is_unit
        if (travelled > 0.5).any():
            drifting |= travelled > 0.3 * travelled.max()
        else:
            endless = [place for place in involved(maximum.runaway) if place < len(parameters.coefficients)]
    at_limit = [
        place
        for place in places[drifting]
        if _has_reached_limit(parameters, place, values, x[moving][places == place][0])
    ]
    endless += [place for place in places[drifting] if place not in at_limit and maximum.runaway is not None]
    tangled = {place for direction in curvature.flat for place in involved(direction, drifting)}
    tangled |= {place for place in places[drifting] if place not in at_limit and place not in endless}

    kept = ~(zeroed[moving] | drifting)
    spread = jacobian @ basis[:, kept]
    covariance = spread @ _inverse(curvature.matrix[np.ix_(kept, kept)], is_unit[kept]) @ spread.T
    values, boundary, singularities = _boundaries(chart, values, zeroed, at_limit)
    covariance[boundary, :] = covariance[:, boundary] = 0
    unknown = sorted(tangled | set(endless)) if maximum.is_stationary else parameters.free
    covariance[unknown, :] = covariance[:, unknown] = np.nan

    failures = []
    if not maximum.is_stationary:
        where = (
            "at a saddle point"
            if np.isinf(maximum.distance)
            else f"{maximum.distance:.2g} standard errors from a maximum"
        )
        failures.append(f"The search stopped {where}, and could go no higher. {OTHER_STARTS}")
    elif endless:
        failures.append(
            f"The log-likelihood keeps rising as {_named(parameters, endless)} runs off without limit, so it has no "
            "maximum from these starting values. Hold it with `fix`, simplify the model, or use priors and nuts."
        )
    elif tangled:
        failures.append(confounding(parameters, sorted(tangled)))
    return Estimate(values, covariance, loglik, tuple(failures), singularities, boundary=tuple(boundary))


def confounding(parameters: Parameters, places: Sequence[int]) -> str:
    if len(places) == 1:
        return Unidentified(
            f"The data say nothing about {_named(parameters, places)} here: the log-likelihood is flat in it. "
            "Try other starting values, hold it with `fix`, or remove it."
        )
    return Unidentified(
        f"The data cannot tell {_named(parameters, places)} apart: they are not identifiable, as the log-likelihood "
        "is flat along a ridge in them. Hold one with `fix`, remove one, or try other starting values."
    )


def _snap(chart: Chart, x: np.ndarray, moving: slice, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sets to zero what cannot be told from it."""
    nearest = np.where(np.isin(np.arange(len(x)), chart.angles), np.pi * np.round(x / np.pi), 0)
    gaps, is_small = np.abs(x - nearest)[moving], np.zeros(len(x), dtype=bool)
    is_small[moving] = (gaps * np.sqrt(bends) < AT_ZERO) & (gaps < 0.03)
    zeroed = is_small & np.isin(np.arange(len(x)), chart.pivots)
    for piece, own, _ in chart.pieces:
        if isinstance(piece, CholeskyPiece):
            first = len(chart.coefficients) + own.start
            for number, (_, row) in enumerate(piece.block.pairs, first + piece.block.size):
                zeroed[number] = is_small[number] and zeroed[first + row]
    return np.where(zeroed, nearest, x), zeroed


def _has_reached_limit(parameters: Parameters, place: int, values: np.ndarray, travelled: float) -> bool:
    """Whether the parameter's drift ends at a value that makes a model: a term that vanishes, a correlation at
    its bound, or a family that becomes its simpler relative."""
    parameter, value = parameters.items[place], values[place]
    if parameter.kind == "family":
        return bool(value > 100)
    if np.isfinite(parameter.range.high):
        return bool(
            min(value - parameter.range.low, parameter.range.high - value) < 0.01 or parameter.kind == "cor"
        )
    return parameter.kind in ("sigma", "variance") and parameter.range.low == 0 and travelled < 0


def _boundaries(
    chart: Chart, values: np.ndarray, zeroed: np.ndarray, at_limit: list[int]
) -> tuple[np.ndarray, list[int], tuple[str, ...]]:
    parameters, boundary, found = chart.parameters, [], []
    values = values.copy()
    for piece, own, span in chart.pieces:
        if not zeroed[len(chart.coefficients) :][own].any():
            continue
        size = piece.block.size  # type: ignore[attr-defined]
        free = [place for place in range(span.start, span.stop) if place not in parameters.held]
        vanished = [place for place in free if place < span.start + size and values[place] == 0]
        found += [f"{parameters.names[place]} is 0" for place in vanished]
        for place, pair in enumerate(piece.block.pairs, span.start + size):  # type: ignore[attr-defined]
            limits = parameters.items[place].range
            nearest = min(limits.low, limits.high, key=lambda limit: abs(limit - values[place]))
            if place in free and abs(nearest - values[place]) < 1e-12:
                values[place] = nearest
                vanished.append(place)
                found.append(f"{parameters.names[place]} is {nearest:.3g}")
            elif place in free and not values[span.start + np.array(pair)].all():
                vanished.append(place)
        boundary += vanished
        if not vanished:
            found.append(
                f"the covariance of {_named(parameters, range(span.start, span.start + size))} is singular"
            )
    for place in at_limit:
        boundary += parameters.tied(place)
        limit = "infinity" if parameters.items[place].kind == "family" else "its limit"
        found.append(f"{parameters.names[place]} tends to {limit} (it was left at {values[place]:.3g})")
    return values, boundary, tuple(found)


def _inverse(matrix: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Without the flat directions."""
    scales = np.where(is_unit & (np.diagonal(matrix) > 0), np.diagonal(matrix), 1) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(scales[:, None] * matrix * scales)
    vectors = scales[:, None] * vectors
    return vectors / np.where(eigenvalues > 2e-6, eigenvalues, np.inf) @ vectors.T


def _named(parameters: Parameters, places: Sequence[int]) -> str:
    return listing(parameters.names[place] for place in places)
