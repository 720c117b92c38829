"""Student-t errors, which give outliers less weight. Sigma is their scale, not their standard deviation."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from approximations.observation.base import Observation
from approximations.observation.special import HALF_LOG_TWO_PI, log_gamma_ratio
from approximations.observation.variance import PreparedScale, VarianceFunction
from approximations.pytrees import Leaf, pytree

Prepared = tuple[PreparedScale, Array, Array]  # the scale, the degrees of freedom, the log constant


@pytree
class Student(Observation):
    y: Leaf
    present: Leaf
    variance: VarianceFunction

    @property
    def follows_mean(self) -> bool:
        return self.variance.follows_mean

    @property
    def is_log_concave(self) -> bool:
        return False

    def prepare(self, parameters: Mapping[str, Array]) -> Prepared:
        nu = parameters["nu"]
        return self.variance.prepare(parameters), nu, log_gamma_ratio(nu / 2, 0.5) - HALF_LOG_TWO_PI

    def log_rows(self, prepared: Prepared, mean: Array) -> Array:
        scale, nu, constant = prepared
        inverse, log_sd = self.variance.scale(scale, mean)
        return constant - log_sd - (nu + 1) / 2 * jnp.log1p(((self.y - mean) * inverse) ** 2 / nu)

    def weights(self, prepared: Prepared, mean: Array) -> Array:
        """Lange, Little and Taylor (1989)."""
        scale, nu, _ = prepared
        inverse, slope = self.variance.scale(scale, mean).inverse, self.variance.slope(scale, mean)
        return ((nu + 1) * inverse**2 + 2 * nu * slope**2) / (nu + 3)

    def moments(self, prepared: Prepared, mean: Array) -> tuple[Array, Array]:
        return mean, 1 / self.variance.scale(prepared[0], mean).inverse

    def sample(self, prepared: Prepared, mean: Array, key: Array) -> Array:
        return mean + self.moments(prepared, mean)[1] * jax.random.t(key, prepared[1], mean.shape)

    def anchored(self, mean: Array) -> "Student":
        return replace(self, variance=self.variance.anchored(mean))
