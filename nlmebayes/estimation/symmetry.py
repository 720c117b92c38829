"""Pairs of parameters that can trade places without changing the mean, as two rates often can."""

import functools
import itertools

import numpy as np

from nlmebayes.binding.mean import Recipe
from nlmebayes.data.evaluate import evaluate_with
from nlmebayes.language.tree import names_in

POINTS = 8


@functools.lru_cache(maxsize=256)
def twins(recipe: Recipe) -> list[tuple[int, int]]:
    """The places of two coefficients whose parameters enter both the mean and the random effects alike.

    The expression is tried at random points. A recursion or a user's function is not examined.
    """
    if recipe.expression is None or recipe.is_recursive or recipe.is_linear:
        return []
    expression, rng = recipe.expression, np.random.default_rng(0)
    point = {name: rng.uniform(0.2, 1.5, POINTS) for body in recipe.bodies for name in names_in(body)}

    def mean(values: dict[str, np.ndarray]) -> np.ndarray:
        for name, body in recipe.defines:
            values[name] = evaluate_with(body, values)
        return evaluate_with(expression, values)

    original, found = mean(dict(point)), []
    plain = [p for p in recipe.predictors if p.columns is p.offset is None and p.parameter in point]
    for one, other in itertools.combinations(plain, 2):
        forms = [[(part.level, part.column) for part in each.random] for each in (one, other)]
        if forms[0] == forms[1] and one.intercept is not None and other.intercept is not None:
            swapped = mean(point | {one.parameter: point[other.parameter], other.parameter: point[one.parameter]})
            if np.allclose(swapped, original, rtol=1e-9, atol=0):
                found.append((one.intercept, other.intercept))
    return found
