"""Singular fits, ridges, and models that the data cannot support."""

import numpy as np
import pandas as pd
import pytest

import nlmebayes as nb
from tests.estimation.sameness import METHODS, messages, methods, slow

INTERCEPTS = nb.Model("Reaction ~ Days + (1|Subject)")
ONE_WAY = nb.Model("y ~ 1 + (1|g)")


@pytest.fixture
def centred(example):
    data = example("sleepstudy")[1]
    return data.assign(Reaction=data.Reaction - data.groupby("Subject").Reaction.transform("mean"))


@pytest.mark.parametrize("method", methods("laplace"))
def test_a_variance_of_zero_leaves_least_squares(centred, method):
    fit = nb.fit(INTERCEPTS, centred, method)
    assert fit.converged and fit.singular and "boundary" in str(fit)
    assert fit.sd["Subject:Intercept"] == 0
    assert fit.loglik == pytest.approx(-863.436, abs=1e-3)
    design = np.column_stack([np.ones(180), centred.Days])
    assert fit.vcov.to_numpy() == pytest.approx(fit.sigma**2 * np.linalg.inv(design.T @ design), rel=1e-3)
    assert fit.std_errors["sigma"] == pytest.approx(fit.sigma / np.sqrt(2 * 180), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_correlation_of_minus_one(example, centred, method):
    fit = nb.fit(example("sleepstudy")[0], centred, method)
    assert fit.converged and fit.singular and "boundary" in str(fit)
    assert fit.estimates["cor(Subject:Intercept,Days)"] == -1
    assert fit.loglik == pytest.approx(-844.170, abs=1e-3)
    assert np.isfinite(fit.std_errors.drop("cor(Subject:Intercept,Days)")).all()


@pytest.mark.parametrize("method", methods("lme"))
def test_a_needless_random_effect_does_no_harm(example, fitted, method):
    model, data = example("theoph")
    fit = nb.fit(model.update(params={"lKe": "1 + (1|Subject)"}), data, method)
    assert fit.converged and fit.loglik > fitted("theoph", method).loglik - 1e-3
    if method == "lme":
        assert "sd(Subject:lKe) is 0" in messages(fit)


@pytest.mark.parametrize("reml", [False, True])
def test_one_way_fits_match_the_closed_form_on_both_sides_of_zero(reml):
    rng, groups, rows, at_zero = np.random.default_rng(0), 8, 4, 0
    for ratio in np.concatenate([rng.uniform(0, 2, 40), 1 + np.geomspace(1e-3, 1e8, 20), [0.99, 1]]):
        # The groups' means are set so that the mean squares have this ratio; below 1 the optimum is zero.
        noise, means = rng.standard_normal((groups, rows)), rng.standard_normal((groups, 1))
        noise, means = noise - noise.mean(1, keepdims=True), means - means.mean()
        within = (noise**2).sum() / (groups * (rows - 1))
        means *= np.sqrt(ratio * within * (groups - reml) / (rows * (means**2).sum()))
        data = pd.DataFrame({"y": (5 + means + noise).ravel(), "g": np.repeat(range(groups), rows)})
        fit = nb.fit(ONE_WAY, data, reml=reml)
        between = max(ratio - 1, 0) * within / rows
        sigma = np.sqrt(within if between else data.y.var(ddof=int(reml)))
        best = {"Intercept": 5, "sd(g:Intercept)": np.sqrt(between), "sigma": sigma}
        assert fit.converged, (ratio, fit.messages)
        assert fit.loglik == pytest.approx(nb.loglik(ONE_WAY, data, at=best, reml=reml), abs=1e-5), ratio
        if abs(ratio - 1) > 0.02:
            assert fit.singular == (ratio < 1)
            assert fit.estimates.to_dict() == pytest.approx(best, rel=1e-3)
        at_zero += fit.singular
    assert at_zero > 15


@pytest.mark.parametrize(
    ("structure", "errors"),
    [
        ({"correlation": "car1(x, group=g)"}, lambda noise, x: noise[:, 1:]),
        ({"variance": "const_prop(x)"}, lambda noise, x: noise[:, 1:]),
        ({"variance": "const_prop(x)"}, lambda noise, x: noise[:, 1:] * x),
        slow({"variance": "const_power(x)"}, lambda noise, x: noise[:, 1:] * x),
        slow({"correlation": "arma(x, p=0, q=1, group=g)"}, lambda noise, x: np.diff(noise)),
    ],
    ids=["no correlation", "no proportional part", "no constant part", "a plain power", "overdifferenced"],
)
def test_a_residual_parameter_at_its_limit_is_a_singular_fit(structure, errors):
    x, fits = np.arange(1.0, 7), {}
    for seed in range(10):
        y = x + errors(np.random.default_rng(seed).normal(size=(12, 7)), x)
        data = pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 12), "g": np.repeat(range(12), 6)})
        fits[seed] = nb.fit(nb.Model("y ~ x", **structure), data)
    assert {seed: fit.messages for seed, fit in fits.items() if not fit.converged} == {}
    assert all(np.isfinite(fit.se).all() for fit in fits.values())
    assert any(fit.singular for fit in fits.values())


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_zero_does_not_stay_there(example, fitted, method):
    start = fitted("sleepstudy").estimates.to_dict() | {"sd(Subject:Intercept)": 0, "sd(Subject:Days)": 0}
    assert nb.fit(*example("sleepstudy"), method, start=start).loglik == pytest.approx(-875.970, abs=1e-3)


