"""The maximum of the exact likelihood, which approximations are measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlmebayes.accuracy.deviation import Deviation, loglik_errors
from nlmebayes.accuracy.standard import Standard, UncertifiedError, certify
from nlmebayes.binding.bound import BoundModel
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.estimation.likelihood import Likelihood, Total
from nlmebayes.estimation.methods.quadrature import LADDER, Agq
from nlmebayes.estimation.sensitivity import newton_step

MOST_ROUNDS = 4
ONE_STEP_IS_ENOUGH = 0.2  # for a shift of up to this many standard errors


class Rung(NamedTuple):
    """Adaptive quadrature with fewer nodes than the reference has."""

    nodes: int
    loglik_error: float
    max_shift: float


@dataclass(frozen=True)
class Reference:
    bound: BoundModel
    standard: Standard
    estimate: Estimate

    @cached_property
    def _evaluated(self) -> tuple[Likelihood, Total]:
        return self.standard.method.evaluate(self.bound, self.estimate.values)

    def measure(self, fitted: Fitted) -> Deviation:
        """A parameter that the reference has on a boundary is measured in the fit's own standard errors."""
        (likelihood, total), own, exact = self._evaluated, fitted.estimate, self.estimate
        errors = np.where(exact.std_errors > 0, exact.std_errors, own.std_errors)
        return Deviation(
            names=self.bound.parameters.names,
            values=own.values,
            exact=exact.values,
            shift=(own.values - exact.values) / np.where(errors > 0, errors, np.nan),
            se_ratio=own.std_errors / np.where(exact.std_errors > 0, exact.std_errors, np.nan),
            by_cluster=loglik_errors(fitted, exact.values, likelihood.by_cluster(total)),
            lost=float(np.maximum(total.value - likelihood.at(own.values).value, 0)),
            doubt=self.standard.error,
        )

    def ladder(self) -> list[Rung]:
        method, exact = self.standard.method, self._evaluated[1]
        if not isinstance(method, Agq):
            return []
        rungs, values = [], self.estimate.values
        for nodes in sorted({2, 4, 9, *LADDER} & set(range(self.standard.size))):
            total = method.with_nodes(self.bound, nodes).at(values)
            step = newton_step(self.bound.parameters, self.estimate, total.gradient - exact.gradient)
            if self._length(step) > ONE_STEP_IS_ENOUGH:
                refit = replace(method, nodes=nodes).fit(self.bound, values)
                step = np.where(refit.converged, refit.values - values, np.nan)
            rungs.append(Rung(nodes, total.value - exact.value, self._length(step)))
        return rungs

    def _length(self, step: np.ndarray) -> float:
        errors = self.estimate.std_errors
        return float((np.abs(step)[errors > 0] / errors[errors > 0]).max(initial=0))


def find_reference(bound: BoundModel, candidates: Sequence[Estimate]) -> Reference:
    """From the best candidate, until the standard that was maximised holds at its own maximum."""
    standard = certify(bound, candidates[0])
    likelihood = standard.method.likelihood(bound, candidates[0].values)
    heights = [likelihood.at(candidate.values).value for candidate in candidates]
    estimate = candidates[int(np.argmax(np.nan_to_num(heights, nan=-np.inf)))]
    for _ in range(MOST_ROUNDS):
        estimate = standard.method.fit(bound, estimate.values)
        if not estimate.converged:
            raise UncertifiedError(f"the accurate likelihood has no clear maximum. {estimate.failures[0][:-1]}")
        wanted = certify(bound, estimate)
        if type(wanted.method) is type(standard.method) and wanted.size <= standard.size:
            return Reference(bound, replace(wanted, method=standard.method), estimate)
        standard = wanted
    raise UncertifiedError("each refit called for a finer integration than the last")
