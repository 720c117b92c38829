"""Means with zeros, undefined branches, lags and offsets, and means written in JAX."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import nlmebayes as nb
from tests.estimation.sameness import METHODS, assert_same, methods

HILL = ["Asym * age^h / (K^h + age^h)", "Asym / (1 + (K / age)^h)", "Asym * expit(h * (log(age) - log(K)))"]


@pytest.mark.parametrize(
    ("mean", "method"),
    [
        (HILL[0], "laplace"),
        *(pytest.param(*pair, marks=pytest.mark.slow) for pair in zip(HILL, METHODS[::-1], strict=True)),
    ],
)
def test_a_power_of_zero_has_finite_derivatives(example, mean, method):
    data = example("orange")[1]
    planted = pd.concat([data, data.drop_duplicates("Tree").assign(age=0, circumference=5)])
    model = nb.Model(f"circumference ~ {mean}", {"Asym": "1 + (1|Tree)", "h": "1", "K": "1"}, fix={"Asym": 300})
    start = {"h": 1.5, "K": 1000}  # the trees never level off, so a free Asym trades against K without end
    nearly = nb.fit(model, planted.assign(age=planted.age + 1e-12), method, start=start)
    fit = nb.fit(model, planted, method, start=start)
    assert np.isfinite(fit.se).all()
    assert_same(fit, nearly)


@pytest.mark.parametrize("method", methods("laplace"))
def test_a_branch_not_taken_reaches_no_derivative(example, fitted, method):
    model, data = example("theoph")
    guarded = f"conc ~ where(Time > 0, ({model.formula.split('~')[1]}) * Time / Time, 0)"
    assert_same(nb.fit(model.update(formula=guarded), data, method), fitted("theoph", method))


def test_a_mean_in_jax_gives_the_formulas_fit(example, fitted):
    def logistic(age, Asym, xmid, scal):
        return Asym / (1 + jnp.exp((xmid - age) / scal))

    model, data = example("orange")
    assert_same(nb.fit(model.update(formula="circumference", mean=logistic), data), fitted("orange"))


def test_a_mean_in_jax_is_compiled_again_when_what_it_reads_changes():
    data, slope = pd.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 3, 7]}), [1.0]
    model = nb.Model("y", {"a": "1"}, mean=lambda x, a: a + slope[0] * x)
    for slope[0] in (1.0, 2.0):
        expected = stats.norm.logpdf(data.y, 0.5 + slope[0] * data.x).sum()
        assert nb.loglik(model, data, at={"a": 0.5, "sigma": 1}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda x, a: a if x[0] > 0 else -a, "jnp.where in place of `if`"),
        (lambda x, a: np.exp(a * x), "Write it with jax.numpy"),
        (lambda x, a: jnp.outer(a, x), "one number for each row"),
    ],
)
def test_a_mean_that_jax_cannot_use_is_refused(mean, message):
    with pytest.raises(nb.ModelError, match=message):
        nb.fit(nb.Model("y", {"a": "1"}, mean=mean), pd.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 3, 7]}))


def test_an_offset_has_a_coefficient_of_one(example, fitted):
    data = example("sleepstudy")[1].assign(known=np.random.default_rng(0).normal(0, 50, 180))
    model = nb.Model("Reaction ~ Days + offset(known) + (Days|Subject)")
    loglik = nb.loglik(model, data.assign(Reaction=data.Reaction + data.known), at=fitted("sleepstudy"))
    assert loglik == pytest.approx(fitted("sleepstudy").loglik, abs=1e-8)


def test_a_recursion_with_an_initial_value_ties_and_an_undefined_branch():
    """A steady state replaces the history where a dosing interval is given, and is 1/0 where none is."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(list("abcd"), 9), "t": np.tile([0, 1, 1, 2, 4, 4, 7, 8, 11], 4)})
    data = data.assign(dose=rng.choice([0, 0, 2.0], 36), w=rng.normal(size=36), every=np.tile([0] * 6 + [3, 0, 0], 4))
    data = data.sort_values("t", ascending=False, kind="stable", ignore_index=True)

    def mean(base, rate, slope):
        means = np.zeros(len(data))
        for _, rows in data.sort_values("t", kind="stable").groupby("id"):
            amount, time = base, rows.t.iloc[0]
            for row in rows.itertuples():
                k = np.exp(rate + slope * row.w)
                if row.every:
                    amount = row.dose / (1 - np.exp(-k * row.every))
                else:
                    amount = row.dose + amount * np.exp(-k * (row.t - time))
                means[row.Index], time = amount, row.t
        return means

    data["y"] = (mean(3, -1, 0.4) + 0.1 * rng.normal(size=36)) * np.where(data.t == 2, np.nan, 1)
    step = "where(every > 0, dose / (1 - exp(-k * every)), dose + lag(C, base) * exp(-k * diff(t)))"
    model = nb.Model("y ~ C", {"base": "1", "lk": "1 + w"}, define={"k": "exp(lk)", "C": step}, order="t|id")
    fit = nb.fit(model, data, start={"base": 2, "lk": -0.5})
    best = optimize.least_squares(lambda at: (data.y - mean(*at)).dropna(), [3, -1, 0.4], xtol=1e-12)
    assert fit.converged
    assert fit.fixed.to_numpy() == pytest.approx(best.x, abs=1e-5)
    assert fit.sigma == pytest.approx(np.sqrt(np.mean(best.fun**2)), rel=1e-5)


@pytest.mark.parametrize("mean", [lambda age, a: a * (age - age.mean()), lambda age, a: a * age.cumsum()])
def test_a_mean_function_that_mixes_rows_is_refused(example, mean):
    with pytest.raises(nb.ModelError, match="must work row by row"):
        nb.fit(nb.Model("circumference", {"a": "1"}, mean=mean), example("orange")[1])
