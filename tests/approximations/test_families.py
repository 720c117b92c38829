"""Each family and link against SciPy's densities and a brute-force integral, under a nonlinear predictor."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import nlmebayes as nb

GROUPS, ROWS = 72, 8
TRUTH = {"a": 0.2, "b": -0.3, "sd(g:b)": 0.4}
PARAMS = {"a": "1 + offset(known)", "b": "1 + (1|g)"}


class Family(NamedTuple):
    left: str
    arguments: dict
    values: dict
    distribution: Callable  # of the predictor and the data


def cloglog(eta):
    return -np.expm1(-np.exp(eta))


FAMILIES = {
    "bernoulli": Family("y", {"family": "bernoulli"}, {}, lambda eta, d: stats.bernoulli(special.expit(eta))),
    "binomial": Family(
        "y | trials(n)", {"family": "binomial"}, {}, lambda eta, d: stats.binom(d["n"], special.expit(eta))
    ),
    "probit": Family(
        "y | trials(n)",
        {"family": "binomial", "link": "probit"},
        {},
        lambda eta, d: stats.binom(d["n"], special.ndtr(eta)),
    ),
    "cloglog": Family(
        "y", {"family": "bernoulli", "link": "cloglog"}, {}, lambda eta, d: stats.bernoulli(cloglog(eta))
    ),
    "poisson": Family("y", {"family": "poisson"}, {}, lambda eta, d: stats.poisson(np.exp(eta))),
    "negative_binomial": Family(
        "y",
        {"family": "negative_binomial"},
        {"shape": 3},
        lambda eta, d: stats.nbinom(3, 3 / (3 + np.exp(eta))),
    ),
    "student": Family(
        "y",
        {"family": "student", "variance": "exponential()"},
        {"sigma": 0.6, "nu": 4, "variance.exponent": 0.2},
        lambda eta, d: stats.t(4, eta, 0.6 * np.exp(0.2 * eta)),
    ),
    "censored": Family(
        "y | cens(side)",
        {"variance": "exponential()"},
        {"sigma": 0.6, "variance.exponent": 0.2},
        lambda eta, d: stats.norm(eta, 0.6 * np.exp(0.2 * eta)),
    ),
}


def tiers(cells, default):
    return [pytest.param(*cell, marks=() if default(*cell) else pytest.mark.slow) for cell in cells]


def predictor(data, u):
    return 0.2 + data["known"] + np.exp(-0.3 + 0.4 * u) * data["x"]


@functools.cache
def case(name):
    family, rng, count = FAMILIES[name], np.random.default_rng(4), GROUPS * ROWS
    data = pd.DataFrame({"g": np.arange(count) // ROWS, "x": rng.uniform(-1.5, 1.5, count), "side": 0})
    data = data.assign(known=rng.normal(0, 0.2, count), n=rng.integers(0, 6, count))
    data["y"] = family.distribution(predictor(data, rng.normal(size=GROUPS)[data.g]), data).rvs(random_state=rng)
    if name == "censored":
        data = data.assign(side=np.select([data.y < -0.5, data.y > 1.5], [-1, 1]), y=data.y.clip(-0.5, 1.5))
    model = nb.Model(f"{family.left} ~ a + exp(b) * x", PARAMS, **family.arguments)
    return model, data, TRUTH | family.values


def columns(data):
    return {name: column.to_numpy().reshape(-1, ROWS) for name, column in data.items()}


def log_rows(name, eta, data):
    distribution, y = FAMILIES[name].distribution(eta, data), data["y"]
    if hasattr(distribution.dist, "pmf"):
        return distribution.logpmf(y)
    if name == "student":
        return distribution.logpdf(y)
    beyond = [distribution.logcdf(y), distribution.logsf(y)]
    return np.select([data["side"] < 0, data["side"] > 0], beyond, distribution.logpdf(y))


@functools.cache
def integrals(name):
    """By the trapezoid rule, for each group."""
    data, (u, step) = columns(case(name)[1]), np.linspace(-7, 7, 201, retstep=True)
    conditional = log_rows(name, predictor(data, u[:, None, None]), data).sum(-1)
    return special.logsumexp(conditional + stats.norm.logpdf(u)[:, None], axis=0) + np.log(step)


TOLERANCES = {"gq(nodes=400)": 1e-6, "agq(nodes=150)": 1e-6, "importance(draws=65536)": 1e-3}
DEFAULT = [("negative_binomial", "agq(nodes=150)"), *((name, "gq(nodes=400)") for name in FAMILIES)]


@pytest.mark.parametrize(
    ("name", "method"),
    tiers([(f, m) for f in FAMILIES for m in TOLERANCES], lambda *cell: cell in DEFAULT),
)
def test_the_integral_is_reached(name, method):
    model, data, truth = case(name)
    found = nb.loglik(model, data, method, at=truth, by_group=True).to_numpy()
    assert found == pytest.approx(integrals(name), abs=TOLERANCES[method])


def information(name, eta, data):
    """The expected square of each row's score, by summing over the responses that it could have."""
    is_continuous = name == "student"
    points = (np.arange(4000) + 0.5)[:, None] / 4000
    y = FAMILIES[name].distribution(eta, data).ppf(points) if is_continuous else np.arange(400)[:, None]
    here, above = (log_rows(name, eta + step, data | {"y": y}) for step in (-1e-6, 1e-6))
    with np.errstate(invalid="ignore"):
        return np.nansum(((above - here) / 2e-6) ** 2 * (1 / 4000 if is_continuous else np.exp(here)), axis=0)


