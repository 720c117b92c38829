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
    is_expression = True

    def __call__(self, beta: Array, effects: Array) -> Array:
        mean = self.offset + (self.by_effect * effects[:, None]).sum(0)
        if self.by_coefficient is None or self.centre is None:
            return mean
        return mean + combine(beta - self.centre, self.by_coefficient)


def tangents(density: Density, theta: Theta, u: Effects) -> tuple[Array, Array, Array, Array]:
    """The mean, the local effects b, and the mean's derivatives Z in those and X in the coefficients."""
    beta, effects = density.layout.predictors(theta, density.layout.spread(u))
    mean, change = jax.linearize(density.row_means, beta, effects)
    by_effect = jax.vmap(change, in_axes=(None, 0))(jnp.zeros_like(beta), density.layout.directions())
    by_coefficient = jax.vmap(change, in_axes=(0, None))(jnp.eye(len(beta)), jnp.zeros_like(effects))
    return mean, effects, by_effect, by_coefficient


def linearise(density: Density, theta: Theta, u: Effects, *, in_coefficients: bool) -> Density:
    """The Gaussian linear mixed model that touches the density at these effects."""
    mean, effects, by_effect, by_coefficient = tangents(density, theta, u)
    linear = LinearMean(mean - (by_effect * effects[:, None]).sum(0), by_effect)
    if in_coefficients:
        linear = replace(linear, centre=theta.beta, by_coefficient=by_coefficient)
    return replace(density, mean=linear, observation=density.observation.working(theta.residual, mean))
