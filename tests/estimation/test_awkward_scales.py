"""Fits whose parameters are on awkward scales or ridges agree with the same fits on easy ones."""

import numpy as np
import pandas as pd
import pytest

import nlmebayes as nb

GROWTH = "distance ~ Sex * age"
# Serum tetracycline in five subjects, under two formulations (Hand and Crowder 1996), as in nlme's Tetracycline1.
TETRACYCLINE = """
    1.08 1.99 1.46 1.21 1.48 2.5 2.62 1.95
    1.19 2.1 1.21 0.96 0.62 0.88 0.68 0.48
    1.22 1.91 1.36 0.9 0.65 1.52 1.32 0.95
    0.6 1.1 1.03 0.61 0.32 2.12 1.48 1.09
    0.55 1 0.82 0.52 1.48 0.9 0.75 0.44
"""


@pytest.fixture
def children(example):
    return example("orthodont")[1].assign(visit=lambda frame: (frame.age - 8) // 2)


def test_an_autoregression_is_found_however_far_apart_the_visits_are(children):
    model = nb.Model(GROWTH, correlation="ar1(day, group=Subject)")
    near, far = (nb.fit(model, children.assign(day=gap * children.visit)) for gap in (1, 28))
    assert far.converged and far.loglik == pytest.approx(near.loglik, abs=1e-6)
    assert far.estimates["correlation.phi"] ** 28 == pytest.approx(near.estimates["correlation.phi"], abs=1e-4)


def test_a_profile_of_phi_follows_the_unit_of_time(children):
    model = nb.Model(GROWTH, correlation="car1(t, group=Subject)")
    plain, tiny = (
        nb.fit(model, children.assign(t=children.visit / per)).intervals("profile", parameters="correlation.phi")
        for per in (1, 100)
    )
    assert tiny.to_numpy() ** 0.01 == pytest.approx(plain.to_numpy(), abs=1e-3)


def test_prediction_intervals_do_not_follow_the_unit_of_a_variance_covariate(children):
    model = nb.Model(GROWTH, variance="power(v)")
    near_one, large = (
        nb.fit(model, data := children.assign(v=children.age * unit)).predict(data[:4], interval="prediction")
        for unit in (0.1, 1000)
    )
    assert large.to_numpy() == pytest.approx(near_one.to_numpy(), abs=0.4)


@pytest.mark.slow
def test_a_stratums_exponent_has_the_standard_error_that_its_profile_implies(children):
    model, name = nb.Model(GROWTH, variance="exponential(year, by=Sex)"), "variance.exponent[Male]"
    data = children.assign(year=children.age + 2000)
    fit = nb.fit(model, data)
    held = nb.fit(model.update(fix={name: fit.estimates[name] + fit.std_errors[name]}), data, start=fit)
    assert fit.converged and held.converged and fit.loglik - held.loglik == pytest.approx(0.5, abs=0.05)


def test_each_stratums_exchangeable_correlation_has_its_own_lower_limit():
    rng = np.random.default_rng(0)
    pairs = rng.multivariate_normal([0, 0], [[1, -0.8], [-0.8, 1]], 60)
    ids = np.concatenate([np.repeat(range(60), 2), np.repeat(range(60, 70), 6)])
    data = pd.DataFrame(
        {"id": ids, "kind": np.where(ids < 60, "pair", "litter"), "y": [*pairs.flat, *rng.normal(size=60)]}
    )
    fit = nb.fit(nb.Model("y ~ kind", variance="by(kind)", correlation="exchangeable(group=id, by=kind)"), data)
    centred = pairs - pairs.mean()
    assert fit.estimates["correlation.rho[pair]"] == pytest.approx(centred.prod(1).mean() / centred.var(), abs=1e-5)


@pytest.mark.slow
def test_held_correlations_that_rule_out_a_zero_need_no_start(children):
    model = nb.Model("distance ~ age + (visit + I(visit^2)|Subject)")
    names = [name for name in nb.fit(model, children).estimates.index if name.startswith("cor")]
    model = model.update(fix=dict.fromkeys(names[1:], -0.8))
    fit = nb.fit(model, children)
    assert fit.converged and fit.loglik == pytest.approx(
        nb.fit(model, children, start={names[0]: 0.6}).loglik, abs=1e-4
    )


@pytest.mark.slow
def test_lme_on_a_ridge_reports_a_point_that_has_its_loglik():
    """The two rates coincide, where a step that costs the linear model nothing ruins the true one."""
    conc = np.array(TETRACYCLINE.split(), dtype=float)
    data = pd.DataFrame({"Subject": np.repeat(range(5), 8), "Time": np.tile([1, 2, 3, 6], 10), "conc": conc})
    model = nb.Model("conc ~ SSfol(1, Time, lKe, lKa, lCl)", {"lKe": "1", "lKa": "1", "lCl": "1 + (1|Subject)"})
    fit = nb.fit(model, data, "lme")
    assert nb.loglik(model, data, "laplace", at=fit) == pytest.approx(fit.loglik, abs=0.01)


@pytest.mark.slow
def test_toeplitz_needs_no_start_beside_a_held_lag(children):
    model = nb.Model(GROWTH, correlation="toeplitz(visit, group=Subject)", fix={"correlation.rho1": 0.8})
    started = nb.fit(model, children, start={"correlation.rho2": 0.8, "correlation.rho3": 0.7})
    assert started.converged and nb.fit(model, children).loglik == pytest.approx(started.loglik, abs=1e-5)


def test_toeplitz_refuses_lags_that_cannot_occur(children):
    with pytest.raises(nb.DataError, match="its values are 2 apart"):
        nb.fit(nb.Model(GROWTH, correlation="toeplitz(age, group=Subject)"), children)


@pytest.mark.slow
def test_a_profile_of_sigma_crosses_many_powers_of_ten(children):
    model, data = nb.Model(GROWTH, variance="power(v)"), children.assign(v=1e12 * children.age)
    fit = nb.fit(model, data)
    for end in fit.intervals("profile", parameters="sigma").loc["sigma", ["lower", "upper"]]:
        power = fit.estimates["variance.power"] - np.log(end / fit.sigma) / np.log(1e13)
        held = nb.fit(model.update(sigma=end), data, start={"variance.power": power})
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=0.01)
