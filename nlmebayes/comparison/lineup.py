"""The fits of a comparison: every method on one bound model, from one start, timed alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nlmebayes.binding.bound import BoundModel
from nlmebayes.compute.programs import seconds_compiling
from nlmebayes.errors import reason
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.estimation.fitting import estimate
from nlmebayes.estimation.methods.base import Method
from nlmebayes.estimation.methods.laplace import Laplace

ASTRAY = 3.0  # standard errors from the pilot, beyond which a fit may be at another optimum
QUICK = 3.0  # seconds
LEAST_SECONDS = 1e-3  # the compiling that is taken off may have been another thread's


@dataclass(frozen=True)
class Lineup:
    pilot: Fitted  # by Laplace: it chose the optimum that the others start near
    labels: tuple[str, ...]
    fits: Mapping[str, Fitted]
    failures: Mapping[str, str]

    @property
    def bound(self) -> BoundModel:
        return self.pilot.bound

    @property
    def maxima(self) -> dict[str, Fitted]:
        """The fits that aim at the maximum of the likelihood itself."""
        return {
            label: fit
            for label, fit in self.fits.items()
            if fit.estimate.posterior is None and not fit.method.is_restricted
        }

    @property
    def posteriors(self) -> dict[str, Fitted]:
        return {label: fit for label, fit in self.fits.items() if fit.estimate.posterior is not None}


def fit_all(bound: BoundModel, methods: Mapping[str, Method], start: Mapping[int, float]) -> Lineup:
    """What stops the pilot is wrong with the model or the data, and is raised."""
    pilot = estimate(bound, Laplace(), start)
    if pilot.converged:
        # Only the coefficients, or Laplace would start at its own answer and seem to cost nothing.
        start = {**start, **{place: pilot.values[place] for place in bound.parameters.free_coefficients}}
    fits, failures = {}, {}
    for label, method in methods.items():
        try:
            fits[label] = Fitted(bound, method, _beside(pilot, bound, method, start))
        except Exception as error:  # a researcher's own method may raise anything, and the others go on
            failures[label] = reason(error)
    return Lineup(Fitted(bound, Laplace(), pilot), tuple(methods), fits, failures)


def _beside(pilot: Estimate, bound: BoundModel, method: Method, start: Mapping[int, float]) -> Estimate:
    """A fit that fails or strays gets a second chance from the pilot's own estimate."""
    first = _timed(bound, method, start)
    distance = _distance(bound, first, pilot)
    if not pilot.converged or first.posterior is not None or (first.converged and distance < ASTRAY):
        return first
    second = _timed(bound, method, dict(enumerate(pilot.values)))
    is_better = second.converged and (not first.converged or _distance(bound, second, pilot) < distance - 1)
    return second if is_better else first


def _distance(bound: BoundModel, fit: Estimate, pilot: Estimate) -> float:
    places = [place for place in bound.parameters.free_coefficients if pilot.std_errors[place] > 0]
    return float((np.abs(fit.values - pilot.values)[places] / pilot.std_errors[places]).max(initial=0))


def _timed(bound: BoundModel, method: Method, start: Mapping[int, float]) -> Estimate:
    """Without the time spent compiling, which falls on whichever method first needs a program. A quick fit
    is run twice, as it could also be swamped by a first import."""

    def run() -> Estimate:
        before = seconds_compiling()
        result = estimate(bound, method, start)
        return replace(result, seconds=max(result.seconds - (seconds_compiling() - before), LEAST_SECONDS))

    first = run()
    if first.posterior is not None or first.seconds > QUICK:
        return first
    return replace(first, seconds=min(first.seconds, run().seconds))
