"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from nlmebayes.binding.batches import Batch
from nlmebayes.binding.bound import BoundModel
from nlmebayes.errors import ModelError
from nlmebayes.estimation.climbing import maximum_likelihood
from nlmebayes.estimation.estimate import Estimate, NoMaximum
from nlmebayes.estimation.likelihood import Likelihood, Total
from nlmebayes.options import read_choice, read_count

HESSIANS = ("gauss-newton", "exact")


@dataclass(frozen=True)
class Method(ABC):
    """A subclass's fields are its options."""

    name: ClassVar[str]
    has_likelihood: ClassVar[bool] = True
    is_exact_if_linear: ClassVar[bool] = False  # for a linear mixed model
    alternates: ClassVar[bool] = False  # its estimate is a fixed point of linearising, and not a maximum
    has_degrees_of_freedom: ClassVar[bool] = False  # its coefficients are tested by t, and not by z

    @property
    @abstractmethod
    def title(self) -> str:
        """What a summary calls it."""

    @property
    def is_restricted(self) -> bool:
        return getattr(self, "reml", False)

    @property
    def samples_laplace(self) -> bool:
        """Whether it draws from the posterior under Laplace's approximation, and not from the exact one."""
        return False

    @property
    def options(self) -> dict[str, Any]:
        """Those that bear on the result and differ from their defaults."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.compare and getattr(self, f.name) != f.default}

    @property
    def label(self) -> str:
        """The text that names it, such as "agq(nodes=9)"."""
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.name}({options})" if options else self.name

    def require_suitable(self, bound: BoundModel) -> None:  # noqa: B027
        """Refuses a model that the method cannot handle, and names a method that can."""

    def batches(self, bound: BoundModel) -> Sequence[Batch]:
        return bound.batches("whole" if self.is_restricted else "chunks")

    def pilot(self, bound: BoundModel) -> "Method | None":
        """A cheaper method whose fit this one starts from."""
        return None

    def likelihood(self, bound: BoundModel, values: np.ndarray) -> Likelihood:
        """The function that is maximised, with any choice that it makes for itself made at these values."""
        raise ModelError(f"{self.name} has no log-likelihood. Use laplace, agq or importance for one.")

    def evaluate(self, bound: BoundModel, values: np.ndarray) -> tuple[Likelihood, Total]:
        likelihood = self.likelihood(bound, values)
        return likelihood, likelihood.at(values)

    def fit(self, bound: BoundModel, start: np.ndarray) -> Estimate:
        return maximum_likelihood(self.likelihood(bound, start), start)

    def refine(self, bound: BoundModel, pilot: Estimate) -> Estimate:
        estimate = self.fit(bound, pilot.values)
        inherited = [failure for failure in pilot.failures if isinstance(failure, NoMaximum)]
        return replace(estimate, failures=tuple(inherited) or estimate.failures, notes=(*pilot.notes, *estimate.notes))

    def settled(self, estimate: Estimate) -> "Method":
        """The method with what it chose for itself in this fit made explicit, as refits need."""
        return self

    def _require_choice(self, option: str, choices: Sequence[Any]) -> None:
        object.__setattr__(self, option, read_choice(f"{self.name}'s `{option}`", getattr(self, option), choices))

    def _require_count(self, option: str, least: int, most: int, *, optional: bool = False) -> None:
        if (value := getattr(self, option)) is not None or not optional:
            object.__setattr__(self, option, read_count(f"{self.name}'s `{option}`", value, least, most))
