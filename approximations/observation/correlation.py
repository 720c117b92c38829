"""Correlation among the residuals of a series (Pinheiro and Bates 2000, section 5.3).

A unit's rows lie series by series and in the order of time, with any padding at the end. Each structure
turns its parameters into a root L of the correlation matrix C = LL'.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from approximations.layouts.blocks import gather
from approximations.pytrees import Leaf, pytree, static


class MarkovRoot(NamedTuple):
    """Each residual depends on the past through the one before it, so C⁻¹ is tridiagonal."""

    link: Array  # the correlation with the row before
    sd: Array  # of what is new in each row

    def whiten(self, values: Array) -> Array:
        return (values - self.link * _earlier(values)) / self.sd

    def colour(self, z: Array) -> Array:
        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (row[0] * last + row[1],) * 2

        return lax.scan(step, jnp.zeros(z.shape[-1]), (self.link, self.sd * z))[1]

    def solve(self, values: Array) -> Array:
        """C⁻¹v."""
        scaled = self.whiten(values) / self.sd
        return scaled - _later(self.link * scaled)

    def solve_times_itself(self, values: Array) -> Array:
        """(C⁻¹ ∘ C)v, with the product taken entry by entry."""
        steps = (self.link / self.sd) ** 2 * (values - _earlier(values))
        return values + steps - _later(steps)

    @property
    def precisions(self) -> Array:
        """The diagonal of C⁻¹."""
        return self.sd**-2 + _later((self.link / self.sd) ** 2)


class MatrixRoot(NamedTuple):
    """Arrays of shape (units, rows, rows)."""

    lower: Array
    inverse: Array

    @property
    def sd(self) -> Array:
        return jnp.diagonal(self.lower, axis1=1, axis2=2).T

    def whiten(self, values: Array) -> Array:
        return _apply(self.inverse, values)

    def colour(self, z: Array) -> Array:
        return _apply(self.lower, z)

    def solve(self, values: Array) -> Array:
        return _apply(self.inverse.mT, self.whiten(values))

    def solve_times_itself(self, values: Array) -> Array:
        return _apply((self.inverse.mT @ self.inverse) * (self.lower @ self.lower.mT), values)

    @property
    def precisions(self) -> Array:
        return (self.inverse**2).sum(1).T


Root = MarkovRoot | MatrixRoot


@pytree
class Markov:
    """AR(1) in whole steps, with the parameter phi; or in continuous time, with the rate −log phi."""

    gaps: Leaf  # since the row before; 0 in a series' first row
    strata: Leaf | None
    continuous: bool = static()

    def root(self, parameters: Array, present: Array) -> MarkovRoot:
        value, follows = gather(parameters[0], self.strata), present & (self.gaps > 0)
        gaps = jnp.where(follows, self.gaps, 1)
        link = jnp.exp(-value * gaps) if self.continuous else _whole_power(value, gaps)
        link = jnp.where(follows, link, 0)
        return MarkovRoot(link, jnp.sqrt((1 - link) * (1 + link)))


@pytree
class Patterned:
    """A structure that needs each unit's whole matrix."""

    series: Leaf
    visits: Leaf  # counted from 0
    strata: Leaf | None
    kind: str = static()  # arma, exchangeable, toeplitz or unstructured
    span: int = static()  # more than any visit
    autoregressive: int = static(default=0)  # how many of arma's parameters are phi

    def root(self, parameters: Array, present: Array) -> MatrixRoot:
        series, visits = (jnp.broadcast_to(each, present.shape).T for each in (self.series, self.visits))
        strata = 0 if self.strata is None else self.strata.T[:, :, None]
        first, second = visits[:, :, None], visits[:, None, :]
        if self.kind == "unstructured":
            entries = parameters[first * self.span + second, strata]
        else:
            entries = self._by_lag(parameters)[jnp.abs(first - second), strata]
        together = (series[:, :, None] == series[:, None, :]) & present.T[:, :, None] & present.T[:, None, :]
        diagonal = np.eye(len(present))
        # One matrix at a time: jaxlib shares a batch out among threads and waits for them, and two programs that
        # do so at once can take up the whole pool and wait for ever.
        return lax.map(_factor, jnp.where(together & (diagonal == 0), entries, diagonal))

    def _by_lag(self, parameters: Array) -> Array:
        """The correlation at each lag, in each stratum."""
        if self.kind == "exchangeable":
            return jnp.broadcast_to(parameters, (self.span, parameters.shape[1]))
        if self.kind == "toeplitz":
            return jnp.pad(parameters, ((1, self.span), (0, 0)))
        order = self.autoregressive
        return jnp.stack([autocorrelations(own[:order], own[order:], self.span) for own in parameters.T], axis=1)


def _factor(matrix: Array) -> MatrixRoot:
    lower = lax.linalg.cholesky(matrix)
    return MatrixRoot(lower, lax.linalg.triangular_solve(lower, jnp.eye(len(matrix)), left_side=True, lower=True))


def autocorrelations(phi: Array, theta: Array, count: int) -> Array:
    """Of an ARMA process at lags 0 to count − 1, from its state-space form (Harvey 1989, section 3.4)."""
    size = max(len(phi), len(theta) + 1)
    transition = jnp.eye(size, k=1).at[: len(phi), 0].set(phi)
    loading = jnp.eye(size)[0].at[1 : len(theta) + 1].set(theta)
    system = jnp.eye(size**2) - jnp.kron(transition, transition)
    stationary = jnp.linalg.solve(system, jnp.kron(loading, loading))[:size]
    covariances = lax.scan(lambda state, _: (transition @ state, state[0]), stationary, length=count)[1]
    return covariances / covariances[0]


def _whole_power(base: Array, exponent: Array) -> Array:
    """For exponents of 1, 2, …, with the right derivative at a base of zero and below."""
    return base * jnp.where(exponent == 1, 1, base ** jnp.maximum(exponent - 1, 1))


def _earlier(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[..., :1, :]), values[..., :-1, :]], axis=-2)


def _later(values: Array) -> Array:
    return jnp.concatenate([values[..., 1:, :], jnp.zeros_like(values[..., :1, :])], axis=-2)


def _apply(matrices: Array, values: Array) -> Array:
    return jnp.einsum("uij,...ju->...iu", matrices, values)
