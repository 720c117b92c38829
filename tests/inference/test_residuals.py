"""Reference values are from R: resid(), intervals() and ACF() of nlme, the last on the bundled file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nlmebayes as nb


@pytest.fixture(scope="module")
def ovary():
    model = nb.Model("follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (1|Mare)", correlation="ar1()")
    return nb.fit(model, nb.datasets.load("ovary"), "lme", reml=True)


def test_pearson_residuals_are_those_of_nlme(theoph):
    expected = [1.04335, -1.14513, -0.151031, 1.71261, -0.964381, -1.23095]
    expected += [-0.215009, 0.352779, 1.15568, 1.79995, 2.32863]
    # nlme stops with lKe 3e-5 short of the fixed point, which shows in the fourth decimal.
    assert_allclose(theoph.residuals("pearson")[:11], expected, atol=2e-4)
    assert_allclose(theoph.residuals(level=0), theoph.data["conc"] - theoph.predict(level=0))


def test_normalized_residuals_and_phi_are_those_of_nlme(ovary):
    assert_allclose(ovary.residuals("normalized")[:5], [0.86729, -1.0145, 1.5337, -0.214598, -0.526807], atol=1e-4)
    assert_allclose(ovary.residuals("normalised"), ovary.residuals("normalized"))
    assert_allclose(ovary.intervals().loc["correlation.phi"], [0.607442, 0.48792, 0.704606], atol=5e-4)


def test_the_autocorrelation_is_that_of_nlme(ovary):
    table = ovary.autocorrelation("pearson", lags=3)
    assert table["pairs"].tolist() == [308, 297, 286, 275]
    assert_allclose(table["autocorrelation"], [1, 0.5295515, 0.3646952, 0.2314488], atol=1e-4)
    normalized = ovary.autocorrelation(lags=3)["autocorrelation"]
    assert_allclose(normalized, [1, -0.11450874, 0.0451315, -0.03828225], atol=1e-4)


def test_predictions_need_nothing_of_the_correlation(ovary):
    table = ovary.predict(pd.DataFrame({"Time": [0.25, 0.25]}), 0, interval="prediction")
    reach = 1.96 * np.hypot(ovary.sigma, ovary.sd.iloc[0])
    assert_allclose(table["estimate"], ovary.fixed.iloc[:2].sum())
    assert (table["upper"] - table["lower"]).between(1.95 * reach, 2.3 * reach).all()


def test_binomial_residuals(fitted):
    fit = fitted("cbpp")
    y, n, p = fit.data["incidence"], fit.data["size"], fit.predict(scale="probability")
    assert_allclose(fit.residuals("pearson"), (y - n * p) / np.sqrt(n * p * (1 - p)))


def test_quantile_residuals_are_standard_normal_if_the_model_holds(simulated):
    fit = simulated[0]
    found = fit.residuals("quantile")
    assert stats.kstest(found, "norm").pvalue > 0.01
    assert found.std() == pytest.approx(1, abs=0.07)
    assert fit.residuals("pearson").std() < 0.9  # which the modes' shrinkage spoils
    assert fit.autocorrelation("quantile", lags=1).iloc[1, 0] == pytest.approx(0, abs=0.07)
    assert found.equals(fit.residuals("quantile"))


def test_quantile_residuals_of_counts_lie_within_each_counts_step(fitted):
    fit = fitted("cbpp")
    y, n, eta = fit.data["incidence"], fit.data["size"], fit.predict(level=0, scale="link")
    effects = fit.sd.iloc[0] * stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    steps = [stats.binom.cdf(y - k, n, 1 / (1 + np.exp(-eta.to_numpy() - effects))).mean(axis=0) for k in (1, 0)]
    places = (stats.norm.cdf(fit.residuals("quantile", 0, draws=4000)) - steps[0]) / (steps[1] - steps[0])
    slack = 0.03 / (steps[1] - steps[0])  # four Monte Carlo errors
    assert ((places > -slack) & (places < 1 + slack)).all()
    assert stats.kstest(places, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_a_censored_row_has_only_a_quantile_residual():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 2, 400)
    y = rng.normal(x, 1)
    data = pd.DataFrame({"x": x, "y": np.clip(y, 0.5, 2), "c": 1 * (y > 2) - (y < 0.5)})
    fit = nb.fit(nb.Model("y | cens(c) ~ x"), data)
    assert fit.residuals().isna().equals(data["c"] != 0)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01
    assert_allclose(fit.predict(data[["x"]]), fit.fixed["Intercept"] + fit.fixed["x"] * x)
    labels = [text.get_text() for text in fit.plot().legends[0].texts]
    assert labels == ["population", "observed", "below this", "above this"]


def test_an_unknown_kind(theoph):
    with pytest.raises(nb.ModelError, match="'response', 'pearson', 'normalized', 'quantile'"):
        theoph.residuals("deviance")
