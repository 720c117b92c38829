import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import nlmebayes as nb

AT = {"Asym": 190.0, "xmid": 720.0, "scal": 340.0, "sd(Tree:Asym)": 30.0, "sigma": 8.0}
PRIORS = {"Asym": "Normal(200, 20)", "xmid": "Normal(700, 50)", "scal": "Normal(350, 30)"}
PRIORS |= {"sd": "HalfNormal(40)", "sigma": "HalfNormal(10)"}


@pytest.fixture
def orange(example):
    model, data = example("orange")
    return model.update(priors=PRIORS), data.sample(frac=1, random_state=0)


def test_its_log_joint_is_the_density_that_the_approximations_integrate(orange):
    model, data = orange
    u = np.linspace(-1, 1.5, 5)
    prior = stats.norm([200, 700, 350], [20, 50, 30]).logpdf([190, 720, 340]).sum()
    prior += stats.halfnorm(scale=[40, 10]).logpdf([30, 8]).sum()
    with jax.enable_x64(True):
        program, problem = nb.numpyro_model(model, data), nb.problem(model, data)
        joint = float(jax.jit(lambda: log_density(program, (), {}, {**AT, "u(Tree)": u[:, None]})[0])())
        integrand = float(jax.jit(problem.log_joint)(problem.theta(AT), u[None]).sum())
    assert joint == pytest.approx(prior + integrand - 5 * np.log(2 * np.pi) / 2, abs=1e-9)
    mean = (190 + 30 * u[problem.groups.get_indexer(data.Tree)]) / (1 + np.exp((720 - data.age) / 340))
    assert integrand == pytest.approx(stats.norm(mean, 8).logpdf(data.circumference).sum() - u @ u / 2, abs=1e-9)


def test_predictive_draws_come_in_the_datas_order(orange):
    model, data = orange
    with jax.enable_x64(True):
        given = {name: np.full(300, value) for name, value in AT.items()}
        draws = Predictive(nb.numpyro_model(model, data), given)(jax.random.key(0), simulate=True)
    curve = 190 / (1 + np.exp((720 - data.age.to_numpy()) / 340))
    np.testing.assert_allclose(np.asarray(draws["circumference"]).mean(0), curve, rtol=0.06)


def test_single_precision_is_warned_of_and_still_runs(example):
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        program = nb.numpyro_model(*example("orange"))
    draws = Predictive(program, num_samples=2)(jax.random.key(0))
    assert set(AT) < set(draws)
