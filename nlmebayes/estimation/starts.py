"""Starting values: the user's own where they are good, and the data's otherwise."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from approximations.solvers.marquardt import Descent, Scores, confounded
from nlmebayes.binding.batches import Batch
from nlmebayes.binding.bound import BoundModel
from nlmebayes.binding.variance import ZERO_REMEDY
from nlmebayes.compute.rowwise import over_rows
from nlmebayes.errors import DataError, ModelError, listing
from nlmebayes.estimation.chart import level_information
from nlmebayes.estimation.pooled import Pooled
from nlmebayes.estimation.search import search
from nlmebayes.parameters.blocks import Covariance, Decay, Polynomial

SEED = 20_001  # the search is part of a deterministic fit, so it does not follow the user's seed


class Start(NamedTuple):
    values: np.ndarray
    is_users: bool


class Starts:
    """Rounds of starts. A later round is wanted only if no fit from the earlier ones converged."""

    def __init__(self, bound: BoundModel, batches: Sequence[Batch], given: Mapping[int, float]) -> None:
        self._bound, self._batches, self._given = bound, batches, {**given, **bound.parameters.held}
        self._rng = np.random.default_rng(SEED)
        self.separation: str | None = None

    def __iter__(self) -> Iterator[list[Start]]:
        bound, given = self._bound, self._given
        is_complete = all(place in given for place in bound.parameters.free)
        pooled = Pooled(bound, self._batches)
        if is_complete and pooled.is_continuous:
            self._require_nonzero_mean(self._given_values())
            yield [Start(self._given_values(), True)]
            self._given = given = {place: given[place] for place in pooled.free} | dict(bound.parameters.held)
        own = np.array([[given.get(place, 0.0) for place in pooled.free]])
        names_all = all(
            any(place in given for place in range(p.first, p.span.stop)) or not p.names
            for p in bound.structure.predictors
        )
        if not (names_all or bound.mean.is_linear):
            coefficients = {place: given[place] for place in pooled.free if place in given}
            yield self._searched(pooled, coefficients, [])
            if coefficients:
                yield self._searched(pooled, {}, [])
            return

        scores = pooled.score(own)
        if bound.mean.is_linear and not scores.is_finite[0]:
            scores = pooled.score(own := 0 * own)
        descent = pooled.fit(own, scores)
        if not scores.is_finite[0]:
            yield self._searched(pooled, {}, [], own[0])
        elif bound.mean.is_linear:
            self._look_for_separation(pooled, descent)
            yield [
                Start(self._given_values(), True) if is_complete else self._around(pooled, descent.x[0], True)
            ]
        elif not _is_sound(pooled, descent):
            # The pooled model may have no optimum although the mixed one has.
            yield self._searched(pooled, {}, [self._around(pooled, own[0], True)])
        elif _is_worse_than_a_constant(pooled, scores):
            yield self._searched(pooled, {}, [self._around(pooled, descent.x[0], True)], besides=descent)
        else:
            yield [
                Start(self._given_values(), True)
                if is_complete and not pooled.is_continuous
                else self._around(pooled, descent.x[0], True, descent)
            ]
            yield self._searched(pooled, {}, [self._around(pooled, own[0], True)], besides=descent)

    def _given_values(self) -> np.ndarray:
        return np.array([self._given[place] for place in range(len(self._bound.parameters.items))])

    def _searched(
        self,
        pooled: Pooled,
        given: Mapping[int, float],
        starts: list[Start],
        failed: np.ndarray | None = None,
        besides: Descent | None = None,
    ) -> list[Start]:
        points = search(pooled, given, self._rng) if pooled.free else []
        if not points and given:
            points = search(pooled, {}, self._rng)
        if not points and not starts:
            raise self._not_finite(pooled, failed)
        if besides is not None:
            information = besides.scores.information[0] / besides.scores.dispersion[0]
            points = [
                x
                for x in points
                if (x - besides.x[0]) @ information @ (x - besides.x[0]) > 4 + 100 * pooled.tolerance
            ]
        return starts + [self._around(pooled, point, False) for point in points]

    def _around(
        self, pooled: Pooled, point: np.ndarray, is_users: bool, descent: Descent | None = None
    ) -> Start:
        """Values for the other parameters that share the pooled fit's residual variance among its sources."""
        bound, parameters = self._bound, self._bound.parameters
        values = pooled.plain.copy()
        values[pooled.free] = point
        self._require_nonzero_mean(values)
        scoring = pooled.scorer(parameters.pack(values))
        dispersion = max(float(scoring.squares) / bound.observations, 1e-24 if pooled.is_continuous else 1)
        share = np.sqrt(dispersion / (1 + sum(parameters.packing.effects)))
        information = level_information(bound, scoring.effect_information)
        for block, span, _ in parameters.spans():
            if isinstance(block, Covariance):
                own = np.diagonal(information[int(block.array)])[block.first : block.first + block.size]
                sds = share * np.sqrt(bound.observations / np.where(own > 0, own, bound.observations))
                is_tied = block.structure in ("identity", "exchangeable")
                values[span][: block.size] = sds.mean() if is_tied else sds
                if block.structure == "unstructured":
                    values[span] = _uncorrelated_in_the_data(block, information[int(block.array)], sds)
            elif isinstance(block, Decay):
                correlation = bound.structure.correlation
                values[span] = 0.3 ** (correlation.time_unit / correlation.gap)  # type: ignore[union-attr]
            elif block.parameters[0].kind == "correlation" and (
                len(block.parameters) == 1 or isinstance(block, Polynomial)
            ):
                values[span.start] = 0.2
        if "nu" in parameters.places and bound.specification.family == "student":
            values[parameters.places["nu"]] = 8
        if pooled.is_continuous:
            self._start_variance(pooled, values, share * pooled.spread)
        for place, value in self._given.items():
            if place not in pooled.free:
                values[place] = value
        for block, span, held in parameters.spans():
            if not block.is_possible(values[span].tolist()):
                coordinates = [
                    value if p.kind == "sd" else 0.0
                    for value, p in zip(values[span], block.parameters, strict=True)
                ]
                values[span] = block.values(coordinates, held, np)
        return Start(values, is_users)

    def _start_variance(self, pooled: Pooled, values: np.ndarray, sigma: float) -> None:
        """Variance functions that are mildly increasing, and a sigma that gives a typical row this size."""
        bound, places = self._bound, self._bound.parameters.places

        def choose(name: str, value: float) -> float:
            values[places[name]] = self._given.get(places[name], value)
            return float(values[places[name]])

        for factor in bound.structure.variance:
            kind = factor.term.kind
            if kind in ("by", "fixed"):
                continue
            centre = factor.magnitudes(bound.rows, bound.outcome.y).mean()
            for stratum in range(len(factor.strata.levels)):
                if kind == "const_prop":
                    choose(factor.name("const", stratum), 0.7 * sigma)
                    choose(factor.name("prop", stratum), 0.5 * sigma / np.exp(centre))
                    typical = sigma
                else:
                    role = "exponent" if kind == "exponential" else "power"
                    typical = np.exp(
                        centre * choose(factor.name(role, stratum), 0.5 * (kind == "const_power"))
                    )
                if kind == "const_power":
                    typical += choose(factor.name("const", stratum), typical / 2)
            sigma /= typical
        values[places["sigma"]] = sigma

    def _require_nonzero_mean(self, values: np.ndarray) -> None:
        bound = self._bound
        if any(factor.follows_mean and factor.term.kind == "power" for factor in bound.structure.variance):
            is_zero = over_rows(bound, "mean", values) == 0
            if is_zero.any():
                rows = bound.rows.table.describe_rows(is_zero)
                raise DataError(
                    f"The variance is a power() of the mean, which is exactly 0 in {rows}. {ZERO_REMEDY}"
                )

    def _look_for_separation(self, pooled: Pooled, descent: Descent) -> None:
        """Where Newton's steps gain nothing and yet stay long, some fitted values are on their way to 0 or 1."""
        if pooled.is_continuous or not pooled.free:
            return
        information, step = pooled.score(0 * descent.x).information[0], descent.step[0]
        if step @ information @ step > 1e-4 and descent.gain[0] < 1e-6:
            sizes = np.abs(step) * np.sqrt(np.diagonal(information))
            names = [
                self._bound.parameters.names[pooled.free[i]]
                for i in np.flatnonzero(sizes > 0.01 * sizes.max())
            ]
            self.separation = (
                f"Complete separation: the response is predicted perfectly in some rows, so the estimates of "
                f"{listing(names)} are infinite. Merge or drop those levels or covariates, or use priors and nuts."
            )

    def _not_finite(self, pooled: Pooled, point: np.ndarray | None) -> ModelError:
        values = pooled.plain.copy()
        values[pooled.free] = 0.5 + self._rng.random(len(pooled.free)) if point is None else point
        is_bad = self._bound.rows.observed & ~np.isfinite(over_rows(self._bound, "mean", values))
        what, rows = "The mean", f" in {self._bound.rows.table.describe_rows(is_bad)}"
        if not is_bad.any():
            what, rows = "The likelihood or its derivative", ""
        tried = "at `start`, or at any other" if point is not None else "at any"
        return ModelError(
            f"{what} is not finite{rows} {tried} values that were tried. Look for a division by zero or the log of "
            "a number that is not positive; guard it with where(), or give a `start` that avoids it."
        )


