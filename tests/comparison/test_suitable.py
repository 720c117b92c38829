import numpy as np
import pandas as pd
import pytest

import nlmebayes as nb
from nlmebayes.comparison.suitable import refusing, usual_methods

ROWS = np.arange(24)
DATA = pd.DataFrame({"y": ROWS % 5, "c": ROWS % 7 == 0, "g": ROWS // 6, "h": ROWS % 3}).astype(int)


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        ("y ~ 1 + (1|g)", "gaussian", "lme laplace agq nuts"),
        ("y ~ 1 + (1|g)", "poisson", "pql laplace agq nuts"),
        ("y ~ 1 + (1|g)", "student", "laplace agq nuts"),
        ("y | cens(c) ~ 1 + (1|g)", "gaussian", "laplace agq nuts"),
        ("y ~ 1 + (1|g) + (1|h)", "gaussian", "lme laplace nuts"),
    ],
)
def test_the_usual_methods_suit_the_model(formula, family, expected):
    assert usual_methods(nb.Model(formula, family=family), DATA) == expected.split()


def test_a_refusal_is_known_without_fitting():
    model = nb.Model("y ~ 1 + (1|g)", family="poisson")
    assert refusing(model, DATA, ["lme(reml=True)", "agq(nodes=3)", "fo"]) == ["lme(reml=True)", "fo"]
