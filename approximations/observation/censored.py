"""A normal response that in some rows is known only to lie beyond a limit (method M3 of Beal 2001)."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from approximations.observation.base import Observation
from approximations.observation.special import HALF_LOG_TWO_PI
from approximations.observation.variance import PreparedScale, VarianceFunction
from approximations.pytrees import Leaf, pytree


@pytree
class Censored(Observation):
    y: Leaf  # the limit, in a censored row
    present: Leaf
    variance: VarianceFunction
    side: Leaf  # −1 where the response is below y, 1 where it is above, otherwise 0

    @property
    def follows_mean(self) -> bool:
        return self.variance.follows_mean

    def prepare(self, parameters: Mapping[str, Array]) -> PreparedScale:
        return self.variance.prepare(parameters)

    def log_rows(self, prepared: PreparedScale, mean: Array) -> Array:
        inverse, log_sd = self.variance.scale(prepared, mean)
        z = (mean - self.y) * inverse
        return jnp.where(self.side == 0, -0.5 * z * z - log_sd - HALF_LOG_TWO_PI, log_ndtr(self.side * z))

    def weights(self, prepared: PreparedScale, mean: Array) -> Array:
        """The limits of uncensored rows are unknown, so the expectation is given which rows are censored."""
        inverse, slope = self.variance.scale(prepared, mean).inverse, self.variance.slope(prepared, mean)
        z = (mean - self.y) * inverse
        beyond = self.side * z
        hazard = jnp.exp(-0.5 * beyond**2 - HALF_LOG_TWO_PI - log_ndtr(beyond))
        censored = jnp.clip(hazard * (beyond + hazard), 0, 1) * (inverse - z * slope) ** 2
        return jnp.where(self.side == 0, inverse**2 + 2 * slope**2, censored)

    def moments(self, prepared: PreparedScale, mean: Array) -> tuple[Array, Array]:
        return mean, 1 / self.variance.scale(prepared, mean).inverse

    def sample(self, prepared: PreparedScale, mean: Array, key: Array) -> Array:
        """The response before any censoring."""
        return mean + self.moments(prepared, mean)[1] * jax.random.normal(key, mean.shape)

    def anchored(self, mean: Array) -> "Censored":
        return replace(self, variance=self.variance.anchored(mean))
