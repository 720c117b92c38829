"""A model bound to data."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from approximations.observation.base import Observation
from approximations.observation.variance import VarianceFunction
from nlmebayes.binding.batches import Batch, make_batches
from nlmebayes.binding.correlation import Series
from nlmebayes.binding.mean import Mean
from nlmebayes.binding.plans import Batching
from nlmebayes.binding.recipe import build_mean
from nlmebayes.binding.response import Outcome, build_observation, read_outcome
from nlmebayes.binding.rows import Rows, mean_columns, residual_columns, select_rows
from nlmebayes.binding.structure import Structure
from nlmebayes.binding.units import Units, form_units
from nlmebayes.data.evaluate import check_compared_labels
from nlmebayes.data.labels import Labels
from nlmebayes.data.table import Table
from nlmebayes.errors import DataError, ModelError
from nlmebayes.model.columns import group_names, response_names, specify
from nlmebayes.model.model import Model
from nlmebayes.model.specification import Specification
from nlmebayes.parameters.space import Parameters

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True)
class BoundModel:
    model: Model
    specification: Specification
    structure: Structure
    source: Table  # every row that was given
    rows: Rows
    outcome: Outcome
    groups: tuple[Labels, ...]  # for each level
    series: Series | None  # of the residual correlation
    mean: Mean  # this and the observation model hold one value a row
    observation: Observation
    units: Units
    _batches: dict[Batching, tuple[Batch, ...]] = field(default_factory=dict, repr=False)

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters

    @cached_property
    def observations(self) -> int:
        return int(self.rows.observed.sum())

    @property
    def is_linear_mixed_model(self) -> bool:
        """For such a model every adaptive or linearising method is exact."""
        return self.mean.is_linear and self.observation.is_normal and not self.observation.follows_mean

    @property
    def counts(self) -> list[int]:
        """Of each level's groups."""
        return [len(labels.levels) for labels in self.groups]

    @cached_property
    def clusters(self) -> pd.Index:
        """The labels of the independent sets of rows: outermost groups, series, or the rows themselves."""
        if not self.units.is_nested:
            return pd.Index(["all"], name="group")
        if self.groups:
            return self.group_index(0)
        firsts = self.units.observed.rows[self.units.observed.starts]
        order = self.specification.order
        if self.series is not None:
            labels = self.series.labels
        elif self.units.are_series and order and order.grouping:
            labels = self.rows.table.labels(*order.grouping)
        else:
            return self.rows.table.index[firsts]
        return pd.Index([labels.levels[code] for code in labels.codes[firsts]], name="group")

    def group_index(self, level: int) -> pd.Index:
        return pd.Index(list(self.groups[level].levels), name=self.structure.levels[level].name)

    def batches(self, batching: Batching = "chunks") -> tuple[Batch, ...]:
        if not self.units.is_nested and batching != "exact":
            batching = "whole"
        if batching not in self._batches:
            with jax.enable_x64(True):
                self._batches[batching] = make_batches(
                    self.mean, self.observation, self.parameters.packing, self.units, self.counts, batching
                )
        return self._batches[batching]

    def holding(self, held: Mapping[int, float]) -> "BoundModel":
        """With more parameters held, by place. The batches, and so the compiled programs, are shared."""
        return replace(self, structure=replace(self.structure, parameters=self.parameters.holding(held)))

    def with_outcome(self, outcome: Outcome) -> "BoundModel":
        """With another response in the same rows, on the scale of the formula's left side."""
        return _assemble(self.model, self.specification, self.structure, self.source, self.rows, outcome)

    def uncensored(self) -> "BoundModel":
        """As if each censored response had been measured at its limit."""
        y, side = self.outcome
        return self.with_outcome(Outcome(y, np.zeros_like(side))) if side.any() else self

    def observing(self, given: np.ndarray) -> "BoundModel":
        """With a response only in these of the source's rows."""
        rows = select_rows(self.specification, self.source, with_response=False, among=given)
        outcome = Outcome(*(each[np.isin(self.rows.table.positions, rows.table.positions)] for each in self.outcome))
        return _assemble(self.model, self.specification, self.structure, self.source, rows, outcome)

    def on(
        self, source: Table, *, with_response: bool = False, specification: Specification | None = None
    ) -> "BoundModel":
        """The same parameters and coding on other rows, whose groups are numbered afresh."""
        specification = specification or self.specification
        for expression in specification.expressions():
            check_compared_labels(expression, self.source, source)
        rows = select_rows(specification, source, with_response=with_response)
        return _assemble(
            self.model, specification, self.structure, source, rows, _outcome(specification, rows, with_response)
        )

    def by_group(self, batches: Sequence[Batch], arrays: Sequence[Sequence[Any]]) -> tuple[np.ndarray, ...]:
        """Each batch's arrays, one a level with its groups on the last axis, joined in the labels' order."""
        joined = [
            np.zeros((*np.shape(first)[:-1], count)) for first, count in zip(arrays[0], self.counts, strict=False)
        ]
        for batch, own in zip(batches, arrays, strict=True):
            for whole, groups, values in zip(joined, batch.groups, own, strict=False):
                whole[..., groups] = np.asarray(values)[..., : len(groups)]
        return tuple(joined)

    def by_cluster(self, batches: Sequence[Batch], arrays: Sequence[Any]) -> np.ndarray:
        first = np.asarray(arrays[0])
        joined = np.zeros((*first.shape[:-1], sum(len(batch.clusters) for batch in batches)), dtype=first.dtype)
        for batch, values in zip(batches, arrays, strict=True):
            joined[..., batch.clusters] = np.asarray(values)[..., : len(batch.clusters)]
        return joined

    def by_row(self, batches: Sequence[Batch], arrays: Sequence[Any]) -> np.ndarray:
        """Arrays that end in (rows, units), as one value for each of `rows`; NaN where none is observed."""
        joined = np.full((*np.shape(arrays[0])[:-2], len(self.rows)), np.nan)
        for batch, values in zip(batches, arrays, strict=True):
            joined[..., batch.rows[batch.present]] = np.asarray(values)[..., batch.present]
        return joined


