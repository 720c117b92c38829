"""Default priors: proper, wide, and in the data's own units.

A parameter's *reach* is the change in it that moves the mean by one standard deviation of the response (for
a discrete response, by 2 on the link scale) in a typical row. Priors are a few reaches wide.
"""

import math

import numpy as np

from approximations.solvers.marquardt import diagonal_scales
from nlmebayes.binding.bound import BoundModel
from nlmebayes.binding.variance import VarianceFactor
from nlmebayes.compute.rowwise import over_rows
from nlmebayes.estimation.chart import level_information
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.pooled import Pooled
from nlmebayes.parameters.blocks import Covariance, Decay

COEFFICIENT_WIDTH, SD_WIDTH = 2.5, 2.0  # in reaches
LINK_SPREAD = 2.0
BEYOND_ESTIMATE = 3.0  # a standard deviation's prior is at least this many times its estimate


def default_priors(bound: BoundModel, pilot: Estimate) -> dict[str, str]:
    """For every parameter outside a correlation matrix. The pilot is a likelihood fit."""
    bound = bound.uncensored()  # a reach is about the mean, however little of the response could be seen
    parameters, pooled = bound.parameters, Pooled(bound, bound.batches())
    # Separation sends a discrete response's estimates off to infinity, where they say nothing about scale.
    is_usable = pilot.converged or pooled.is_continuous or not bound.mean.is_linear
    estimates, values = pilot.values * is_usable, pooled.plain.copy()
    if not bound.mean.is_linear:
        values[pooled.free] = estimates[pooled.free]
    scoring = pooled.scorer(parameters.pack(values))
    spread = pooled.spread if pooled.is_continuous else LINK_SPREAD
    unit = spread * np.sqrt(scoring.weight)

    priors = _coefficient_priors(bound, scoring.information, estimates, unit)
    by_level = level_information(bound, scoring.effect_information)
    for block, span, _ in parameters.spans():
        for place, parameter in enumerate(block.parameters, span.start):
            name, least = parameter.name, BEYOND_ESTIMATE * estimates[place]
            if isinstance(block, Covariance) and parameter.kind == "sd":
                reach = unit / diagonal_scales(by_level[int(block.array)])[block.first + place - span.start]
                priors[name] = _half_normal(max(SD_WIDTH * reach, least))
            elif parameter.kind == "sigma":
                reach = unit * pooled.spread / np.sqrt(bound.observations)
                priors[name] = _half_normal(max(SD_WIDTH * reach, least))
            elif parameter.kind == "family":
                priors[name] = "Gamma(2, 0.1)" if name == "nu" else "LogNormal(1, 2)"
            elif isinstance(block, Decay):
                correlation = bound.structure.correlation
                priors[name] = f"Beta({correlation.gap / correlation.time_unit:.3g}, 1)"  # type: ignore[union-attr]
            elif parameter.kind == "correlation":
                priors[name] = "Uniform(-1, 1)" if math.isfinite(parameter.range.low) else "Normal(0, 1)"
    return priors | _variance_priors(bound, pilot, pooled.spread)


def _coefficient_priors(
    bound: BoundModel, information: np.ndarray, estimates: np.ndarray, unit: float
) -> dict[str, str]:
    """A slope's is centred on zero, and any other's on its estimate."""
    parameters, free, priors = bound.parameters, bound.parameters.free_coefficients, {}
    information = information[np.ix_(free, free)]
    scales = diagonal_scales(information)
    ridge = 1e-14 if bound.mean.is_linear else 1e-4
    inverse = np.linalg.inv(information / scales[:, None] / scales + ridge * np.eye(len(scales)))
    slopes = {
        p
        for predictor in bound.structure.predictors
        if predictor.has_intercept
        for p in range(predictor.first + 1, predictor.span.stop)
    }
    for place, reach in zip(free, unit * np.sqrt(np.diagonal(inverse)) / scales, strict=True):
        width = max(COEFFICIENT_WIDTH * reach, abs(estimates[place]) * (place in slopes))
        priors[parameters.names[place]] = _normal("Normal", 0 if place in slopes else estimates[place], width)
    return priors


def _variance_priors(bound: BoundModel, pilot: Estimate, spread: float) -> dict[str, str]:
    priors: dict[str, str] = {}
    estimates = dict(zip(bound.parameters.names, pilot.values, strict=True))
    for factor in bound.structure.variance:
        kind = factor.term.kind
        if kind == "fixed":
            continue
        magnitudes = factor.magnitudes(bound.rows, bound.outcome.y)
        centre, variation = magnitudes.mean(), magnitudes.std() or 1
        for stratum in range(len(factor.strata.levels)):
            own = {"ratio": "LogNormal(0, 2)", "power": "Normal(0, 2)", "exponent": _normal("Normal", 0, 2 / variation)}
            if kind == "const_prop":
                own |= {
                    "const": _half_normal(SD_WIDTH * spread),
                    "prop": _half_normal(SD_WIDTH * spread / np.exp(centre)),
                }
            if kind == "const_power":
                typical = centre * estimates[factor.name("power", stratum)]
                own["const"] = _normal("LogNormal", typical, 1.5 + abs(centre))
                if _meets_zero(bound, factor, pilot):  # where a negative power would make the variance infinite
                    own["power"] = "HalfNormal(2)"
            priors |= {factor.name(role, stratum): text for role, text in own.items()}
        if factor.exponent:
            # Sigma's unit now depends on the exponent, so only its order of magnitude can be given.
            width = 2 + abs(centre) / (variation if kind == "exponential" else 1)
            priors["sigma"] = _normal("LogNormal", np.log(estimates["sigma"]), width)
    return {name: text for name, text in priors.items() if name in estimates}


def _meets_zero(bound: BoundModel, factor: VarianceFactor, pilot: Estimate) -> bool:
    base = over_rows(bound, "mean", pilot.values) if factor.follows_mean else factor.covariate(bound.rows)
    return bool(np.any(base == 0, where=bound.rows.observed))


def _normal(family: str, centre: float, width: float) -> str:
    digits = 2 - math.floor(math.log10(width))
    return f"{family}({round(float(centre), digits) + 0:.15g}, {width:.3g})"


def _half_normal(width: float) -> str:
    return f"HalfNormal({width:.3g})"
