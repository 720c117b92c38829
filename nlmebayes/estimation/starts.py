"""Starting values: the user's own where they are good, and the data's otherwise."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from approximations.solvers.marquardt import Descent, Scores, confounded
from nlmebayes.binding.batches import Batch
from nlmebayes.binding.bound import BoundModel
from nlmebayes.compute.rowwise import over_rows
from nlmebayes.errors import ModelError
from nlmebayes.estimation.checks import require_nonzero_mean
from nlmebayes.estimation.no_maximum import find_separation, find_separation_by_groups
from nlmebayes.estimation.pooled import Pooled
from nlmebayes.estimation.search import search
from nlmebayes.estimation.variance_starts import complete_start

SEED = 20_001  # the search is part of a deterministic fit, so it does not follow the user's seed
POOR = 1.5  # a mean square, over the response's variance, at which a start is worse than no model at all


class Start(NamedTuple):
    values: np.ndarray
    is_searched: bool


class Starts:
    """Rounds of starts. A later round is wanted only if no fit from the earlier ones converged."""

    def __init__(self, bound: BoundModel, batches: Sequence[Batch], given: Mapping[int, float]) -> None:
        self._bound, self._given = bound, {**given, **bound.parameters.held}
        self._rng = np.random.default_rng(SEED)
        self.pooled = Pooled(bound, batches)

    @cached_property
    def separation(self) -> str | None:
        """Of a discrete response in a linear model, which the pooled fit shows already."""
        if not self._bound.mean.is_linear or self.pooled.is_continuous:
            return None
        return find_separation(self.pooled, *self._from_zero) or find_separation_by_groups(self._bound)

    @property
    def covers_the_mean(self) -> bool:
        """Whether the user gave something for each of the mean's parameters."""
        spans = [range(p.span.start, p.span.stop) for p in self._bound.structure.predictors if p.names]
        return all(any(place in self._given for place in span) for span in spans)

    def __iter__(self) -> Iterator[list[Start]]:
        if self._bound.mean.is_linear:
            return self._linear_rounds()
        return self._given_rounds() if self.covers_the_mean else self._searched_rounds()

    def _linear_rounds(self) -> Iterator[list[Start]]:
        """The pooled model has one optimum, which needs no start."""
        pooled = self.pooled
        if pooled.is_continuous and self._is_complete:
            yield [self._as_given()]
        descent = self._from_zero[1]
        if self._given.keys() - self._bound.parameters.held.keys() - set(pooled.free):
            is_untried = self._is_complete and not pooled.is_continuous
            yield [self._as_given() if is_untried else self._around(descent.x[0], self._given)]
        yield [self._around(descent.x[0])]

    @cached_property
    def _from_zero(self) -> tuple[Scores, Descent]:
        origin = np.zeros((1, len(self.pooled.free)))
        if not (scores := self.pooled.score(origin)).is_finite[0]:
            raise self._not_finite(origin[0])
        return scores, self.pooled.fit(origin, scores)

    def _given_rounds(self) -> Iterator[list[Start]]:
        pooled = self.pooled
        own = np.array([[self._given.get(place, 0.0) for place in pooled.free]])
        if not (scores := pooled.score(own)).is_finite[0]:
            yield self._search({}, failed=own[0])
            return
        is_poor = pooled.is_continuous and scores.dispersion[0] > POOR and not self._has_known_variances
        if self._is_complete and not is_poor and not confounded(scores.information[0]).any():
            yield [self._as_given()]
        descent = pooled.fit(own, scores)
        if not self._is_sound(descent.scores, descent.gain[0]):
            # The mixed model may have an optimum although the pooled one has none.
            yield self._search({}, is_optional=True)
            yield [self._around(own[0], self._given)]
        elif is_poor:
            yield [self._around(descent.x[0]), *self._search({}, is_optional=True, besides=descent)]
        else:
            yield [self._around(descent.x[0], {} if self._is_complete else self._given)]
            yield [self._around(own[0]), *self._search({}, is_optional=True, besides=descent)]

    def _searched_rounds(self) -> Iterator[list[Start]]:
        if partial := {place: self._given[place] for place in self.pooled.free if place in self._given}:
            yield self._search(partial, is_optional=True)
        yield self._search({})

    @property
    def _is_complete(self) -> bool:
        return all(place in self._given for place in self._bound.parameters.free)

    @property
    def _has_known_variances(self) -> bool:
        return any(factor.term.kind == "fixed" for factor in self._bound.structure.variance)

    def _is_sound(self, scores: Scores, gain: float) -> bool:
        is_settled = gain <= max(self.pooled.tolerance, 1e-4) * scores.dispersion[0]
        return bool(is_settled and not confounded(scores.information[0]).any())

    def _as_given(self) -> Start:
        values = np.array([self._given[place] for place in range(len(self._bound.parameters.items))])
        require_nonzero_mean(self._bound, values)
        return Start(values, False)

    def _around(self, point: np.ndarray, given: Mapping[int, float] | None = None, is_searched: bool = False) -> Start:
        return Start(complete_start(self.pooled, point, {**(given or {}), **self._bound.parameters.held}), is_searched)

    def _search(
        self,
        partial: Mapping[int, float],
        *,
        is_optional: bool = False,
        failed: np.ndarray | None = None,
        besides: Descent | None = None,
    ) -> list[Start]:
        pooled = self.pooled
        points = search(pooled, partial, self._rng) if pooled.free else []
        if not points and not is_optional:
            raise self._not_finite(failed)
        if besides is not None:
            points = [point for point in points if pooled.is_apart(point, besides, 0)]
        # Variances that came with poor coefficients are no better than those.
        given = {} if self.covers_the_mean else self._given
        return [self._around(point, given, is_searched=True) for point in points]

    def _not_finite(self, point: np.ndarray | None) -> ModelError:
        bound, values = self._bound, self.pooled.plain.copy()
        values[self.pooled.free] = 0.5 + self._rng.random(len(self.pooled.free)) if point is None else point
        is_bad = bound.rows.observed & ~np.isfinite(over_rows(bound, "mean", values))
        fault = "The likelihood or its derivative is not finite"
        if is_bad.any():
            fault = f"The mean is not finite in {bound.rows.table.describe_rows(is_bad)}"
        tried = "any values" if point is None or bound.mean.is_linear else "`start`, or at any other values"
        return ModelError(
            f"{fault} at {tried} that were tried. Look for a division by zero or the log of a number that is not "
            "positive; guard it with where(), or give a `start` that avoids it."
        )
