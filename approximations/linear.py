"""The first-order Taylor expansion of a mean."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from approximations.density import Density
from approximations.layouts.base import Effects
from approximations.pytrees import pytree
from approximations.theta import Theta

# Above this many columns a matrix product beats a fused sum.
MOST_FUSED_COLUMNS = 8


def combine(weights: Array, columns: Array) -> Array:
    """Xβ, for columns of shape (count, rows, units)."""
    if len(columns) > MOST_FUSED_COLUMNS:
        return jnp.tensordot(weights, columns, 1)
    return (weights[:, None, None] * columns).sum(0)


@pytree
class LinearMean:
    """offset + X(β − β₀) + Zb."""

    offset: Array
    by_effect: Array
    centre: Array | None = None
    by_coefficient: Array | None = None  # None where the expansion is made anew at every β

    is_linear = True

    def __call__(self, beta: Array, effects: Array) -> Array:
        mean = self.offset + (self.by_effect * effects[:, None]).sum(0)
        if self.by_coefficient is None or self.centre is None:
            return mean
        return mean + combine(beta - self.centre, self.by_coefficient)


def linearise(density: Density, theta: Theta, u: Effects, *, in_coefficients: bool) -> Density:
    """The Gaussian linear mixed model that touches the density at these effects."""
    layout, shape = density.layout, density.observation.present.shape
    beta, effects = layout.predictors(theta, layout.spread(u))
    mean, change = jax.linearize(lambda *at: jnp.broadcast_to(density.mean(*at), shape), beta, effects)
    by_effect = jax.vmap(change, in_axes=(None, 0))(jnp.zeros_like(beta), layout.directions())
    linear = LinearMean(mean - (by_effect * effects[:, None]).sum(0), by_effect)
    if in_coefficients:
        by_coefficient = jax.vmap(change, in_axes=(0, None))(jnp.eye(len(beta)), jnp.zeros_like(effects))
        linear = replace(linear, centre=beta, by_coefficient=by_coefficient)
    return replace(density, mean=linear, observation=density.observation.working(theta.residual, mean))
