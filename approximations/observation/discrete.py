"""Binomial responses and counts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from approximations.observation.base import Observation
from approximations.observation.gaussian import Gaussian
from approximations.observation.special import log_gamma_ratio
from approximations.observation.variance import Term, VarianceFunction
from approximations.pytrees import Leaf, pytree, static


def _logit(eta: Array) -> tuple[Array, Array]:
    log_failure = -jnp.logaddexp(0, eta)
    return eta + log_failure, log_failure


def _probit(eta: Array) -> tuple[Array, Array]:
    return log_ndtr(eta), log_ndtr(-eta)


def _cloglog(eta: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(jnp.clip(eta, -30, 300))
    return jnp.where(eta < -30, eta, jnp.log(-jnp.expm1(-hazard))), -jnp.exp(jnp.minimum(eta, 300))


# The logs of the probabilities of a success and of a failure.
LINKS: dict[str, Callable[[Array], tuple[Array, Array]]] = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}

# Keeps the working variance finite in a row whose probability has rounded to 0 or 1.
LEAST_WEIGHT = 1e-30


class Discrete(Observation):
    is_discrete = True
    has_working_model = True

    def working(self, prepared: Any, mean: Array) -> Gaussian:
        score = jax.grad(lambda at: self.log_rows(prepared, at).sum())(mean)
        variance = 1 / jnp.maximum(self.weights(prepared, mean), LEAST_WEIGHT)
        terms = (self._working_variance(mean, variance),)
        return Gaussian(mean + score * variance, self.present, VarianceFunction(terms))

    def _working_variance(self, mean: Array, variance: Array) -> Term:
        return Term(variance, None, kind="fixed", key="")


@pytree
class Binomial(Discrete):
    y: Leaf
    present: Leaf
    trials: Leaf
    log_ways: Leaf  # of choosing y of the trials
    link: str = static()

    def log_rows(self, prepared: Any, mean: Array) -> Array:
        log_success, log_failure = LINKS[self.link](mean)
        return self.y * log_success + (self.trials - self.y) * log_failure + self.log_ways

    def weights(self, prepared: Any, mean: Array) -> Array:
        rise, fall = jax.jvp(LINKS[self.link], (mean,), (jnp.ones_like(mean),))[1]
        return -self.trials * rise * fall

    def moments(self, prepared: Any, mean: Array) -> tuple[Array, Array]:
        success, failure = map(jnp.exp, LINKS[self.link](mean))
        return self.trials * success, jnp.sqrt(self.trials * success * failure)

    def sample(self, prepared: Any, mean: Array, key: Array) -> Array:
        return jax.random.binomial(key, self.trials, jnp.exp(LINKS[self.link](mean)[0]), mean.shape)


@pytree
class Poisson(Discrete):
    y: Leaf
    present: Leaf
    log_factorial: Leaf

    def log_rows(self, prepared: Any, mean: Array) -> Array:
        return self.y * mean - jnp.exp(mean) - self.log_factorial

    def weights(self, prepared: Any, mean: Array) -> Array:
        return jnp.exp(mean)

    def moments(self, prepared: Any, mean: Array) -> tuple[Array, Array]:
        return jnp.exp(mean), jnp.exp(mean / 2)

    def sample(self, prepared: Any, mean: Array, key: Array) -> Array:
        return _poisson(key, jnp.exp(mean))


@pytree
class NegativeBinomial(Discrete):
    """The variance is μ + μ²/shape."""

    y: Leaf
    present: Leaf
    log_factorial: Leaf

    def prepare(self, parameters: Any) -> tuple[Array, Array]:
        shape = parameters["shape"].reshape(())
        return shape, log_gamma_ratio(shape, self.y) - self.log_factorial

    def log_rows(self, prepared: tuple[Array, Array], mean: Array) -> Array:
        shape, constant = prepared
        return constant + self.y * mean - (self.y + shape) * jnp.logaddexp(0, mean - jnp.log(shape))

    def weights(self, prepared: tuple[Array, Array], mean: Array) -> Array:
        return 1 / (jnp.exp(-mean) + 1 / prepared[0])

    def moments(self, prepared: tuple[Array, Array], mean: Array) -> tuple[Array, Array]:
        rate = jnp.exp(mean)
        return rate, jnp.sqrt(rate + rate**2 / prepared[0])

    def sample(self, prepared: tuple[Array, Array], mean: Array, key: Array) -> Array:
        first, second = jax.random.split(key)
        return _poisson(second, jnp.exp(mean) * jax.random.gamma(first, prepared[0], mean.shape) / prepared[0])

    def _working_variance(self, mean: Array, variance: Array) -> Term:
        """The shape stays a parameter, so that the working model estimates it."""
        return Term(jnp.exp(-mean), None, kind="overdispersed", key="shape")


# JAX draws Poisson counts in single precision, which distorts them at large rates. There the normal
# distribution, corrected for skewness, is the more accurate.
LARGEST_EXACT_RATE = 1e4


def _poisson(key: Array, rate: Array) -> Array:
    first, second = jax.random.split(key)
    z = jax.random.normal(second, rate.shape)
    large = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6)
    small = rate <= LARGEST_EXACT_RATE
    return jnp.where(small, jax.random.poisson(first, jnp.where(small, rate, 1)), large)
