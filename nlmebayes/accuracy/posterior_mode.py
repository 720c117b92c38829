"""The posterior's mode on the parameters' own scales, which divides the prior's pull from the skew.

Under flat priors it is the maximum-likelihood estimate, and in a symmetric posterior it is the mean.
"""

from collections.abc import Callable

import numpy as np

from approximations.solvers.ascent import Point, Surface
from approximations.solvers.maximum import maximise
from nlmebayes.accuracy.standard import UncertifiedError
from nlmebayes.binding.bound import BoundModel
from nlmebayes.estimation.chart import Chart
from nlmebayes.estimation.estimate import Estimate
from nlmebayes.estimation.likelihood import Likelihood
from nlmebayes.estimation.scorer import Scorer

STEP = 1e-5  # of a difference of the log prior, in standard errors
AT_AN_EDGE = 0.005  # in posterior standard deviations
SPARE_ROUNDS = 3

LogPrior = Callable[[np.ndarray], np.ndarray]


def posterior_mode(likelihood: Likelihood, log_prior: LogPrior, posterior: Estimate) -> np.ndarray:
    """Climbs from the posterior mean. A parameter that reaches the edge of its prior is held there."""
    bound, values = likelihood.bound, posterior.values
    scorer = Scorer([batch.density for batch in likelihood.batches])
    for _ in range(len(bound.parameters.free) + SPARE_ROUNDS):
        if not bound.parameters.free:
            return values
        chart = Chart(bound, values, scorer(bound.parameters.pack(values)))
        surface = _surface(likelihood, log_prior, chart)
        start = surface.evaluate(chart.start, Point(chart.start, np.nan, chart.start))
        if not start.is_finite:
            break
        maximum = maximise(surface, start)
        values = chart.values(maximum.point.x)[0]
        if maximum.is_stationary:
            return values
        bound = bound.holding(_at_edges(bound, log_prior, values, AT_AN_EDGE * posterior.std_errors))
    raise UncertifiedError("the search for the posterior's mode did not converge")


def _surface(likelihood: Likelihood, log_prior: LogPrior, chart: Chart) -> Surface:
    steps = STEP * chart.basis.T

    def evaluate(x: np.ndarray, near: Point) -> Point:
        vector, slopes = chart.vector(x)
        total = likelihood(vector, near.state and near.state.modes)
        logs = log_prior(np.array([chart.values(point)[0] for point in (x, *(x + steps), *(x - steps))]))
        above, below = np.split(logs[1:], 2)
        pull = np.linalg.solve(steps, (above - below) / 2)
        return Point(x, total.value + float(logs[0]), chart.pull_back(total.gradient, slopes) + pull, total)

    return Surface(evaluate, chart.basis, chart.is_unit)


def _at_edges(bound: BoundModel, log_prior: LogPrior, values: np.ndarray, reach: np.ndarray) -> dict[int, float]:
    """Where each is to be held: a little inside, so that the prior can be differenced in the others."""
    parameters, found = bound.parameters, {}
    for place in parameters.free:
        for step in (-reach[place], reach[place]):
            beside = values.copy()
            beside[parameters.tied(place)] += step
            if not (parameters.items[place].allows(beside[place]) and np.isfinite(log_prior(beside))):
                found[place] = values[place] - step / 10
    return found
