"""A change of units, of row order or of labels gives the equivalent fit."""

import numpy as np
import pandas as pd
import pytest

import nlmebayes as nb
from tests.estimation.sameness import METHODS, assert_same


@pytest.mark.parametrize("method", METHODS)
def test_a_response_in_millionths(example, fitted, method):
    model, data = example("orange")
    fit = nb.fit(model, data.assign(circumference=data.circumference * 1e6), method, start={"Asym": 2e8})
    assert_same(fit, fitted("orange", method), loglik=-483.543, scale=np.array([1e6, 1, 1, 1e6, 1e6]))


@pytest.mark.parametrize("method", METHODS)
def test_a_tiny_sigma_is_not_taken_for_zero(example, fitted, method):
    model, data = example("theoph")
    fit = nb.fit(model, data.assign(conc=data.conc * 1e-6), method, start={"lCl": -3 + 13.8155})
    scale, shift = np.array([1, 1, 1, 1, 1, 1e-6]), np.array([0, 0, 13.8155, 0, 0, 0])
    assert_same(fit, fitted("theoph", method), loglik=1823.647, scale=scale, shift=shift)


@pytest.mark.parametrize("method", METHODS)
def test_time_in_seconds(example, fitted, method):
    model, data = example("theoph")
    start = {name: value - 8.1887 for name, value in model.start.items()}
    fit = nb.fit(model, data.assign(Time=data.Time * 3600), method, start=start)
    assert_same(fit, fitted("theoph", method), shift=-8.1887 * np.array([1, 1, 1, 0, 0, 0]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("origin", [2000, 1e5])
def test_a_covariate_like_a_calendar_year(example, fitted, method, origin):
    model, data = example("sleepstudy")
    fit, baseline = nb.fit(model, data.assign(Days=data.Days + origin), method), fitted("sleepstudy", method)
    assert fit.converged and not fit.singular
    assert fit.loglik == pytest.approx(-875.970, abs=1e-3)
    for name in ("Days", "sd(Subject:Days)", "sigma"):
        assert fit.estimates[name] == pytest.approx(baseline.estimates[name], abs=0.01 * fit.std_errors[name])
        assert fit.std_errors[name] == pytest.approx(baseline.std_errors[name], rel=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_any_units_without_starting_values(example, fitted, method, seed):
    size, time = 10 ** np.random.default_rng(seed).uniform(-6, 6, 2)
    model, data = example("orange")
    data = data.assign(circumference=data.circumference * size, age=data.age * time)
    scale = np.array([size, time, time, size, size])
    fit = nb.fit(model.update(start=None), data, method)
    assert_same(fit, fitted("orange", method), loglik=-35 * np.log(size), scale=scale)


@pytest.mark.parametrize("seed", range(6))
def test_any_units_in_a_linear_model(example, fitted, seed):
    size, time = 10 ** np.random.default_rng(seed).uniform(-9, 9, 2)
    model, data = example("sleepstudy")
    fit = nb.fit(model, data.assign(Reaction=data.Reaction * size, Days=data.Days * time))
    scale = size * np.array([1, 1 / time, 1, 1 / time, 1 / size, 1])
    assert_same(fit, fitted("sleepstudy"), loglik=-180 * np.log(size), scale=scale)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variance", ["const_power()", "const_prop()", "exponential()"])
@pytest.mark.slow
def test_any_units_with_a_variance_function(example, variance, method):
    model, data = example("orange")
    model = model.update(variance=variance)
    baseline = nb.fit(model, data, method)
    for size in (1e-6, 1e6):
        scaled = data.assign(circumference=data.circumference * size)
        fit = nb.fit(model, scaled, method, start={"Asym": 200 * size})
        assert fit.converged, fit.messages
        assert fit.loglik == pytest.approx(baseline.loglik - 35 * np.log(size), abs=1e-3)
        assert fit.fixed["xmid"] == pytest.approx(baseline.fixed["xmid"], abs=0.01 * fit.se["xmid"])


def shuffled(data, groups, seed):
    """With other labels that sort in another order, and an index that repeats itself."""
    rng = np.random.default_rng(seed)
    data = data.iloc[rng.permutation(len(data))].set_axis(np.arange(len(data)) % 7)
    for name in groups:
        codes, levels = pd.factorize(data[name])
        data[name] = rng.permutation(1000)[: len(levels)][codes]
    return data


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "groups", "method"),
    [
        *[("theoph", ["Subject"], method) for method in METHODS],
        *[("orange", ["Tree"], method) for method in METHODS],
        *[("sleepstudy", ["Subject"], method) for method in METHODS],
        ("pastes", ["batch", "cask"], "laplace"),
        ("penicillin", ["plate", "sample"], "laplace"),
        ("phenobarb", ["Subject"], "laplace"),
        ("cbpp", ["herd"], "laplace"),
        ("cbpp", ["herd"], "importance"),
    ],
)
def test_row_order_and_labels_change_nothing(example, fitted, name, groups, method, seed):
    model, data = example(name)
    data = shuffled(data, groups, seed)
    untouched = data.copy()
    fit, baseline = nb.fit(model, data, method, seed=1), fitted(name, method)
    assert_same(fit, baseline)
    assert fit.loglik == pytest.approx(baseline.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(data, untouched)


def test_simulated_rows_come_back_in_the_order_given(example):
    model, data = example("sleepstudy")
    data = shuffled(data, [], seed=0)
    at = {"Intercept": 250, "Days": 10, "sd(Subject:Intercept)": 0, "sd(Subject:Days)": 0, "sigma": 1e-9}
    simulated = nb.simulate(model, data, at=at | {"cor(Subject:Intercept,Days)": 0}, seed=1)
    assert simulated.index.equals(data.index)
    assert simulated.Reaction.to_numpy() == pytest.approx(250 + 10 * data.Days.to_numpy())
