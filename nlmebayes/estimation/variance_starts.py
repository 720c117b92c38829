"""Starting values for all but the coefficients, which share the pooled fit's residual variance equally
among the random effects and the residuals."""

from collections.abc import Mapping

import numpy as np

from approximations.solvers.marquardt import diagonal_scales
from nlmebayes.binding.bound import BoundModel
from nlmebayes.estimation.chart import level_information
from nlmebayes.estimation.checks import require_nonzero_mean
from nlmebayes.estimation.pooled import Pooled
from nlmebayes.parameters.blocks import Block, Covariance, Held, Polynomial

NEIGHBOURS_CORRELATION = 0.25
DEGREES_OF_FREEDOM = 8.0
TRIED_CORRELATIONS = 200


def complete_start(pooled: Pooled, point: np.ndarray, given: Mapping[int, float]) -> np.ndarray:
    """Every parameter's value, around these free coefficients. What is given for the others is kept."""
    bound, parameters = pooled.bound, pooled.bound.parameters
    values = pooled.plain.copy()
    values[pooled.free] = point
    require_nonzero_mean(bound, values)
    scoring = pooled.scorer(pooled.vectors(point[None])[0])
    dispersion = max(scoring.squares / bound.observations, 1e-24 if pooled.is_continuous else 1)
    share = np.sqrt(dispersion / (1 + sum(parameters.packing.effects)))
    information = level_information(bound, scoring.effect_information / bound.observations)
    for block, span, _ in parameters.spans():
        if isinstance(block, Covariance):
            own = slice(block.first, block.first + block.size)
            values[span] = _covariance(block, information[int(block.array)][own, own], share, bound.mean.is_linear)
        elif block.array == "correlation" and (len(block.parameters) == 1 or isinstance(block, Polynomial)):
            values[span.start] = _serial_correlation(bound, block)
        elif block.array == "nu":
            values[span] = DEGREES_OF_FREEDOM
    if pooled.is_continuous:
        _start_variance(bound, values, share * pooled.spread, given)
    for place in given.keys() - set(pooled.free):
        values[place] = given[place]
    correlation = bound.specification.correlation
    for block, span, held in parameters.spans():
        if block.array == "correlation" and correlation and correlation.kind == "toeplitz":
            values[span] = _decaying(values[span], [place in given for place in range(span.start, span.stop)])
        if any(span.start <= place < span.stop for place in given) and not block.is_possible(values[span].tolist()):
            values[span] = _possible(block, values[span], held)
    return values


def _serial_correlation(bound: BoundModel, block: Block) -> float:
    """An autoregression's phi is for one unit of time, and neighbouring rows may be many units apart."""
    correlation = bound.structure.correlation
    assert correlation is not None
    decays = correlation.term.kind in ("ar1", "car1") or (isinstance(block, Polynomial) and block.sign > 0)
    return NEIGHBOURS_CORRELATION ** (correlation.time_unit / correlation.gap if decays else 1)


def _decaying(by_lag: np.ndarray, is_given: list[bool]) -> np.ndarray:
    """The other lags as in an autoregression through the first that is given, since zeros may not go with it."""
    if not any(is_given):
        return by_lag
    first = is_given.index(True)
    phi = by_lag[0] if first == 0 else abs(by_lag[first]) ** (1 / (first + 1))
    return np.where(is_given, by_lag, phi ** np.arange(1, len(by_lag) + 1))


def _possible(block: Block, values: np.ndarray, held: Held) -> list[float]:
    """With the free correlations at zero, or else as far from singular as those that are held allow."""
    is_sd = np.array([parameter.kind == "sd" for parameter in block.parameters])
    uncorrelated = block.values((values * is_sd).tolist(), held, np)
    if np.isfinite(uncorrelated).all():
        return uncorrelated
    draws = np.random.default_rng(0).uniform(-1, 1, (TRIED_CORRELATIONS, len(values)))
    candidates = [block.values(np.where(is_sd, values, draw).tolist(), held, np) for draw in draws]
    return min(
        (each for each in candidates if np.isfinite(each).all()),
        key=lambda each: np.abs(block.coordinates(each, held))[~is_sd].max(),
        default=uncorrelated,
    )


def _covariance(block: Covariance, information: np.ndarray, share: float, is_linear: bool) -> list[float]:
    """Effects that each add this much to a typical row's standard deviation. Where a linear model lets
    them be correlated, what they add is independent, whatever the origin of the covariates. That takes larger
    effects, which a nonlinear mean may not bear."""
    scales = diagonal_scales(information)
    if block.structure != "unstructured" or not is_linear:
        is_tied = block.structure in ("identity", "exchangeable")
        return [*(share / (np.full(block.size, scales.mean()) if is_tied else scales)), *[0.0] * len(block.pairs)]
    scaled = np.nan_to_num(information / scales[:, None] / scales)
    np.fill_diagonal(scaled, 1 + 1e-10)
    covariance = np.linalg.inv(scaled)
    inflation = np.sqrt(np.diagonal(covariance))
    correlations = covariance / inflation[:, None] / inflation
    return [*(share / scales * inflation), *(correlations[pair] for pair in block.pairs)]


def _start_variance(bound: BoundModel, values: np.ndarray, sigma: float, given: Mapping[int, float]) -> None:
    """Variance functions that are flat or mildly increasing, and a sigma that gives a typical row this size."""
    places = bound.parameters.places

    def choose(name: str, value: float) -> float:
        values[places[name]] = given.get(places[name], value)
        return float(values[places[name]])

    for factor in bound.structure.variance:
        kind = factor.term.kind
        if kind in ("by", "fixed"):
            continue
        centre = factor.magnitudes(bound.rows, bound.outcome.y).mean()
        for stratum in range(len(factor.strata.levels)):
            if factor.exponent:
                typical = np.exp(centre * choose(factor.name(factor.exponent, stratum), 0.5 * (kind == "const_power")))
            else:  # const_prop
                choose(factor.name("const", stratum), 0.7 * sigma)
                choose(factor.name("prop", stratum), 0.5 * sigma / np.exp(centre))
                typical = sigma
            if kind == "const_power":
                typical += choose(factor.name("const", stratum), typical / 2)
        sigma /= typical
    values[places["sigma"]] = sigma
