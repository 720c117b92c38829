"""Maximum likelihood, for any approximation that is a function of the parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from approximations.layouts.base import Effects
from approximations.solvers.ascent import Point, Surface
from approximations.solvers.maximum import Maximum, maximise
from nlmebayes.binding.bound import BoundModel
from nlmebayes.errors import listing
from nlmebayes.estimation.chart import Chart
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.likelihood import Likelihood, Total
from nlmebayes.estimation.scorer import Scorer
from nlmebayes.estimation.verdict import judge

MOST_CHARTS = 6


class View:
    """A likelihood in a chart's coordinates. A restricted one moves only those after the coefficients."""

    def __init__(self, likelihood: Likelihood, chart: Chart, x: np.ndarray) -> None:
        self.likelihood, self.chart, self._x = likelihood, chart, x
        self.moving = slice(len(chart.coefficients) if likelihood.is_restricted else 0, None)
        self.surface = Surface(self._evaluate, chart.basis[self.moving, self.moving], chart.is_unit[self.moving])

    def start(self) -> Point:
        return self._evaluate(self._x[self.moving], None)

    def whole(self, point: Point) -> np.ndarray:
        """All of the chart's coordinates at a point."""
        x = self._complete(point.x)
        if self.likelihood.is_restricted:
            x[: self.moving.start] += np.asarray(self.likelihood.shift(point.state))[self.chart.coefficients]
        return x

    def _complete(self, moved: np.ndarray) -> np.ndarray:
        return np.concatenate([self._x[: self.moving.start], moved])

    def _evaluate(self, moved: np.ndarray, near: Point | None) -> Point:
        vector, slopes = self.chart.vector(self._complete(moved))
        total = self.likelihood(vector, near and near.state.modes)
        return Point(moved, total.value, self.chart.pull_back(total.gradient, slopes)[self.moving], total)


def maximum_likelihood(likelihood: Likelihood, start: np.ndarray, *, linearised_errors: bool = False) -> Estimate:
    """The coefficients' standard errors come from the Hessian of all the parameters, unless those of the
    linearised model are asked for or the coefficients were integrated over."""
    bound = likelihood.bound
    scorer = Scorer([batch.density for batch in likelihood.batches])
    values, last = start, None
    for _ in range(MOST_CHARTS):
        chart = Chart(bound, values, scorer(bound.parameters.pack(values)))
        view = View(likelihood, chart, chart.start)
        point = view.start()
        if not point.is_finite:
            if last is not None:
                break
            values = narrowed(bound, values)
            continue
        maximum = maximise(view.surface, point)
        values = chart.values(view.whole(maximum.point))[0]
        has_stalled = last is not None and maximum.point.value < last[1].point.value + 1e-6
        last = view, maximum
        if is_final(maximum, point) or has_stalled:
            break
    if last is None:
        return undefined(likelihood, start, point.state)
    view, maximum = last
    chart = view.chart
    total, x = maximum.point.state, view.whole(maximum.point)
    estimate = judge(chart, x, maximum, view.moving)
    vector = chart.vector(x)[0]
    if likelihood.is_restricted or linearised_errors:
        estimate = with_information(estimate, chart, scorer(vector, total.modes).information)
    return with_modes(estimate, likelihood, vector, total.modes, [part.found for part in total.parts])


def narrowed(bound: BoundModel, values: np.ndarray) -> np.ndarray:
    """With less variation between groups, which keeps their effects where the mean behaves."""
    values = values.copy()
    values[[place for place in bound.parameters.of_kind("sd") if place not in bound.parameters.held]] /= 4
    return values


def is_final(maximum: Maximum, start: Point) -> bool:
    """A verdict against a point is passed only in a chart that was made near it."""
    if maximum.curvature is None or maximum.is_stale or not maximum.is_stationary:
        return False
    return not len(maximum.curvature.flat) or maximum.point.value < start.value + 1


def with_information(estimate: Estimate, chart: Chart, information: np.ndarray) -> Estimate:
    """The coefficients' covariance from the linearised model, where they are independent of the rest."""
    free, covariance = chart.coefficients, estimate.covariance.copy()
    chart.whiten(information, is_linear=True)
    root, unknown = chart.basis[: len(free), : len(free)], np.isnan(covariance)
    covariance[free, :] = covariance[:, free] = 0
    covariance[np.ix_(free, free)] = root @ root.T
    return replace(estimate, covariance=np.where(unknown, np.nan, covariance))


def with_modes(
    estimate: Estimate, likelihood: Likelihood, vector: np.ndarray, modes: Sequence[Effects], found: Sequence[object]
) -> Estimate:
    estimate = replace(estimate, effects=likelihood.effects(vector, modes))
    failure = lost_modes(likelihood, found)
    return replace(estimate, failures=(*estimate.failures, failure)) if failure else estimate


def lost_modes(likelihood: Likelihood, found: Sequence[object]) -> str | None:
    if all(np.asarray(each).all() for each in found):
        return None
    groups = "some groups"
    if not likelihood.is_restricted:
        is_lost = ~likelihood.bound.by_cluster(likelihood.batches, found)
        if not is_lost.any():
            return None
        groups = f"group {listing(likelihood.bound.clusters[is_lost])}"
    return (
        f"The random effects of {groups} have no smooth mode at these values, which the approximation needs. "
        "Look for a kink in the mean (abs, min, max, where), or use gq or nuts."
    )


def undefined(likelihood: Likelihood, values: np.ndarray, total: Total) -> Estimate:
    groups = ""
    if not likelihood.is_restricted and (is_bad := ~np.isfinite(likelihood.by_cluster(total))).any():
        groups = f" in group {listing(likelihood.bound.clusters[is_bad])}"
    failure = f"The log-likelihood or its gradient is undefined{groups} at the starting values. Give others."
    return Estimate(values, np.full((len(values),) * 2, np.nan), -np.inf, (failure,))
