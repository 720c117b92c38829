import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from approximations import decorrelation
from approximations.decorrelation import Decorrelation


def elsewhere(fit):
    """The density, and the map made at the estimate as a function of flat z at other parameters."""
    bound, values = fit._fitted.bound, fit.estimates.to_numpy()
    density = bound.batches("exact")[0].density
    made_at, vector = bound.parameters.pack(values), bound.parameters.pack(0.8 * values)
    parabolas = jax.jit(Decorrelation.at)(density, made_at, density.layout.zeros())
    flat, unravel = ravel_pytree(density.layout.zeros())
    z = np.random.default_rng(0).normal(size=len(flat))
    return density, vector, z, lambda at: parabolas(density, vector, unravel(at))


@pytest.mark.parametrize(("name", "most_dense"), [("sleepstudy", 200), ("penicillin", 200), ("penicillin", 0)])
def test_the_log_jacobian_is_that_of_the_map(fitted, monkeypatch, name, most_dense):
    monkeypatch.setattr(decorrelation, "MOST_DENSE", most_dense)
    fit = fitted(name, "laplace")
    with jax.enable_x64(True):
        _, _, z, mapped = elsewhere(fit)
        jacobian, claimed = jax.jit(
            lambda at: (jax.jacfwd(lambda x: ravel_pytree(mapped(x)[0])[0])(at), mapped(at)[1])
        )(z)
    assert abs(float(claimed)) > 1
    assert float(claimed) == pytest.approx(np.linalg.slogdet(np.asarray(jacobian))[1], rel=1e-9)


def test_a_linear_models_effects_become_standard_normal_whatever_the_parameters(fitted):
    fit = fitted("sleepstudy", "laplace")
    with jax.enable_x64(True):
        density, vector, z, mapped = elsewhere(fit)
        score = jax.jit(jax.grad(lambda at: density.log_joint(density.unpack(vector), mapped(at)[0]).sum()))(z)
    assert np.asarray(score) == pytest.approx(-z, abs=1e-8)
