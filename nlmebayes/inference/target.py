"""What is to be predicted: the fitted model on other rows, cut down to what the question needs."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pandas as pd

from nlmebayes.binding.bound import BoundModel
from nlmebayes.binding.rows import mean_columns, residual_columns
from nlmebayes.data.labels import Labels
from nlmebayes.data.table import Table
from nlmebayes.errors import DataError, listing, warn
from nlmebayes.estimation.estimate import Draws
from nlmebayes.language.tree import Call, Name, walk
from nlmebayes.model.columns import group_names
from nlmebayes.model.defines import reachable
from nlmebayes.model.specification import MeanFunction


@dataclass(frozen=True)
class Target:
    bound: BoundModel
    used: Sequence[int]  # the levels whose effects count
    fitted_group: Sequence[np.ndarray]  # for each level and group: its number in the fit, or −1 if it has none

    @classmethod
    def of(cls, fitted: BoundModel, model: BoundModel, frame: pd.DataFrame, used: Sequence[int]) -> "Target":
        """`model` is the fitted one, cut down."""
        needed = dict.fromkeys(mean_columns(model.specification) + residual_columns(model.specification))
        felt = {
            number
            for number, level in enumerate(model.structure.levels)
            if any(effect.parameter in model.specification.predictors for effect in level.effects)
        }
        used = [level for level in used if level in felt]
        bound = model.on(_table(model, frame, list(needed), used))
        _warn_if_series_merge(bound, frame)
        numbers = [
            _find_groups(fitted.structure.levels[level].name, old, new)
            if level in used
            else np.full(len(new.levels), -1)
            for level, (old, new) in enumerate(zip(fitted.groups, bound.groups, strict=True))
        ]
        return cls(bound, used, numbers)

    @classmethod
    def own_rows(cls, bound: BoundModel, used: Sequence[int]) -> "Target":
        numbers = [np.arange(n) if level in used else np.full(n, -1) for level, n in enumerate(bound.counts)]
        return cls(bound, used, numbers)

    @property
    def has_fitted_groups(self) -> bool:
        return any((numbers >= 0).any() for numbers in self.fitted_group)

    def effects(
        self, draws: Draws, drawn: Sequence[int] = (), rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        """A fitted group has its own. Others have zero, or at the `drawn` levels the population's spread."""
        found = []
        roots = self.bound.parameters.roots(draws.values)
        for level, (root, numbers) in enumerate(zip(roots, self.fitted_group, strict=True)):
            shape, is_known = (*root.shape[:-1], len(numbers)), numbers >= 0
            found.append(root @ rng.standard_normal(shape) if rng and level in drawn else np.zeros(shape))
            if is_known.any():
                found[-1][..., is_known] = draws.effects[level][..., numbers[is_known]]
        return found


def cut_down(bound: BoundModel, what: str | None, *, with_trials: bool, with_variance: bool) -> BoundModel:
    """The same parameters in a model that reads fewer columns. Only its `on` may be used."""
    specification, structure = bound.specification, bound.structure
    trials = specification.response.trials if with_trials else None
    specification = replace(
        specification,
        response=replace(specification.response, trials=trials, censoring=None),
        variance=specification.variance if with_variance else (),
        correlation=None,  # it does not change any one row's distribution
    )
    structure = replace(structure, variance=structure.variance if with_variance else (), correlation=None)
    if what is not None:
        needed = reachable([what], specification.defines)
        predictors = {name: formula for name, formula in specification.predictors.items() if name in needed}
        defines = {name: body for name, body in specification.defines.items() if name in needed}
        specification = replace(specification, mean=Name(what), predictors=predictors, defines=defines)
        nodes = [node for expression in specification.expressions() for node in walk(expression)]
        if not any(isinstance(node, Call) and node.function in ("lag", "diff") for node in nodes):
            specification = replace(specification, order=None)
        structure = replace(structure, predictors=tuple(p for p in structure.predictors if p.parameter in needed))
    return replace(bound, specification=specification, structure=structure)


