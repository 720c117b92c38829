"""What the methods ask of a response distribution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from approximations.pytrees import Leaf


class Observation(ABC):
    """Means are on the link scale. `prepared` is what `prepare` returned."""

    y: Leaf
    present: Leaf  # false in the rows that only pad the arrays

    is_normal = False
    is_discrete = False
    has_working_model = False

    @property
    def follows_mean(self) -> bool:
        """Whether a variance function depends on the mean."""
        return False

    @property
    def is_log_concave(self) -> bool:
        """In the mean."""
        return not self.follows_mean

    def prepare(self, parameters: Mapping[str, Array]) -> Any:
        """All that follows from the parameters alone, so that loops over the effects need not repeat it."""
        return dict(parameters)

    @abstractmethod
    def log_rows(self, prepared: Any, mean: Array) -> Array:
        """Each row's log density, given the rows before it."""

    @abstractmethod
    def weights(self, prepared: Any, mean: Array) -> Array:
        """Each row's expected information about its mean."""

    @abstractmethod
    def moments(self, prepared: Any, mean: Array) -> tuple[Array, Array]:
        """Each row's expected response, and the standard deviation that a Pearson residual divides by."""

    @abstractmethod
    def sample(self, prepared: Any, mean: Array, key: Array) -> Array:
        """A new response."""

    def log_density(self, prepared: Any, mean: Array) -> Array:
        return jnp.where(self.present, self.log_rows(prepared, mean), 0)

    def log_pointwise(self, prepared: Any, mean: Array) -> Array:
        """Each row's log density, given all the other rows."""
        return self.log_rows(prepared, mean)

    def weigh(self, prepared: Any, mean: Array, changes: Array) -> Array:
        """Wv, for the expected information W and a stack of changes v in the mean."""
        return jnp.where(self.present, self.weights(prepared, mean), 0) * changes

    def full_weights(self, prepared: Any, mean: Array) -> Array:
        """About what `weights` would be if no row's response were a foregone conclusion."""
        return jnp.ones_like(mean) if self.is_discrete else self.moments(prepared, mean)[1] ** -2

    def normalised(self, prepared: Any, mean: Array) -> Array:
        """Residuals that are uncorrelated and of unit scale if the model holds."""
        expected, sd = self.moments(prepared, mean)
        return jnp.where(self.present & (sd != 0), (self.y - expected) / sd, 0)

    def anchored(self, mean: Array) -> "Observation":
        """This model with its variance functions taken at the given mean."""
        return self

    def working(self, prepared: Any, mean: Array) -> "Observation":
        """The normal model of the working response, as in iteratively reweighted least squares."""
        raise NotImplementedError
