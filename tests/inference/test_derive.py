import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlmebayes as nb


def test_example_16_of_the_menl_manual(example):
    """Stata's [ME] menl prints these clearances, with standard errors, after its REML fit of example 15."""
    model, data = example("theoph")
    fit = nb.fit(model.update(variance="const_power()"), data, "lme", reml=True)
    table = fit.derive({"mean": "exp(lCl + 0.5 * sd(Subject:lCl)^2)", "typical": "exp(lCl)"})
    assert_allclose(table["estimate"], [0.0402972, 0.0396646], rtol=1e-4)
    # menl multiplies the coefficients' standard errors by √(N/(N − p)), even under REML.
    stata = np.sqrt(132 / 129)
    assert table.loc["typical", "std_error"] * stata == pytest.approx(0.0024557, rel=1e-4)
    from_lcl = table.loc["mean", "estimate"] * fit.se["lCl"]
    variance = table.loc["mean", "std_error"] ** 2 + (stata**2 - 1) * from_lcl**2
    assert np.sqrt(variance) == pytest.approx(0.002512, rel=3e-4)


def test_the_half_life_by_the_delta_method(theoph):
    found, half_life = theoph.derive("log(2) / exp(lKe)", level=0.9), np.log(2) / np.exp(theoph.fixed["lKe"])
    error = half_life * theoph.se["lKe"]
    assert list(found.index) == ["estimate", "std_error", "lower", "upper"]
    assert_allclose(found, [half_life, error, half_life - 1.644854 * error, half_life + 1.644854 * error], 1e-6)


def test_a_contrast_takes_names_with_or_without_backticks(orthodont):
    table = orthodont.derive(["Sex[T.Male] + 14 * age:Sex[T.Male]", "`Sex[T.Male]` + 14 * `age:Sex[T.Male]`"])
    weights = np.array([0, 0, 1, 14])
    assert_allclose(table["estimate"], weights @ orthodont.fixed)
    assert_allclose(table["std_error"], np.sqrt(weights @ orthodont.vcov @ weights))


def test_a_define_needs_to_be_free_of_the_data(example, fitted):
    model, data = example("theoph")
    fit = nb.fit(model.update(define={"Ke": "exp(lKe)"}), data, "lme")
    assert_allclose(fit.derive("log(2) / Ke"), fit.derive("log(2) / exp(lKe)"))
    with pytest.raises(nb.ModelError, match=r"'Cl' changes with the data.*what='Cl'"):
        fitted("phenobarb").derive("Cl")


def test_a_parameter_on_a_boundary_gives_no_standard_error(singular):
    with pytest.warns(UserWarning, match="no standard error"):
        found = singular.derive("2 * cor(Subject:Intercept,Days)")
    assert found["estimate"] == -2 and found[1:].isna().all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("exp(lke)", "Did you mean 'lKe'"),
        ("log(lKe)", "not finite"),
        ("Time", "not a parameter"),
        (3, "as text"),
    ],
)
def test_bad_text(theoph, text, message):
    with pytest.raises(nb.ModelError, match=message):
        theoph.derive(text)
