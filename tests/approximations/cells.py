"""Tiny models, each a layout, a residual structure and a mean, written for the library and for `Dense`."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import signal

import nlmebayes as nb
from tests.approximations.dense import Dense

COEFFICIENTS = {"A": 4.0, "A_w": 0.5, "k": -0.7}
SDS = {"A": 0.5, "k": 0.2}
CORRELATION = 0.4


@dataclass(frozen=True)
class Layout:
    cells: list[tuple[int, int, int, int]]  # the labels a, b and c, and how many rows have them
    effects: dict[str, str]  # from the outermost grouping: the parameters that it varies, in one block
    series: str = ""  # the `group=` that a correlation is given, if any
    is_crossed: bool = False


NESTED = [(0, 0, 0, 4), (0, 1, 0, 3), (1, 0, 0, 2), (1, 1, 0, 4), (1, 2, 0, 3), (2, 1, 0, 4)]
DEEP = [(0, 0, 0, 3), (0, 0, 1, 2), (0, 1, 0, 4), (1, 0, 0, 2), (1, 1, 0, 3), (1, 1, 1, 4), (2, 0, 1, 3)]
CROSSED = [(a, b, 0, 2 + (a + b) % 2) for a, b in itertools.product(range(3), repeat=2) if (a, b) != (2, 0)]
PARTLY = [(0, 0, 0, 3), (0, 0, 1, 2), (0, 1, 1, 3), (1, 0, 0, 2), (1, 0, 1, 4), (0, 1, 0, 2)]
SCATTERED = [(a, (a + step * (1 + a % 5)) % 20, 0, 1 + step) for a in range(40) for step in range(2)]
RAGGED = [(0, 0, 0, 70), *((a, 0, 0, 1 + a % 3) for a in range(1, 20))]

LAYOUTS = {
    "none": Layout(NESTED, {}, series="a"),
    "one level": Layout(NESTED, {"a": "A k"}),
    "two levels": Layout(NESTED, {"a": "A k", "a:b": "k"}),
    "three levels": Layout(DEEP, {"a": "k", "a:b": "A", "a:b:c": "k"}),
    # Too unequal to pad: the long group is cut into several units, or the groups fill several chunks.
    "ragged": Layout(RAGGED, {"a": "A k"}),
    "crossed": Layout(CROSSED, {"a": "A", "b": "k"}, series="a", is_crossed=True),
    "partly crossed": Layout(PARTLY, {"a": "k", "c": "k", "a:b": "A"}, series="a", is_crossed=True),
    # So few of the cells occur that the factor is built from pairs of them.
    "scattered": Layout(SCATTERED, {"b": "k", "a": "A"}, series="a", is_crossed=True),
    "series through inner groups": Layout(NESTED, {"a": "A", "a:b": "k"}, series="a"),
}


@dataclass(frozen=True)
class Residual:
    values: dict[str, float] = field(default_factory=dict)
    variance: str | list[str] | None = None
    factor: Callable = lambda data, mean: 1.0  # of the standard deviation, besides sigma
    correlation: str = ""  # with {} for the layout's `group=`; or with group=part, for short series
    between: Callable | None = None  # the correlation of two different rows of a series
    sigma: float = 0.3
    is_sigma_held: bool = False


def power(mean, exponent):
    """|mean|^exponent, written so that a complex step can pass."""
    return (mean * mean) ** (exponent / 2)


def by_stratum(data, first, second):
    return np.where(data.s == "p", first, second)


def arma(phi, theta):
    """The correlation at each lag, from the process's response to one shock."""
    response = signal.lfilter([1, *theta], [1, *-np.array(phi)], np.arange(600) == 0)
    return np.correlate(response, response, "full")[599:] / (response @ response)


ARMA = {"p": arma([0.5, -0.3], [0.4]), "q": arma([-0.2, 0.4], [-0.3])}
MOVING_AVERAGE = arma([], [0.5, -0.2])
VISITS = {(1, 2): 0.4, (1, 3): -0.2, (1, 5): 0.1, (2, 3): 0.3, (2, 5): -0.1, (3, 5): 0.25}
NEIGHBOURS = {pair: VISITS[pair] for pair in [(1, 2), (2, 3), (3, 5)]}


def _of_visits(table):
    values = {f"correlation.rho({first},{second})": rho for (first, second), rho in table.items()}
    return {"values": values, "between": lambda i, j: table.get(tuple(sorted((i.visit, j.visit))), 0)}


def _stratified(prefix, **values):
    return {f"{prefix}.{name}[{s}]": pair[i] for name, pair in values.items() for i, s in enumerate("pq")}


