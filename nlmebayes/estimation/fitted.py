"""An estimate with the bound model and the method that gave it: what all inference starts from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from approximations.density import Density
from approximations.layouts.base import Effects
from approximations.methods.laplace import laplace
from approximations.solvers.modes import expand
from nlmebayes.binding.bound import BoundModel
from nlmebayes.compute.batched import SMALL, Batched
from nlmebayes.estimation.alternation import Alternation
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.likelihood import Likelihood
from nlmebayes.estimation.methods.base import Method
from nlmebayes.estimation.methods.linearised import Lme
from nlmebayes.parameters.space import Parameters


class Draws(NamedTuple):
    values: np.ndarray  # (draws, parameters)
    effects: tuple[np.ndarray, ...]  # for each level: (draws, effects, groups)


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
        roots = self.parameters.packing.split(vector)[1]
        spherical = [np.linalg.pinv(root) @ b for root, b in zip(roots, self.effects, strict=True)]
        densities, guesses = ([batch.density for batch in batches], [batch.take(spherical) for batch in batches])
        if isinstance(self.method, Lme) and not bound.is_linear_mixed_model:
            densities = list(Alternation(bound, restricted=False).linearise(vector, guesses).likelihood.densities)
        arguments = [(density, vector, guess) for density, guess in zip(densities, guesses, strict=True)]
        found = bound.by_group(batches, Batched(_covariances, optimise_from=10 * SMALL)(arguments, jax.device_get))
        return tuple(np.einsum("ia,abg,jb->ijg", r, c, r) for r, c in zip(roots, found, strict=True))

    def draw_values(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the normal approximation, on the scales of the Wald intervals. A parameter that is held, on a
        boundary or without a standard error stays put."""
        values, items = self.estimate.values, self.parameters.items
        moving = [place for place in self.parameters.free if self.estimate.std_errors[place] > 0]
        errors = self.estimate.std_errors[moving]
        correlation = self.estimate.covariance[np.ix_(moving, moving)] / np.outer(errors, errors)
        eigenvalues, vectors = np.linalg.eigh(correlation)
        steps = rng.standard_normal((count, len(moving))) @ (vectors * np.sqrt(np.maximum(eigenvalues, 0))).T * errors
        draws = np.tile(values, (count, 1))
        for place, step in zip(moving, steps.T, strict=True):
            limits = items[place].range
            if (slope := limits.slope(values[place])) > 0:
                shift = step / slope if limits.low == -np.inf else np.clip(step / slope, -100, 100)
                draws[:, self.parameters.tied(place)] = limits.constrain(limits.unconstrain(values[place]) + shift)[
                    :, None
                ]
        return draws

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """From the posterior, without repeats and so perhaps fewer; or from the normal approximation, where
        each group's effects are drawn around their modes independently of all else."""
        if (posterior := self.estimate.posterior) is not None:
            total = posterior.values.shape[0] * posterior.values.shape[1]
            chosen = np.sort(rng.choice(total, min(count, total), replace=False))
            values, *effects = (a.reshape(total, *a.shape[2:])[chosen] for a in (posterior.values, *posterior.effects))
            return Draws(values, tuple(effects))
        effects = []
        for modes, covariances in zip(self.effects, self.effect_covariances, strict=True):
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(covariances.T))
            roots = vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
            effects.append(modes + np.einsum("gij,djg->dig", roots, rng.standard_normal((count, *modes.shape))))
        return Draws(self.draw_values(count, rng), tuple(effects))


def _covariances(density: Density, vector: Array, guess: Effects) -> tuple[Array, ...]:
    return expand(density, density.unpack(vector), guess, "gauss-newton").factor.covariances()
