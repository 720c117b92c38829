"""A fit from a file answers as the fit that was saved."""

import pytest
from numpy.testing import assert_allclose

import nlmebayes as nb

QUESTIONS = {
    "wald": lambda fit: fit.intervals(),
    "profile": lambda fit: fit.intervals("profile", parameters="sigma", progress=False),
    "bootstrap": lambda fit: fit.bootstrap(2, seed=1, progress=False),
    "anova": lambda fit: fit.anova(),
    "ratio": lambda fit: nb.anova(fit, fit)["bic"],
    "derive": lambda fit: fit.derive("log(2) / exp(lKe)"),
    "coef": lambda fit: fit.coef(),
    "ranef_sd": lambda fit: fit.ranef_sd(),
    "predict": lambda fit: fit.predict(nb.datasets.load("theoph")),
    "residuals": lambda fit: fit.residuals("pearson"),
    "plot": lambda fit: fit.plot("qq").axes[0].collections[1].get_offsets(),
}


@pytest.fixture(scope="module")
def loaded(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "theoph.nc"
    fitted("theoph", "lme").save(path)
    return nb.load(path)


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_same_answer(fitted, loaded, question):
    assert_allclose(QUESTIONS[question](loaded), QUESTIONS[question](fitted("theoph", "lme")), 1e-6, 1e-9)
