"""Residual correlation: the series that it acts within, their times, and its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from approximations.observation.correlation import Markov, Patterned
from nlmebayes.binding.predictors import Level
from nlmebayes.binding.rows import Rows
from nlmebayes.binding.strata import Strata
from nlmebayes.data.column import Floats, Mask
from nlmebayes.data.labels import Integers, Labels, combine, label_text
from nlmebayes.errors import DataError, ModelError, warn
from nlmebayes.language.tree import Name
from nlmebayes.model.specification import CorrelationTerm
from nlmebayes.parameters import correlations
from nlmebayes.parameters.blocks import Block, CorrelationMatrix, Decay, Polynomial
from nlmebayes.parameters.parameter import CORRELATION, REAL, Parameter, Range

MOST_VISITS = 30  # where pairs or lags have a parameter each
MOST_BANDED_VISITS = 100
MOST_DENSE_ROWS = 1000
MOST_ARMA_SPAN = 1 << 16
# Outside these gaps, the correlation over one unit of time rounds to 0 or to 1.
USABLE_GAPS = (0.005, 1e9)


class Series(NamedTuple):
    labels: Labels
    sequence: Integers  # the observed rows, by series and time
    is_first: Mask  # along the sequence
    times: Floats  # along the sequence


@dataclass(frozen=True)
class Correlation:
    term: CorrelationTerm
    groupings: tuple[tuple[str, ...], ...]  # whose combinations are the series
    strata: Strata
    visits: tuple[float, ...]  # the distinct times, where pairs of them have parameters
    lags: int  # of toeplitz
    longest: tuple[int, ...]  # series, in each stratum
    gap: float  # between times, typically

    @classmethod
    def learn(cls, term: CorrelationTerm, levels: Sequence[Level], is_nested: bool, rows: Rows) -> "Correlation":
        groupings = _groupings(term, levels, is_nested, rows)
        series = _series(term, groupings, rows)
        lengths = np.bincount(np.cumsum(series.is_first))
        if lengths.max() < 2:
            raise DataError(
                f"No group has two rows, so {term.kind}() has nothing to correlate. "
                "Name the groups that the residuals are correlated within, with group=."
            )
        gap = float(np.median(np.diff(series.times)[~series.is_first[1:]]))
        visits = np.unique(series.times).tolist() if term.kind in ("banded", "unstructured") else []
        lags = int(_since_first(series).max()) if term.kind == "toeplitz" else 0
        if lags and (step := int(np.gcd.reduce(_since_first(series)))) > 1:
            raise DataError(
                f"toeplitz() has a correlation for each step of 1 in {term.time}, but its values are {step} apart. "
                f"Divide it by {step}, or leave it out to count rows."
            )
        if term.order is not None and term.order > (most := max(lags, len(visits) - 1)):
            raise DataError(f"{term.kind}() has order={term.order}, but no two rows are more than {most} apart.")
        lags = min(lags, term.order or lags)
        if max(lags, len(visits)) > (limit := MOST_BANDED_VISITS if term.order else MOST_VISITS):
            raise DataError(
                f"{term.kind}() spans {max(lags, len(visits))} {'lags' if lags else 'visits'}, and the limit is "
                f"{limit}. Number the visits in a column and name it first, or use ar1(), car1() or arma()."
            )
        strata = Strata.learn(term.strata, rows)
        codes, longest = strata.codes(rows), np.full(len(strata.levels), 2)
        owners = 0 * series.sequence if codes is None else codes[series.sequence]
        np.maximum.at(longest, owners, lengths[np.cumsum(series.is_first)])
        learnt = cls(term, groupings, strata, tuple(visits), lags, tuple(longest.tolist()), gap)
        for note in learnt.notes:
            warn(note)
        return learnt

    @property
    def time_unit(self) -> float:
        if self.term.kind != "car1" or USABLE_GAPS[0] <= self.gap <= USABLE_GAPS[1]:
            return 1.0
        return float(10 ** np.round(np.log10(self.gap)))

    @property
    def notes(self) -> list[str]:
        if self.time_unit == 1:
            return []
        return [
            f"correlation.phi is the correlation over {self.time_unit:g} units of {self.term.time}, "
            "since over one unit it would round to 0 or 1."
        ]

    @property
    def shape(self) -> tuple[int, int]:
        counts = {"arma": self.term.p + self.term.q, "toeplitz": self.lags}
        return len(self.visits) ** 2 or counts.get(self.term.kind, 1), len(self.strata.levels)

    def blocks(self) -> list[Block]:
        return [block for stratum in range(len(self.strata.levels)) for block in self._blocks(stratum)]

    def _blocks(self, stratum: int) -> list[Block]:
        def named(names: Sequence[str], limits: Range, first: int = 0) -> tuple[Any, str, Any]:
            suffix = self.strata.suffixes[stratum]
            parameters = tuple(Parameter(f"correlation.{name}{suffix}", "correlation", limits) for name in names)
            return parameters, "correlation", tuple((first + place, stratum) for place in range(len(names)))

        def polynomial(name: str, order: int, first: int, sign: int) -> Polynomial:
            names = [f"{name}{lag + 1}" for lag in range(order)]
            return Polynomial(*named(names, CORRELATION if order == 1 else REAL, first), sign=sign)

        term = self.term
        match term.kind:
            case "ar1":
                return [Block(*named(["phi"], CORRELATION))]
            case "car1":
                return [Decay(*named(["phi"], Range(0, 1)))]
            case "exchangeable":
                return [Block(*named(["rho"], Range(-1 / (self.longest[stratum] - 1), 1)))]
            case "toeplitz":
                return [Block(*named([f"rho{lag + 1}" for lag in range(self.lags)], CORRELATION))]
            case "arma":
                both = polynomial("phi", term.p, 0, 1), polynomial("theta", term.q, term.p, -1)
                return [block for block in both if block.parameters]
        size = len(self.visits)
        pairs = tuple((i, j) for i, j in correlations.pairs(size) if j - i <= (term.order or size))
        names = [f"rho({label_text(self.visits[i])},{label_text(self.visits[j])})" for i, j in pairs]
        return [CorrelationMatrix(*named(names, CORRELATION), size=size, pairs=pairs)]

    def bind(self, rows: Rows) -> tuple[Markov | Patterned, Series]:
        kind, series = self.term.kind, _series(self.term, self.groupings, rows)

        def by_row(values: np.ndarray) -> np.ndarray:
            spread = np.zeros(len(rows), dtype=values.dtype)
            spread[series.sequence] = values
            return spread

        strata = self.strata.codes(rows)
        if strata is not None:
            changes = ~series.is_first & (np.diff(strata[series.sequence], prepend=0) != 0)
            remedy = "A correlation's stratum must be the same in all of a group's rows: add it to group=."
            _refuse(changes, series, rows, f"{':'.join(self.strata.columns)} changes", remedy)
        if kind in ("ar1", "car1"):
            gaps = np.where(series.is_first, 0, np.diff(series.times, prepend=0)) / self.time_unit
            return Markov(by_row(gaps), strata, continuous=kind == "car1"), series

        place = np.arange(len(series.times)) - _firsts(series)
        remedy = "Its whole matrix is factored; ar1() and car1() have no such limit."
        _refuse(place == MOST_DENSE_ROWS, series, rows, f"{kind}() passes its limit of {MOST_DENSE_ROWS} rows", remedy)
        if self.visits:
            unseen = ~np.isin(series.times, self.visits)
            _refuse(unseen, series, rows, "There is a visit that the fitted data did not have", "Remove that row.")
            visits, span = np.searchsorted(self.visits, series.times), len(self.visits)
        else:
            visits = np.zeros_like(place) if kind == "exchangeable" else _since_first(series)
            remedy = "Count the time in steps from one visit to the next."
            _refuse(visits >= MOST_ARMA_SPAN, series, rows, f"{self.term.time} spans too many steps", remedy)
            span = 1 << int(visits.max()).bit_length()
        matrix = "unstructured" if self.visits else kind
        structure = Patterned(series.labels.codes, by_row(visits), strata, matrix, span, self.term.p)
        return structure, series


def _groupings(
    term: CorrelationTerm, levels: Sequence[Level], is_nested: bool, rows: Rows
) -> tuple[tuple[str, ...], ...]:
    """`group=` is read within the random effects' groups, unless it names one of their factors."""
    factors = tuple(level.grouping for level in levels)
    if term.grouping and set(term.grouping) <= {name for factor in factors for name in factor}:
        named = [factor for factor in factors if set(term.grouping) <= set(factor)]
        return (min(named, key=len) if named else term.grouping,)
    if not term.grouping and not is_nested:
        raise ModelError(
            f"With crossed random effects no group is the innermost. Say what {term.kind}() acts within, "
            f"as in {term.kind}(group={levels[0].name})."
        )
    return (*(factors[-1:] if is_nested else factors), *filter(None, [term.grouping]))


