"""Models that have no estimate on these data, whatever the method."""

import numpy as np

from approximations.solvers.marquardt import Descent, Scores
from nlmebayes.binding.bound import BoundModel
from nlmebayes.binding.variance import ZERO_REMEDY
from nlmebayes.compute.rowwise import over_rows
from nlmebayes.errors import DataError, listing
from nlmebayes.estimation.estimate import Estimate, NoMaximum
from nlmebayes.estimation.pooled import Pooled
from nlmebayes.parameters.blocks import Covariance

EXTREME_SD = 10.0


def require_estimable(bound: BoundModel) -> None:
    parameters, specification = bound.parameters, bound.specification
    free = {parameters.names[place] for place in parameters.free}
    estimated = {
        block.array
        for block, _, _ in parameters.spans()
        if isinstance(block, Covariance) and free & {parameter.name for parameter in block.parameters}
    }
    has_own_noise = specification.family == "bernoulli" or ("sigma" in free and not specification.variance)
    for number, (level, labels) in enumerate(zip(bound.structure.levels, bound.groups, strict=True)):
        if number in estimated and len(labels.levels) == 1:
            raise DataError(
                f"{level.name} has only one group, {labels.texts[0]!r}, so the variance between groups cannot be "
                "estimated. Remove that random effect, or hold its standard deviation with `fix`."
            )
        is_additive = bound.mean.is_linear and f"sd({level.name}:{level.effects[0].name})" in free
        if len(labels.levels) == bound.observations and has_own_noise and is_additive and level.effects[0].is_intercept:
            noise, remedy = "sigma", ", or hold sigma at a known value with sigma="
            if specification.family == "bernoulli":
                noise, remedy = "the binary response's own", ""
            raise DataError(
                f"Each group of {level.name} has one row, so its variance cannot be told from {noise}. "
                f"Remove that random effect{remedy}."
            )
    y = bound.outcome.y[bound.rows.observed]
    if "sigma" in free and len(parameters.free_coefficients) >= len(y):
        raise DataError(
            f"There are {len(y)} rows with a response and {len(parameters.free_coefficients)} coefficients, which "
            "leaves nothing to estimate sigma from. Use more data or fewer coefficients."
        )
    sides = np.unique(bound.outcome.side[bound.rows.observed])
    if len(sides) == 1 and sides[0] != 0:
        raise DataError(
            f"Every value of {specification.response.label} is censored on the same side, so the likelihood has no "
            "maximum. In cens(), 0 marks a value that was measured; check that column."
        )
    if "sigma" in free and np.ptp(y) == 0:
        raise DataError(
            f"The response {specification.response.label} is {y[0]:g} in every row, so it has no variance to "
            "explain. Check that it is the right column."
        )


def require_nonzero_mean(bound: BoundModel, values: np.ndarray) -> None:
    if any(factor.follows_mean and factor.term.kind == "power" for factor in bound.structure.variance):
        is_zero = over_rows(bound, "mean", values) == 0
        if is_zero.any():
            rows = bound.rows.table.describe_rows(is_zero)
            raise DataError(f"The variance is a power() of the mean, which is exactly 0 in {rows}. {ZERO_REMEDY}")


def find_separation(pooled: Pooled, at_zero: Scores, descent: Descent) -> str | None:
    """Where Newton's steps gain nothing and yet stay long, some fitted values are on their way to 0 or 1."""
    information, step = at_zero.information[0], descent.step[0]
    if pooled.is_continuous or step @ information @ step < 1e-4 or descent.gain[0] > 1e-6:
        return None
    sizes = np.abs(step) * np.sqrt(np.diagonal(information))
    names = np.array(pooled.bound.parameters.names)[pooled.free][sizes > 0.01 * sizes.max()]
    return NoMaximum(
        "Complete separation: the response is predicted perfectly in some rows, so the estimates of "
        f"{listing(names)} are infinite. Merge or drop those levels or covariates, or use priors and nuts."
    )


def find_separation_by_groups(bound: BoundModel) -> str | None:
    if bound.specification.family not in ("bernoulli", "binomial") or not bound.mean.is_linear:
        return None
    observed, free = bound.rows.observed, {bound.parameters.names[place] for place in bound.parameters.free}
    counts = bound.outcome.y[observed], bound.observation.trials[observed]  # type: ignore[attr-defined]
    for level, labels in zip(bound.structure.levels, bound.groups, strict=True):
        successes, trials = (np.bincount(labels.codes[observed], each) for each in counts)
        names = [f"sd({level.name}:{effect.name})" for effect in level.effects if effect.is_intercept]
        if free.intersection(names) and trials.max() > 1 and ((successes == 0) | (successes == trials)).all():
            return NoMaximum(
                f"Complete separation: every group of {level.name} has only successes or only failures, so the "
                f"estimate of {names[0]} is infinite. Use one row a group without that effect, or priors and nuts."
            )
    return None


def near_separation(bound: BoundModel, estimate: Estimate) -> list[str]:
    """With groups this far apart, a maximum may belong to an approximation's error and not to the likelihood."""
    if bound.specification.family not in ("bernoulli", "binomial") or not bound.mean.is_linear:
        return []
    names = [f"sd({level.name}:{e.name})" for level in bound.structure.levels for e in level.effects if e.is_intercept]
    places = bound.parameters.places
    return [
        f"{name} is over {EXTREME_SD:g} on the link scale, so the groups are nearly separated and the estimates may "
        "really be infinite. Run fit.check(), or use priors and nuts."
        for name in names
        if estimate.values[places[name]] > EXTREME_SD and estimate.converged and estimate.posterior is None
    ]


def find_exact_fit(pooled: Pooled, estimate: Estimate) -> str | None:
    bound = pooled.bound
    places = [place for place in bound.parameters.of_kind("sigma") if place in bound.parameters.free]
    if estimate.converged or bound.structure.variance or not (estimate.values[places] < 1e-6 * pooled.spread).any():
        return None
    return NoMaximum(
        "The model fits the data exactly, so sigma goes to 0 and the likelihood has no maximum. Check that the "
        "response varies within groups and is not computed from the covariates, or hold sigma with sigma=."
    )
