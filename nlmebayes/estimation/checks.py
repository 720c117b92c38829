"""Models that no data of this shape could estimate."""

import numpy as np

from nlmebayes.binding.bound import BoundModel
from nlmebayes.errors import DataError
from nlmebayes.parameters.blocks import Covariance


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
        if (
            len(labels.levels) == bound.observations
            and has_own_noise
            and is_additive
            and level.effects[0].is_intercept
        ):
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
    if "sigma" in free and np.ptp(y) == 0:
        raise DataError(
            f"The response {specification.response.label} is {y[0]:g} in every row, so it has no variance to "
            "explain. Check that it is the right column."
        )