def bind(model: Model, data: Data, *, with_response: bool = True) -> BoundModel:
    """Without a response, as for a simulation, its column may be absent."""
    frame = as_frame(model, data)
    columns = [str(name) for name in frame.columns]
    absent = [] if with_response else [name for name in response_names(model) if name not in columns]
    specification = specify(model, [*columns, *absent])
    needed = mean_columns(specification) + residual_columns(specification)
    if any(name in absent for name in needed):
        specification = specify(model, columns)  # which says what is missing
    source = Table(frame, [name for name in specification.columns if name not in absent])
    rows = select_rows(specification, source, with_response=with_response)
    structure = Structure.learn(specification, rows)
    return _assemble(model, specification, structure, source, rows, _outcome(specification, rows, with_response))


def as_frame(model: Model, data: Data) -> pd.DataFrame:
    if not isinstance(model, Model):
        raise ModelError(
            f"The model must be an nb.Model, not {type(model).__name__}. "
            "Write nb.Model('y ~ ...'), or nb.Model.from_toml(path) for a model file."
        )
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, str | os.PathLike):
        raise DataError(
            f"The data must be a pandas DataFrame or a file's path, not {type(data).__name__}. "
            "pd.DataFrame(data) converts a dict of columns, and data.to_pandas() most other tables."
        )
    from nlmebayes.data.read import read_data

    return read_data(data, labels=group_names(model))


def _outcome(specification: Specification, rows: Rows, with_response: bool) -> Outcome:
    return read_outcome(specification, rows) if with_response else Outcome(*np.zeros((2, len(rows))))


def _assemble(
    model: Model, specification: Specification, structure: Structure, source: Table, rows: Rows, outcome: Outcome
) -> BoundModel:
    mean = build_mean(specification, structure.predictors, structure.levels, rows)
    groups = tuple(rows.table.labels(*level.grouping) for level in structure.levels)
    if not (mean.recipe.is_recursive or rows.observed.all()):
        groups = tuple(_among(labels, rows.observed) for labels in groups)
    correlation, series = structure.correlation.bind(rows) if structure.correlation else (None, None)
    variance = VarianceFunction(tuple(factor.bind(rows) for factor in structure.variance))
    observation = build_observation(specification, rows, outcome, variance, correlation)

    inseparable, recurring = [], None
    if mean.recipe.is_recursive:
        assert rows.series is not None and rows.rank is not None and rows.previous is not None
        mean, recurring = replace(mean, is_first=rows.previous < 0), np.argsort(rows.rank)
        inseparable.append(rows.series)
    if series is not None:
        inseparable.append(series.labels.codes)
    observed = np.flatnonzero(rows.observed) if series is None else series.sequence
    units = form_units([labels.codes for labels in groups], observed, inseparable, recurring, len(rows))
    return BoundModel(model, specification, structure, source, rows, outcome, groups, series, mean, observation, units)


def _among(labels: Labels, observed: np.ndarray) -> Labels:
    """Only the groups that have a response. The other rows take no part, and are given the first such row's."""
    used, codes = np.unique(np.where(observed, labels.codes, labels.codes[observed.argmax()]), return_inverse=True)
    return Labels(codes, tuple(labels.levels[code] for code in used))
