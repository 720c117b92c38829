"""An estimate with the bound model and the method that gave it: what all inference starts from."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array

from approximations.density import Density
from approximations.layouts.base import Effects
from approximations.methods.laplace import laplace
from approximations.solvers.modes import expand
from nlmebayes.binding.bound import BoundModel
from nlmebayes.compute.batched import SMALL, Batched
from nlmebayes.errors import warn
from nlmebayes.estimation.alternation import Alternation
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.likelihood import Likelihood
from nlmebayes.estimation.methods.base import Method
from nlmebayes.parameters.space import Parameters


@dataclass(frozen=True)
class Fitted:
    bound: BoundModel
    method: Method
    estimate: Estimate

    @property
    def parameters(self) -> Parameters:
        return self.bound.parameters

    @cached_property
    def effects(self) -> tuple[np.ndarray, ...]:
        """For each level, (effects, groups) on the scale of b: conditional modes, or posterior means."""
        if self.estimate.effects is not None:
            return self.estimate.effects
        likelihood, vector = Likelihood.of(self.bound, laplace), self.parameters.pack(self.estimate.values)
        return likelihood.effects(vector, likelihood(vector).modes)

    @cached_property
    def effect_covariances(self) -> tuple[np.ndarray, ...]:
        """For each level, (effects, effects, groups): given the data and the estimates, or in the posterior."""
        bound, posterior = self.bound, self.estimate.posterior
        if posterior is not None:
            centred = [draws - mean for draws, mean in zip(posterior.effects, self.effects, strict=True)]
            return tuple(np.einsum("cdig,cdjg->ijg", c, c) / (c.shape[0] * c.shape[1] - 1) for c in centred)
        if not bound.groups:
            return ()
        vector, batches = self.parameters.pack(self.estimate.values), bound.batches()
        roots = self.parameters.roots(self.estimate.values)
        spherical = self.parameters.spherical(self.estimate.values, self.effects)
        densities, guesses = ([batch.density for batch in batches], [batch.take(spherical) for batch in batches])
        if self.method.alternates and not bound.is_linear_mixed_model:
            densities = list(Alternation(bound, restricted=False).linearise(vector, guesses).likelihood.densities)
        arguments = [(density, vector, guess) for density, guess in zip(densities, guesses, strict=True)]
        found = bound.by_group(batches, Batched(_covariances, optimise_from=10 * SMALL)(arguments, jax.device_get))
        return tuple(np.einsum("ia,abg,jb->ijg", r, c, r) for r, c in zip(roots, found, strict=True))

    def warn_if_not_converged(self, what: str) -> None:
        if not self.estimate.converged:
            warn(f"The fit did not converge, so {what} cannot be trusted. {self.estimate.failures[0]}")


def _covariances(density: Density, vector: Array, guess: Effects) -> tuple[Array, ...]:
    return expand(density, density.unpack(vector), guess, "gauss-newton").factor.covariances()