def _series(term: CorrelationTerm, groupings: tuple[tuple[str, ...], ...], rows: Rows) -> Series:
    table, observed = rows.table, np.flatnonzero(rows.observed)
    columns = dict.fromkeys(name for grouping in groupings for name in grouping)
    labels = Labels(np.zeros(len(rows), dtype=np.intp), ("of all rows",))
    for place, name in enumerate(columns):
        labels = combine(labels, table.labels(name)) if place else table.labels(name)
    order: np.ndarray
    if term.time is None:
        order = observed if rows.rank is None else rows.rank[observed]
    else:
        order = rows.numbers(Name(term.time), f"In {term.kind}(),", "Correct those rows.")[observed]
    by_time = np.lexsort((order, labels.codes[observed]))
    sequence = observed[by_time]
    is_first = np.diff(labels.codes[sequence], prepend=-1) != 0
    series = Series(labels, sequence, is_first, order[by_time].astype(float))
    if term.time is None:
        return series._replace(times=np.arange(1.0, len(sequence) + 1) - _firsts(series))
    if term.kind in ("ar1", "arma", "toeplitz"):
        remedy = f"{term.kind}() counts whole steps. For times in between, use car1({term.time})."
        _refuse(series.times % 1 != 0, series, rows, f"{term.time} is not a whole number", remedy)
    if term.kind != "exchangeable":
        repeated = ~is_first & (np.diff(series.times, prepend=0) == 0)
        remedy = f"{term.kind}() needs distinct times. Remove the repeat, or split the series with group=."
        _refuse(repeated, series, rows, f"{term.time} is repeated", remedy)
    return series


def _firsts(series: Series) -> Integers:
    """Along the sequence, where each row's series starts."""
    return np.flatnonzero(series.is_first)[np.cumsum(series.is_first) - 1]


def _since_first(series: Series) -> Integers:
    return (series.times - series.times[_firsts(series)]).astype(np.intp)


def _refuse(faulty: Mask, series: Series, rows: Rows, fault: str, remedy: str) -> None:
    if faulty.any():
        row = series.sequence[faulty.argmax()]
        group = series.labels.texts[series.labels.codes[row]]
        others = f" (and in {faulty.sum() - 1} more rows)" if faulty.sum() > 1 else ""
        raise DataError(f"{fault} within group {group}, in {rows.table.describe_rows([row])}{others}. {remedy}")
