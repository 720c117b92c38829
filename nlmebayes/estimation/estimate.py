"""What every method finds, as plain arrays in the order of the parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class NoMaximum(str):
    """A failure that lies in the model and the data, so that another method meets it too."""


class Unsuited(str):
    """A failure of the method itself from a good start, so that other starts would not help."""


class Unidentified(str):
    """A failure from parameters that the data cannot tell apart."""


class Draws(NamedTuple):
    values: np.ndarray  # (draws, parameters)
    effects: tuple[np.ndarray, ...]  # for each level: (draws, effects, groups)

    def take(self, chosen: np.ndarray) -> "Draws":
        return Draws(self.values[chosen], tuple(each[chosen] for each in self.effects))


@dataclass(frozen=True)
class Posterior:
    """Each array starts with the axes (chain, draw)."""

    values: np.ndarray
    effects: tuple[np.ndarray, ...]  # for each level: (…, effects, groups), on the scale of b
    statistics: Mapping[str, np.ndarray]  # of the sampler, under ArviZ's names
    priors: Mapping[str, str]

    @property
    def draws(self) -> Draws:
        """With the chains one after another."""
        count = self.values.shape[0] * self.values.shape[1]
        values, *effects = (each.reshape(count, *each.shape[2:]) for each in (self.values, *self.effects))
        return Draws(values, tuple(effects))

    def intervals(self, level: float) -> np.ndarray:
        """(parameters, 2): central credible intervals."""
        return np.quantile(self.values, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1)).T


@dataclass(frozen=True)
class Estimate:
    values: np.ndarray
    covariance: np.ndarray  # zero for a parameter that is held or on a boundary, NaN where it is unknown
    loglik: float | None
    failures: tuple[str, ...] = ()  # why it did not converge
    singularities: tuple[str, ...] = ()  # how it lies on a boundary
    notes: tuple[str, ...] = ()
    boundary: tuple[int, ...] = ()  # the parameters that are on one
    effects: tuple[np.ndarray, ...] | None = None  # modes or posterior means of b, if the method has them
    details: Mapping[str, Any] = field(default_factory=dict)  # the method's own numbers, fit for JSON
    posterior: Posterior | None = None
    seconds: float = 0.0

    @property
    def converged(self) -> bool:
        return not self.failures

    @property
    def std_errors(self) -> np.ndarray:
        """A parameter on a boundary has none."""
        errors = np.sqrt(np.maximum(np.diagonal(self.covariance), 0))
        errors[list(self.boundary)] = np.nan
        return errors