RESIDUALS = {
    "constant": Residual(),
    "known variances": Residual({}, "fixed(x)", lambda d, m: np.sqrt(d.x.to_numpy()), is_sigma_held=True),
    "power": Residual({"variance.power": 0.6}, "power()", lambda d, m: power(m, 0.6), sigma=0.2),
    "const_power by stratum": Residual(
        _stratified("variance", const=(0.5, 0.2), power=(0.4, 0.7)),
        "const_power(by=s)",
        lambda d, m: by_stratum(d, 0.5, 0.2) + power(m, by_stratum(d, 0.4, 0.7)),
        sigma=0.15,
    ),
    "const_prop": Residual(
        {"variance.const": 0.2, "variance.prop": 0.08},
        "const_prop()",
        lambda d, m: np.sqrt(0.2**2 + (0.08 * m) ** 2),
        sigma=1,
    ),
    "product": Residual(
        {
            "variance.exponent": 0.1,
            "variance.ratio[q]": 1.4,
            "variance.power": -0.3,
            "variance2.exponent": 0.2,
        },
        ["exponential()", "by(s)", "power(x)", "exponential(w)"],
        lambda d, m: np.exp(0.1 * m) * np.array(by_stratum(d, 1, 1.4) * d.x**-0.3 * np.exp(0.2 * d.w)),
    ),
    "ar1 with gaps": Residual(
        {"correlation.phi": -0.5}, correlation="ar1(t{})", between=lambda i, j: (-0.5) ** abs(i.t - j.t)
    ),
    "car1 by stratum and power": Residual(
        {"variance.power": 0.5, **_stratified("correlation", phi=(0.3, 0.6))},
        "power()",
        lambda d, m: power(m, 0.5),
        "car1(clock, by=s{})",
        lambda i, j: {"p": 0.3, "q": 0.6}[i.s] ** abs(i.clock - j.clock),
    ),
    "arma by stratum": Residual(
        _stratified("correlation", phi1=(0.5, -0.2), phi2=(-0.3, 0.4), theta1=(0.4, -0.3)),
        correlation="arma(t, p=2, q=1, by=s{})",
        between=lambda i, j: ARMA[i.s][abs(i.t - j.t)],
    ),
    "moving average by place": Residual(
        {"correlation.theta1": 0.5, "correlation.theta2": -0.2},
        correlation="arma(p=0, q=2{})",
        between=lambda i, j: MOVING_AVERAGE[abs(i.place - j.place)],
        is_sigma_held=True,
    ),
    "exchangeable and power": Residual(
        {"variance.power": 0.5, "correlation.rho": 0.3},
        "power()",
        lambda d, m: power(m, 0.5),
        "exchangeable(t{})",
        lambda i, j: 0.3,
    ),
    "toeplitz": Residual(
        {"correlation.rho1": 0.3, "correlation.rho2": -0.15},
        correlation="toeplitz(t, order=2{})",
        between=lambda i, j: {1: 0.3, 2: -0.15}.get(abs(i.t - j.t), 0),
    ),
    "banded": Residual(correlation="banded(visit, order=1, group=part)", **_of_visits(NEIGHBOURS)),
    "unstructured": Residual(correlation="unstructured(visit, group=part)", **_of_visits(VISITS)),
}


def _doses(data, a, k):
    """Each row adds to what is left of the one before it in time, at the present row's rate."""
    amounts, last = {}, {}
    for row in np.argsort(data.t.to_numpy(), kind="stable"):
        amount, time = last.get(data.a.iloc[row], (0, 0))
        amounts[row] = data.x.iloc[row] * a[..., row] + amount * np.exp(
            -np.exp(k[..., row]) * (data.t.iloc[row] - time)
        )
        last[data.a.iloc[row]] = amounts[row], data.t.iloc[row]
    return np.stack([amounts[row] for row in range(len(data))], axis=-1)


MEANS = {
    "linear": ({"formula": "y ~ A + k * x"}, lambda d, a, k: a + k * d.x.to_numpy()),
    "decay": (
        {"formula": "y ~ A * exp(-exp(k) * x)"},
        lambda d, a, k: a * np.exp(-np.exp(k) * d.x.to_numpy()),
    ),
    "doses": (
        {"formula": "y ~ C", "define": {"C": "x * A + lag(C) * exp(-exp(k) * diff(t))"}, "order": "t|a"},
        _doses,
    ),
}


