"""The random effects, group by group."""

import numpy as np
import pandas as pd

from nlmebayes.estimation.fitted import Fitted
from nlmebayes.inference.levels import enclosing, read_group


def random_effects(fitted: Fitted, group: str | None) -> pd.DataFrame:
    level = read_group(fitted.bound, group)
    return _table(fitted, level, fitted.effects[level].T)


def conditional_sds(fitted: Fitted, group: str | None) -> pd.DataFrame:
    level = read_group(fitted.bound, group)
    return _table(fitted, level, np.sqrt(np.maximum(np.diagonal(fitted.effect_covariances[level]), 0)))


def shrinkage(fitted: Fitted) -> pd.Series:
    """1 − sd(estimated effects) / sd(population), as in Savic and Karlsson (2009)."""
    found = {}
    for level, effects in zip(fitted.bound.structure.levels, fitted.effects, strict=True):
        for effect, own in zip(level.effects, effects, strict=True):
            name = f"{level.name}:{effect.name}"
            sd = fitted.estimate.values[fitted.parameters.places[level.sd_name(effect)]]
            found[name] = 1 - own.std(ddof=1) / sd if sd > 0 and len(own) > 1 else np.nan
    return pd.Series(list(found.values()), pd.Index(list(found), dtype=object), float, "shrinkage")


def group_coefficients(fitted: Fitted, group: str | None) -> pd.DataFrame:
    """The coefficients, plus each group's own effects and those of the groups that it lies in."""
    bound, level = fitted.bound, read_group(fitted.bound, group)
    count, examples = bound.counts[level], np.unique(bound.groups[level].codes, return_index=True)[1]
    columns = {
        name: np.full(count, value)
        for name, value in zip(fitted.parameters.coefficients, fitted.estimate.values, strict=False)
    }
    for outer in enclosing(bound, level):
        owners = bound.groups[outer].codes[examples]
        for effect, own in zip(bound.structure.levels[outer].effects, fitted.effects[outer], strict=True):
            columns[effect.name] = columns.get(effect.name, 0) + own[owners]
    return pd.DataFrame(columns, bound.group_index(level))


def _table(fitted: Fitted, level: int, values: np.ndarray) -> pd.DataFrame:
    names = [effect.name for effect in fitted.bound.structure.levels[level].effects]
    return pd.DataFrame(values, fitted.bound.group_index(level), names, copy=True)