def _is_sound(pooled: Pooled, descent: Descent) -> bool:
    is_settled = descent.gain[0] <= max(pooled.tolerance, 1e-4) * descent.scores.dispersion[0]
    return bool(is_settled and not confounded(descent.scores.information[0]).any())


def _is_worse_than_a_constant(pooled: Pooled, scores: Scores) -> bool:
    is_weighted = any(factor.term.kind == "fixed" for factor in pooled.bound.structure.variance)
    return bool(pooled.is_continuous and not is_weighted and scores.dispersion[0] > 1.5)


def _uncorrelated_in_the_data(block: Covariance, information: np.ndarray, sds: np.ndarray) -> list[float]:
    """Effects whose contributions to the mean are independent, whatever the origin of the covariates."""
    own = slice(block.first, block.first + block.size)
    scales = np.sqrt(np.where(np.diagonal(information)[own] > 0, np.diagonal(information)[own], 1))
    scaled = np.nan_to_num(information[own, own] / scales[:, None] / scales)
    np.fill_diagonal(scaled, 1 + 1e-10)
    covariance = np.linalg.inv(scaled)
    inflation = np.sqrt(np.diagonal(covariance))
    correlations = covariance / inflation[:, None] / inflation
    return [*(sds * inflation), *(correlations[pair] for pair in block.pairs)]
