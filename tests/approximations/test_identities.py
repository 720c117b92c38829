"""Where two approximations must agree, and the published values that tell them apart."""

import numpy as np
import pandas as pd
import pytest

import nlmebayes as nb
from approximations.methods.rules import ProductRule, SparseRule
from tests.estimation.sameness import assert_same


@pytest.mark.parametrize(
    "method", ["lme", "agq", "pql", *(pytest.param(m, marks=pytest.mark.slow) for m in ("fo", "importance"))]
)
def test_on_a_linear_model_the_methods_agree(fitted, method):
    fit, exact = fitted("sleepstudy", method), fitted("sleepstudy")
    assert fit.estimates.to_numpy() == pytest.approx(exact.estimates.to_numpy(), rel=1e-5, abs=1e-6)
    assert fit.loglik == (None if method == "pql" else pytest.approx(exact.loglik, abs=1e-6))


def test_one_node_is_laplace(example, fitted):
    fit = fitted("theoph", "agq", nodes=1)
    assert_same(fit, fitted("theoph"))
    assert nb.loglik(*example("theoph"), at=fit) == pytest.approx(fit.loglik, abs=1e-9)


@pytest.mark.parametrize("nodes", [1, 2, 9, 25, 512])
def test_an_effect_that_enters_linearly_needs_no_nodes(fitted, nodes):
    fit = fitted("orange", "agq", nodes=nodes)
    assert_same(fit, fitted("orange"))
    assert fit.loglik == pytest.approx(-131.572, abs=1e-3)
    assert fit.loglik == pytest.approx(fitted("orange").loglik, abs=1e-8)


def test_lme_evaluated_at_its_fit_gives_its_loglik(example, fitted):
    fit = fitted("theoph", "lme")
    assert nb.loglik(*example("theoph"), "lme", at=fit) == pytest.approx(fit.loglik, abs=1e-4)


# Wang (2007), J Pharmacokinet Pharmacodyn 34:575: ten subjects at times 0 and 1, and −2 log L − 20 log 2π
# under an additive and a proportional error. The paper has NONMEM's values for the first three rows.
WANG = pd.DataFrame(
    {
        "id": np.tile(range(10), 2),
        "t": np.repeat([0, 1], 10),
        "y": [
            *(10.68, 10.402, 9.8814, 9.3408, 10.082, 9.8938, 9.8908, 10.234, 9.9882, 9.6736),
            *(3.6837, 6.454, 5.8565, 5.6209, 6.7583, 6.5049, 6.9557, 6.4488, 6.7112, 6.6402),
        ],
    }
)
OBJECTIVES = {
    "fo": (0.0258, 39.2132),
    "laplace(interaction=False)": (-2.0588, 39.2067),
    "laplace": (-2.0588, 39.4576),
    "agq(nodes=2)": (-1.9380, 39.2973),
    "agq(nodes=1, hessian='exact')": (-1.9361, 39.2268),
    "agq(nodes=3, hessian='exact')": (-1.9683, 39.3715),
    "agq(nodes=5, hessian='exact')": (-1.9892, 39.3539),
    "agq(nodes=40)": (-1.9896, 39.3548),
}


@pytest.mark.parametrize("method", OBJECTIVES)
@pytest.mark.parametrize("power", [0, 1], ids=["additive", "proportional"])
def test_wangs_objective_values(method, power):
    model = nb.Model("y ~ 10 * exp(-0.5 * exp(b) * t)", {"b": "1 + (1|id)"}, variance="power()")
    at = {"b": 0, "sd(id:b)": 0.2, "sigma": np.sqrt(0.1), "variance.power": power}
    objective = -2 * nb.loglik(model, WANG, method, at=at) - 20 * np.log(2 * np.pi)
    assert objective == pytest.approx(OBJECTIVES[method][power], abs=1e-4)


@pytest.mark.parametrize(("nodes", "dimensions"), [(1, 3), (2, 1), (3, 2), (3, 5), (4, 4), (6, 2)])
def test_a_sparse_rule_integrates_polynomials_up_to_its_degree(nodes, dimensions):
    rule, rng = SparseRule.of(nodes, dimensions), np.random.default_rng(0)
    assert rule.count <= SparseRule.most_points(nodes, dimensions)
    for degree in range(2 * nodes):
        for powers in rng.multinomial(degree, np.full(dimensions, 1 / dimensions), size=30):
            moments = [0 if power % 2 else np.prod(np.arange(1, power, 2)) for power in powers]
            assert rule.weights @ (rule.points**powers).prod(1) == pytest.approx(np.prod(moments), abs=1e-8)


@pytest.mark.parametrize("nodes", [1, 2, 25, 401, 512])
def test_a_product_rule_has_unit_mass(nodes):
    rule = ProductRule.of(nodes, 1)
    assert np.exp(rule.log_weights[: rule.base]).sum() == pytest.approx(1)