class Cell:
    def __init__(self, layout, residual, mean):
        self.layout, self.residual = LAYOUTS[layout], RESIDUALS[residual]
        self._text, self._mean = MEANS[mean]
        self.data = self._simulate(np.random.default_rng(1))

    @property
    def has_series_through_groups(self):
        is_wide = self.layout.series and "{}" in self.residual.correlation
        return len(self.layout.effects) > 1 and bool(is_wide or "order" in self._text)

    @property
    def model(self):
        params = {"A": "1 + w", "k": "1"}
        for tag, (grouping, names) in zip("pqr", self.layout.effects.items(), strict=False):
            for name in names.split():
                params[name] += f" + (1|{tag}|{grouping})"
        correlation = self.residual.correlation.format(self.layout.series and f", group={self.layout.series}")
        return nb.Model(
            **self._text,
            params=params,
            variance=self.residual.variance,
            correlation=correlation or None,
            sigma=self.residual.sigma if self.residual.is_sigma_held else None,
        )

    @property
    def at(self):
        values = COEFFICIENTS | self.residual.values | {"sigma": self.residual.sigma}
        for grouping, names in self.layout.effects.items():
            values |= {f"sd({grouping}:{name})": SDS[name] for name in names.split()}
            values |= {f"cor({grouping}:A,k)": CORRELATION} if " " in names else {}
        return values

    def clusters(self):
        """The dense model of each independent set of rows."""
        if self.layout.is_crossed:
            return [self.dense(self.data)]
        return [self.dense(rows) for _, rows in self.data.groupby("a")]

    def dense(self, data):
        loadings = {name: np.zeros((0, len(data))) for name in SDS}
        for grouping, names in reversed(self.layout.effects.items()):
            sds = np.array([SDS[name] for name in names.split()])
            root = np.linalg.cholesky(np.outer(sds, sds) * np.where(np.eye(len(sds)), 1, CORRELATION))
            members = pd.get_dummies(data.groupby(grouping.split(":")).ngroup()).to_numpy(float).T
            rows = dict(zip(names.split(), root, strict=True))
            for name, earlier in loadings.items():
                loadings[name] = np.vstack([earlier, np.kron(members, rows.get(name, 0 * sds)[:, None])])
        observed = data.y.notna().to_numpy()
        seen, w = data[observed], data.w.to_numpy()

        def mean(beta, u):
            a = beta[..., :1] + beta[..., 1:2] * w + u @ loadings["A"]
            return self._mean(data, a, beta[..., 2:] + u @ loadings["k"])[..., observed]

        return Dense(
            y=seen.y.to_numpy(),
            mean=mean,
            sd=lambda at: self.residual.sigma * self.residual.factor(seen, at),
            correlation=self._correlation(seen),
            beta=np.array(list(COEFFICIENTS.values())),
            effects=len(loadings["A"]),
        )

    def _correlation(self, data):
        if not self.residual.correlation:
            return np.eye(len(data))
        factors = sorted({name for grouping in self.layout.effects for name in grouping.split(":")})
        if "part" in self.residual.correlation:
            series = data.groupby([*factors, "part"])
        else:
            series = data.groupby(self.layout.series or factors)
        place = series.t.rank().astype(int) if "order" in self._text else series.cumcount()
        rows = list(data.assign(series=series.ngroup(), place=place).itertuples())
        return np.array(
            [[1 if i is j else i.series == j.series and self.residual.between(i, j) for j in rows] for i in rows],
            dtype=float,
        )

    def _simulate(self, rng):
        labels = [(a, b, c, row) for a, b, c, count in self.layout.cells for row in range(count)]
        data = pd.DataFrame(labels, columns=["a", "b", "c", "row"])
        data["x"], data["w"] = rng.uniform(0.4, 2, len(data)), rng.uniform(-1, 1, len(data))
        data["s"] = np.where(data.a % 2, "p", "q")
        data["t"] = pd.Series(rng.choice([1, 1, 2, 3], len(data))).groupby(data.a).cumsum()
        data["clock"] = data.t + rng.uniform(0, 0.5, len(data))
        # Parts are numbered afresh in each group, unless there are no groups to read them within.
        has_inner = len(self.layout.effects) > 1
        data["part"] = (data.row if has_inner else data.groupby("a").cumcount()) // 3
        data["part"] += 0 if self.layout.effects else 10 * data.a
        parts = data.groupby(["a", "b", "c", "part"] if has_inner else ["a", "part"])
        data["visit"] = np.array([1, 2, 3, 5])[(parts.cumcount() + parts.ngroup()) % 4]
        data = data.iloc[rng.permutation(len(data))].assign(y=0.0)
        if "order" in self._text:
            data.loc[(data.row == 1) & (data.a == 0), "y"] = np.nan  # a dose without a response
        dense = self.dense(data)
        mean = dense.mean(dense.beta, rng.standard_normal(dense.effects))
        noise = np.linalg.cholesky(dense.correlation) @ rng.standard_normal(len(mean))
        data.loc[data.y.notna(), "y"] = mean + dense.sd(mean) * noise
        return data
