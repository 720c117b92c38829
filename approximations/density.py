"""The model's density, which every method integrates, samples or simulates.

    log p(y, u | θ) = log p(y | μ) − |u|²/2 + constant,    μ = mean(β, Λu)

The effects u are spherical, so that a variance of zero or a correlation of one is an ordinary point.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from approximations.layouts.base import Effects, Factor, Layout
from approximations.layouts.bordered import Bordered
from approximations.observation.base import Observation
from approximations.pytrees import Leaf, add, pytree, static
from approximations.theta import Packing, Theta

Hessian = Literal["gauss-newton", "exact"]


class Mean(Protocol):
    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the random effects and the coefficients."""

    def __call__(self, beta: Array, effects: Array) -> Array:
        """The mean of every row, on the link scale, from each unit's local effects."""


class Taylor(NamedTuple):
    value: Array
    score: Effects
    curvature: Any  # of the units, without the prior's


@pytree
class Density:
    mean: Mean
    observation: Observation
    layout: Layout
    packing: Packing = static()

    @property
    def is_log_concave(self) -> bool:
        """In the effects, which then have one mode."""
        return self.mean.is_linear and self.observation.is_log_concave

    @property
    def is_gaussian(self) -> bool:
        """In the effects, which makes every adaptive approximation exact."""
        return not self.layout.shapes or (self.is_log_concave and self.observation.is_normal)

    def unpack(self, vector: Array) -> Theta:
        beta, _, residual = self.packing.split(vector)
        return Theta(beta, self.local_root(vector), self.observation.prepare(residual))

    def local_root(self, vector: Array) -> Array:
        roots = self.packing.split(vector)[1]
        return _block_diagonal([roots[level] for level in self.layout.slots])

    def fitted(self, theta: Theta, u: Effects) -> Array:
        return self._local_mean(theta, self.layout.spread(u))

    def log_units(self, theta: Theta, local: Any) -> Array:
        """log p(y | θ, u) for each unit."""
        return self.observation.log_density(theta.residual, self._local_mean(theta, local)).sum(0)

    def log_conditional(self, theta: Theta, u: Effects) -> Array:
        """log p(y | θ, u) for each cluster."""
        return self.layout.sum_units(self.log_units(theta, self.layout.spread(u)))

    def log_joint(self, theta: Theta, u: Effects) -> Array:
        """log p(y | θ, u) − |u|²/2 for each cluster."""
        return self.log_conditional(theta, u) + self.layout.log_prior(u)

    def score(self, theta: Theta, u: Effects) -> Effects:
        """The gradient of `log_joint` in the effects."""
        layout = self.layout
        mean, jacobian = self._slopes(theta, layout.spread(u))
        slope = jax.grad(lambda at: self.observation.log_density(theta.residual, at).sum())(mean)
        return add(layout.collect(layout.project(jacobian * slope)), layout.prior_score(u))

    def taylor(self, theta: Theta, u: Effects) -> Taylor:
        """`log_joint` with its first two derivatives in the effects, by the chain rule through the mean."""
        layout, local = self.layout, self.layout.spread(u)
        if self.mean.is_linear:
            (mean, jacobian), bends = self._slopes(theta, local), None
        else:
            (mean, jacobian), (_, bends) = _along(layout.directions(), partial(self._slopes, theta), local)

        def gradient(at: Array) -> tuple[Array, Array]:
            rows, pull_back = jax.vjp(partial(self.observation.log_density, theta.residual), at)
            return pull_back(jnp.ones_like(rows))[0], rows

        (slope, rows), (change, _) = _along(jacobian, gradient, mean)
        curvature = layout.gram(jacobian, -change, None if bends is None else -slope * bends)
        score = add(layout.collect(layout.project(jacobian * slope)), layout.prior_score(u))
        return Taylor(layout.sum_units(rows.sum(0)) + layout.log_prior(u), score, curvature)

    def information(self, theta: Theta, u: Effects) -> Any:
        """J'WJ, the expected curvature of each unit."""
        mean, jacobian = self._slopes(theta, self.layout.spread(u))
        return self.layout.gram(jacobian, self.observation.weigh(theta.residual, mean, jacobian))

    def curvature(self, theta: Theta, u: Effects, hessian: Hessian) -> Factor:
        """Minus the second derivative of `log_joint` in the effects, or its expectation; factored."""
        exact = hessian == "exact"
        return self.layout.factor(self.taylor(theta, u).curvature if exact else self.information(theta, u))

    def anchored(self, mean: Array) -> "Density":
        """The density with its residual variance taken at this mean, whatever the effects."""
        return replace(self, observation=self.observation.anchored(mean))

    def restricted(self, free: Leaf) -> "Density":
        """The density with these coefficients among its effects."""
        return replace(self, layout=Bordered(self.layout, free))

    def _slopes(self, theta: Theta, local: Any) -> tuple[Array, Array]:
        """The mean, and its derivative in each local effect."""
        return _along(self.layout.directions(), partial(self._local_mean, theta), local)

    def _local_mean(self, theta: Theta, local: Any) -> Array:
        mean = self.mean(*self.layout.predictors(theta, local))
        return jnp.broadcast_to(mean, self.observation.present.shape)


def _along(directions: Any, function: Callable[[Any], Any], at: Any) -> tuple[Any, Any]:
    """The function's value, and its derivatives along a stack of directions."""
    return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,)), out_axes=(None, 0))(directions)


def _block_diagonal(matrices: list[Array]) -> Array:
    if len(matrices) == 1:
        return matrices[0]
    result, start = jnp.zeros((sum(map(len, matrices)),) * 2), 0
    for matrix in matrices:
        result = jax.lax.dynamic_update_slice(result, matrix, (start, start))
        start += len(matrix)
    return result