def by_callers_row(bound: BoundModel, values: np.ndarray, name: str) -> pd.Series:
    """From one value for each row in use to one for each that was given."""
    spread = np.full(len(bound.source), np.nan)
    spread[bound.rows.table.positions] = values
    return pd.Series(spread, bound.source.index.copy(), name=name)


def warn_if_occasions_merge(fitted: BoundModel, frame: pd.DataFrame) -> None:
    """For a question in which effects are drawn or averaged over."""
    if absent := _absent(frame, _spanning(fitted)):
        warn(f"The data have no {listing(absent)}, so each series is taken to lie in one such group. Add it if not.")


def _warn_if_series_merge(bound: BoundModel, frame: pd.DataFrame) -> None:
    order = bound.specification.order
    if order is None or not (absent := _absent(frame, order.grouping)):
        return
    has_ties = len(bound.rows.table.labels(order.time).levels) < len(bound.rows)
    if has_ties or np.any(bound.rows.rank != np.arange(len(bound.rows))):
        warn(
            f"The data have no {listing(absent)}, so all the rows are taken as one series, although {order.time} "
            "repeats or goes back. Add it if they are several."
        )


def _spanning(bound: BoundModel) -> list[str]:
    """The columns of the groups that a series runs through, as through occasions."""
    levels = [level for number, level in enumerate(bound.structure.levels) if bound.units.slots.count(number) > 1]
    own = bound.specification.order.grouping if bound.specification.order else ()
    return [name for level in levels for name in level.grouping if name not in own]


def _absent(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    return [name for name in names if name not in {*map(str, frame.columns), *frame.index.names}]


def _find_groups(factor: str, fitted: Labels, new: Labels) -> np.ndarray:
    """By the text of their labels, or else by their numbers: pandas reads a file's 007 as 7, and we do not."""
    numbers = pd.Index(fitted.texts).get_indexer(new.texts)
    if (numbers >= 0).all():
        return numbers
    unclaimed = defaultdict(list)
    for number in np.setdiff1d(np.arange(len(fitted.texts)), numbers):
        unclaimed[_as_numbers(fitted.texts[number])].append(number)
    respelt = []
    for place in np.flatnonzero(numbers < 0):
        if len(candidates := unclaimed.pop(_as_numbers(new.texts[place]), [])) == 1:
            numbers[place] = candidates[0]
            respelt.append(f"{new.texts[place]} for {fitted.texts[candidates[0]]}")
    if respelt:
        warn(f"Groups of {factor} were taken for the fitted ones with the same number: {listing(respelt, most=3)}.")
    return numbers


def _as_numbers(label: str) -> tuple[Decimal | str, ...]:
    return tuple(Decimal(part) if re.fullmatch(r"[-+]?\d+(\.\d*)?", part) else part for part in label.split(":"))


def _table(model: BoundModel, frame: pd.DataFrame, needed: list[str], used: Sequence[int]) -> Table:
    """A column that only names groups whose effects do not count may be absent or have gaps."""
    levels, order = model.structure.levels, model.specification.order
    labelling = group_names(model.model)
    counted = {name: levels[level].name for level in used for name in levels[level].grouping}
    for name, factor in counted.items():
        if name in labelling and _absent(frame, [name]):
            raise DataError(
                f"The data have no column {name!r}, which the random effects of {factor} need. Add it, "
                "or predict for the population with level=0."
            )
    essential = {*counted, *residual_columns(model.specification)}
    if isinstance(model.specification.mean, MeanFunction):
        essential |= set(model.specification.mean.arguments)
    # These shape a series even so: its own groups, and those that it runs through, whose effects may be drawn.
    shaping = [*(order.grouping if order else ()), *_spanning(model)]
    essential |= set(shaping).difference(_absent(frame, shaping))
    idle = [name for name in labelling if name not in essential]
    table = Table(frame, [name for name in dict.fromkeys([*needed, *counted]) if name not in idle])
    groupings = {name for level in levels for name in level.grouping}
    for name in dict.fromkeys([*idle, *groupings.difference(table.columns)]):
        table = table.with_column(name, np.zeros(len(table), dtype=int))
    return table
