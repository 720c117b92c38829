"""Reference values are from R: ranef() of nlme, and ranef(condVar = TRUE) of lme4."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlmebayes as nb


def test_modes_are_those_of_nlme(theoph):
    table = theoph.ranef("Subject")
    assert table.index.name == "Subject" and list(table) == ["lKa", "lCl"]
    assert_allclose(table.loc["S01"], [-0.119252, -0.354249], atol=2e-4)


def test_modes_and_conditional_sds_are_those_of_lmer(sleepstudy):
    assert_allclose(sleepstudy.ranef().iloc[0], [2.81579, 9.07551], atol=2e-3)
    assert_allclose(sleepstudy.ranef_sd().iloc[0], [11.8729, 2.27106], rtol=1e-4)


def test_shrinkage(sleepstudy, orthodont):
    assert_allclose(sleepstudy.shrinkage(), 1 - sleepstudy.ranef().std().to_numpy() / sleepstudy.sd)
    assert list(orthodont.shrinkage().index) == ["Subject:Intercept"]


def test_a_groups_coefficients_give_its_predictions(sleepstudy):
    own, data = sleepstudy.coef(), sleepstudy.data
    lines = own.loc[data["Subject"]].to_numpy()
    assert_allclose(sleepstudy.predict(), lines[:, 0] + lines[:, 1] * data["Days"])


def test_an_inner_group_has_its_outer_groups_effect_too(fitted):
    fit = fitted("pastes")
    inner, outer = fit.ranef("batch:cask")["Intercept"], fit.ranef("batch")["Intercept"]
    expected = fit.fixed["Intercept"] + inner + np.repeat(outer.to_numpy(), 3)
    for spelling in ("batch:cask", "batch/cask", "cask"):
        assert_allclose(fit.coef(spelling)["Intercept"], expected)
    with pytest.raises(nb.ModelError, match=r"Name a grouping factor.*'batch', 'batch:cask'"):
        fit.ranef()


def test_a_table_is_the_callers_own(sleepstudy):
    table = sleepstudy.ranef()
    table.iloc[0, 0] = 1e6
    assert sleepstudy.ranef().iloc[0, 0] != 1e6
