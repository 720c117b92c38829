"""Variance functions (Pinheiro and Bates 2000, section 5.2): each row's standard deviation is sigma times
a product of terms in a covariate or in the mean."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from approximations.layouts.blocks import gather
from approximations.observation.special import power
from approximations.pytrees import Leaf, pytree, static

# Each kind's factor in the standard deviation, from the covariate and the kind's parameters.
FORMULAS: dict[str, Callable[..., Array]] = {
    "power": lambda v, exponent: power(jnp.abs(v), exponent),
    "const_power": lambda v, const, exponent: const + power(jnp.abs(v), exponent),
    "const_prop": lambda v, const, prop: jnp.sqrt(const**2 + (prop * v) ** 2),
    "exponential": lambda v, exponent: jnp.exp(exponent * v),
    "by": lambda v, ratio: ratio,
    "fixed": jnp.sqrt,
    "overdispersed": lambda v, shape: jnp.sqrt(v + 1 / shape),
}


@pytree
class Term:
    covariate: Leaf | None  # None is the mean
    strata: Leaf | None
    kind: str = static()
    key: str = static()  # of its parameters, an array (parameters, strata)

    @property
    def follows_mean(self) -> bool:
        return self.covariate is None and self.kind != "by"

    def factor(self, parameters: Mapping[str, Array], covariate: Array | None) -> Array:
        return FORMULAS[self.kind](covariate, *gather(parameters[self.key], self.strata) if self.key else ())


class Scale(NamedTuple):
    """Standard deviations in both the forms that a log density needs."""

    inverse: Array
    log: Array


class PreparedScale(NamedTuple):
    known: Scale  # the part that does not depend on the mean
    parameters: Mapping[str, Array]


@pytree
class VarianceFunction:
    terms: tuple[Term, ...]

    @property
    def follows_mean(self) -> bool:
        return any(term.follows_mean for term in self.terms)

    def prepare(self, parameters: Mapping[str, Array]) -> PreparedScale:
        sd = parameters["sigma"] if "sigma" in parameters else jnp.ones(())
        for term in self.terms:
            if not term.follows_mean:
                sd = sd * term.factor(parameters, term.covariate)
        needed = {term.key: parameters[term.key] for term in self.terms if term.follows_mean}
        return PreparedScale(Scale(1 / sd, jnp.log(sd)), needed)

    def scale(self, prepared: PreparedScale, mean: Array) -> Scale:
        inverse, log = prepared.known
        for term in self.terms:
            if term.follows_mean:
                factor = term.factor(prepared.parameters, mean)
                inverse, log = inverse / factor, log + jnp.log(factor)
        return Scale(inverse, log)

    def slope(self, prepared: PreparedScale, mean: Array) -> Array | float:
        """The derivative of the log standard deviation in the mean."""
        if not self.follows_mean:
            return 0.0
        return jax.jvp(lambda at: self.scale(prepared, at).log, (mean,), (jnp.ones_like(mean),))[1]

    def anchored(self, mean: Array) -> "VarianceFunction":
        return VarianceFunction(tuple(replace(t, covariate=mean) if t.follows_mean else t for t in self.terms))