@pytest.mark.parametrize(
    "name", tiers([(f,) for f in FAMILIES if f != "censored"], lambda name: name == "negative_binomial")
)
def test_one_node_takes_the_expected_information(name):
    model, data, truth = case(name)
    rows = {key: values[0] for key, values in columns(data).items()}
    best = optimize.minimize_scalar(lambda u: u * u / 2 - log_rows(name, predictor(rows, u), rows).sum())
    slopes = 0.4 * np.exp(-0.3 + 0.4 * best.x) * rows["x"]
    curvature = 1 + information(name, predictor(rows, best.x), rows) @ slopes**2
    found = nb.loglik(model, data, "agq", nodes=1, at=truth, by_group=True).iloc[0]
    assert found == pytest.approx(-best.fun - np.log(curvature) / 2, abs=2e-5)


@pytest.mark.parametrize("name", tiers([(f,) for f in FAMILIES], lambda name: name == "negative_binomial"))
def test_a_fit_recovers_what_was_simulated(name):
    model, data, truth = case(name)
    scores = []
    for seed in range(8):
        simulated = nb.simulate(model, data, at=truth, seed=seed)
        fit = nb.fit(model, simulated, "agq", nodes=9, start={"a": 0, "b": 0})
        assert fit.converged, fit.messages
        scores.append((fit.estimates - pd.Series(truth)) / fit.std_errors)
    assert (pd.DataFrame(scores).mean().abs() < 3.5 / np.sqrt(8)).all()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("bernoulli", 2, "must be 0 or 1"),
        ("binomial", 7, "cannot exceed the number of trials"),
        ("poisson", -1, "must be a count"),
        ("negative_binomial", 0.5, "must be a count"),
    ],
)
def test_a_response_outside_the_support_is_named(name, value, message):
    model, data, _ = case(name)
    with pytest.raises(nb.DataError, match=rf"outside the support.* row 11\b.*{message}"):
        nb.fit(model, data.assign(y=np.where(data.index == 11, value, data.y)))


@pytest.mark.parametrize(("name", "column"), [("binomial", "n"), ("censored", "side")])
def test_bad_trials_and_censoring_are_named(name, column):
    model, data, _ = case(name)
    with pytest.raises(nb.DataError, match=rf"{column} is not .* row 11\b"):
        nb.fit(model, data.assign(**{column: np.where(data.index == 11, 1.5, data[column])}))


@pytest.mark.parametrize(
    ("name", "method"),
    [*((f, m) for f in FAMILIES for m in ("lme", "fo")), ("student", "pql"), ("censored", "pql")],
)
def test_linearising_methods_refuse_other_responses(name, method):
    model, data, _ = case(name)
    with pytest.raises(nb.ModelError, match=r"Use .*laplace, agq or nuts"):
        nb.fit(model, data, method)