@pytest.mark.parametrize("method", methods("laplace"))
def test_coefficients_on_a_ridge_are_named(example, method):
    model, data = example("orange")
    model = model.update(formula=model.formula.replace("Asym", "Asym * k"), params={"k": "1"})
    fit = nb.fit(model, data, method, start={"k": 1})
    assert not fit.converged
    assert "cannot tell" in messages(fit) and "Asym, k" in messages(fit)
    assert fit.se[["Asym", "k"]].isna().all()


def test_variances_on_a_ridge_are_named(example):
    model, data = example("pastes")
    data = data.assign(cask="only")
    fit = nb.fit(model, data)
    assert not fit.converged
    assert "cannot tell sd(batch:Intercept), sd(batch:cask:Intercept) apart" in messages(fit)
    assert fit.std_errors.iloc[1:3].isna().all()
    assert not nb.fit(model, data, start=fit).converged


def test_a_response_without_noise_has_no_maximum():
    data = pd.DataFrame({"g": np.repeat(range(8), 4), "y": np.repeat([3.0, 1, 4, 1, 5, 9, 2, 6], 4)})
    fit = nb.fit(ONE_WAY, data)
    assert not fit.converged and "fits the data exactly" in messages(fit)


@pytest.mark.parametrize("method", [*METHODS, "fo", "gq", "pql", "importance"])
def test_groups_that_cannot_show_a_variance_are_refused(example, method):
    data = example("sleepstudy")[1]
    model = nb.Model("Reaction ~ 1 + (1|Subject)")
    with pytest.raises(nb.DataError, match=r"Subject has one row.*cannot be told from sigma"):
        nb.fit(model, data[data.Days == 0], method)
    with pytest.raises(nb.DataError, match="Subject has only one group, 'S308'"):
        nb.fit(model, data[data.Subject == "S308"], method)


def test_one_row_a_group_is_fitted_with_a_known_sigma(example):
    data = example("sleepstudy")[1].query("Days == 0")
    fit = nb.fit(nb.Model("Reaction ~ 1 + (1|Subject)", sigma=10), data)
    assert fit.converged
    assert fit.sd.iloc[0] == pytest.approx(np.sqrt(data.Reaction.var(ddof=0) - 100), rel=1e-4)
    assert fit.aic == pytest.approx(2 * 2 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(2 * np.log(18) - 2 * fit.loglik)


def test_data_that_leave_nothing_to_estimate_sigma_from_are_refused():
    with pytest.raises(nb.DataError, match="2 rows with a response and 2 coefficients"):
        nb.fit(nb.Model("y ~ x"), pd.DataFrame({"y": [1, 2], "x": [0, 1]}))
    with pytest.raises(nb.DataError, match="is 3 in every row"):
        nb.fit(ONE_WAY, pd.DataFrame({"y": 3, "g": [0, 0, 1, 1]}))
