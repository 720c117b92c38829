"""A way to integrate over the random effects that is shown to be accurate at a given point."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nlmebayes.accuracy.modes import Modes, find_modes, missed
from nlmebayes.binding.bound import BoundModel
from nlmebayes.errors import ModelError, listing
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.methods.base import Method
from nlmebayes.estimation.methods.importance import Importance
from nlmebayes.estimation.methods.laplace import Laplace
from nlmebayes.estimation.methods.quadrature import LEAST_ROWS, MOST_CHOSEN_WORK, Agq, Gq, Quadrature
from nlmebayes.estimation.sensitivity import newton_step

# The most that a standard's own error may be: in the log-likelihood, and in any estimate in standard errors.
CERTIFIED_LOGLIK, CERTIFIED_SHIFT = 0.05, 0.025
MOST_EFFECTS_FOR_A_GRID = 3  # with more, sampling is tried first
DRAWS = (2048, 8192, 32768)
OTHER_SEEDS = 4  # that show how much the estimates owe to the draws
SEED = 1 << 40  # not one that a user's importance fit is likely to share, which would hide its error


class UncertifiedError(Exception):
    """Nothing could be shown to be accurate. The message says what was tried."""


@dataclass(frozen=True)
class Standard:
    method: Method  # with its nodes or draws explicit
    error: float  # of the log-likelihood
    shift: float  # the error of the estimates, in standard errors

    @property
    def is_certified(self) -> bool:
        return self.error <= CERTIFIED_LOGLIK and self.shift <= CERTIFIED_SHIFT

    @property
    def size(self) -> int:
        """Its nodes or draws; 0 for a closed form."""
        return getattr(self.method, "nodes", 0) or getattr(self.method, "draws", 0)

    @property
    def label(self) -> str:
        """What a user would write for it."""
        return f"importance(draws={self.size})" if isinstance(self.method, Importance) else self.method.label

    def __str__(self) -> str:
        if not self.size:
            return "the exact likelihood, which this model has in closed form"
        is_sampled = isinstance(self.method, Importance)
        return (
            f"{self.method.title} with {self.size:,} {'draws' if is_sampled else 'nodes'}, whose own "
            f"{'Monte Carlo ' * is_sampled}error is {_about(self.error)} in the log-likelihood and "
            f"{_about(self.shift)} standard errors in the estimates"
        )


def certify(bound: BoundModel, near: Estimate) -> Standard:
    """At `near`'s values, and by its standard errors."""
    if not bound.groups or bound.is_linear_mixed_model:
        return Standard(Laplace(), 0.0, 0.0)
    modes, doubts = find_modes(bound, near.values), []
    attempts: list[Callable[[], Standard]] = [lambda: _counting_modes(bound, near, modes, _sampling(bound, near))]
    if bound.units.is_nested:
        place = 0 if sum(bound.parameters.packing.effects) <= MOST_EFFECTS_FOR_A_GRID else 1
        attempts.insert(place, lambda: _counting_modes(bound, near, modes, _grid(bound, near, Agq())))
        if modes.share.sum() > CERTIFIED_LOGLIK / 10:
            attempts.append(lambda: _grid(bound, near, Gq()))  # it spans the whole distribution of the effects
    for attempt in attempts:
        try:
            return attempt()
        except UncertifiedError as doubt:
            doubts.append(str(doubt))
    raise UncertifiedError("; ".join(dict.fromkeys(doubts)))


def _grid(bound: BoundModel, near: Estimate, method: Quadrature) -> Standard:
    try:
        method.require_suitable(bound)
    except ModelError:
        raise UncertifiedError("there are too many random effects for quadrature") from None
    nodes, error, shift = method.settle(bound, near.values, near)
    return _certified(Standard(replace(method, nodes=nodes), error, shift))


def _sampling(bound: BoundModel, near: Estimate) -> Standard:
    affordable = [n for n in DRAWS if n * max(len(bound.rows), LEAST_ROWS) <= MOST_CHOSEN_WORK] or DRAWS[:1]
    for draws in affordable:
        method = Importance(draws, SEED)
        accuracy = method.accuracy(bound, near.values)
        if accuracy.is_reliable.all() and (accuracy.error <= CERTIFIED_LOGLIK or draws == affordable[-1]):
            standard = Standard(method, accuracy.error, _scatter(bound, near, method))
            if standard.is_certified or draws == affordable[-1]:
                return _certified(standard)
    groups = listing(bound.clusters[~accuracy.is_reliable], 5)
    raise UncertifiedError(f"the importance weights of group {groups} have a heavy tail")


def _scatter(bound: BoundModel, near: Estimate, method: Importance) -> float:
    """The largest standard deviation of an estimate from seed to seed, in its standard errors."""
    steps = [
        newton_step(bound.parameters, near, other.evaluate(bound, near.values)[1].gradient)
        for other in (replace(method, seed=SEED + number) for number in range(OTHER_SEEDS + 1))
    ]
    is_known = near.std_errors > 0
    return float((np.std(steps, axis=0, ddof=1)[is_known] / near.std_errors[is_known]).max(initial=0))


def _counting_modes(bound: BoundModel, near: Estimate, modes: Modes, standard: Standard) -> Standard:
    lost = missed(standard.method.likelihood(bound, near.values), near.values, modes)
    standard = replace(standard, error=standard.error + float(lost.sum()))
    if not standard.is_certified:
        groups = listing(bound.clusters[lost > lost.max() / 10], 5)
        raise UncertifiedError(f"the integrand of group {groups} has a second mode, which adaptive methods miss")
    return standard


def _certified(standard: Standard) -> Standard:
    if standard.is_certified:
        return standard
    raise UncertifiedError(
        f"{standard.label} was still uncertain by {standard.error:.2g} in the log-likelihood "
        f"and {standard.shift:.2g} standard errors in the estimates"
    )


def _about(error: float) -> str:
    return "under 1e-6" if error < 1e-6 else f"about {error:.1g}"
