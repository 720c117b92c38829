"""One fit's approximation error, from the exact likelihood's slope and curvature at its estimate."""

import functools
import html
import textwrap
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nlmebayes.accuracy.deviation import FAIR_SHIFT, REML, Deviation, loglik_errors
from nlmebayes.accuracy.split import mc_errors
from nlmebayes.accuracy.standard import Standard, UncertifiedError, certify
from nlmebayes.errors import listing
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.estimation.likelihood import Likelihood, Total
from nlmebayes.estimation.methods.laplace import Laplace
from nlmebayes.estimation.sensitivity import natural_gradient, newton_step
from nlmebayes.inference.draws import separate_draws
from nlmebayes.parameters.space import Parameters

STEP = 1e-3  # of a difference, in standard errors
LONGEST = 2.0  # multiple of a Newton step
TOO_SMALL_TO_MATTER = 0.01  # a step's squared length, in standard errors
REWEIGHTED_DRAWS = 4000  # with a few hundred, their own noise can look like a shift of 0.1
WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `fit.check()` found. NaN marks what is not defined, or could not be measured.

    Attributes:
        verdict: the finding in words.
        grade: "exact", "close", "fair" or "poor"; None if it could not be measured.
        table: by parameter, the `estimate`, the `corrected` one that the exact likelihood points to, the
            `shift` of the first from the second in standard errors, and `se_ratio`, the fit's standard error
            over the exact one.
        loglik_error: the method's log-likelihood less the exact one, both at the fit's estimate.
        by_group: each outermost group's share of that.
        max_shift: the largest shift.
        worst: the name of the parameter that has it.
    """

    verdict: str
    grade: str | None
    table: pd.DataFrame
    loglik_error: float
    by_group: pd.Series
    max_shift: float
    worst: str | None

    def __repr__(self) -> str:
        words = textwrap.fill(self.verdict, WIDTH, break_on_hyphens=False)
        return words if self.grade is None else f"{self._cells().to_string()}\n\n{words}"

    def _repr_html_(self) -> str:
        table = "" if self.grade is None else self._cells().to_html()
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{html.escape(self.verdict)}</p></div>'

    def _cells(self) -> pd.DataFrame:
        formats = {"estimate": "{:#.4g}", "corrected": "{:#.4g}", "shift": "{:z.2f}", "se_ratio": "{:.2f}"}
        cells = {name: self.table[name].map(form.format, na_action="ignore") for name, form in formats.items()}
        return pd.DataFrame(cells, dtype=object).fillna("")


def check(fitted: Fitted) -> Check:
    bound, method, estimate = fitted.bound, fitted.method, fitted.estimate
    if not estimate.converged:
        return _unmeasured(fitted, f"The fit did not converge, so it cannot be checked. {estimate.failures[0]}")
    if estimate.posterior is not None and not fitted.method.samples_laplace:
        largest = (mc_errors(fitted) / np.where(estimate.std_errors > 0, estimate.std_errors, np.inf)).max()
        return _unmeasured(
            fitted,
            f"{method.name} samples the posterior itself, so there is no approximation to check. The Monte "
            f"Carlo error of its means is at most {largest:.2g} posterior standard deviations.",
        )
    if method.is_restricted and bound.is_linear_mixed_model:
        return _unmeasured(fitted, "The model is linear, so its restricted likelihood is exact.", "exact")
    if method.is_restricted:
        return _unmeasured(fitted, f"This fit {REML}. Fit without reml=True, and check that.")
    with np.errstate(all="ignore"):
        try:
            standard = certify(bound, estimate)
        except UncertifiedError as doubt:
            return _unmeasured(fitted, f"No reference could be certified, so the error is unknown: {doubt}.")
        measure = _of_sampler if estimate.posterior is not None else _of_maximum
        deviation = measure(fitted, standard)
    words = [deviation.describe(method.name, " at its own estimate"), f"The reference is {standard}."]
    if deviation.max_shift > FAIR_SHIFT:
        words.append("Corrections this large are rough: nb.compare refits.")
    if estimate.boundary:
        names = listing(bound.parameters.names[place] for place in estimate.boundary)
        words.append(f"What is on a boundary ({names}) was left there: nb.compare lets it move.")
    return _result(fitted, deviation, " ".join(words), deviation.grade)


def _of_maximum(fitted: Fitted, standard: Standard) -> Deviation:
    """The step is taken on the scales without bounds, where the log-likelihood is more nearly quadratic. If
    it is not concave even there, the fit's own covariance stands in for the exact one."""
    parameters, estimate = fitted.parameters, fitted.estimate
    likelihood, total = standard.method.evaluate(fitted.bound, estimate.values)
    covariance = _exact_covariance(fitted, likelihood, total)
    exact = estimate if covariance is None else replace(estimate, covariance=covariance)
    step = newton_step(parameters, exact, total.gradient)
    corrected = _moved(parameters, estimate.values, _best_length(fitted, likelihood, total, step) * step)
    stretch = np.where(step != 0, _slopes(parameters, corrected) / _slopes(parameters, estimate.values), 1)
    errors = np.where(exact.std_errors > 0, exact.std_errors * stretch, np.nan)
    return Deviation(
        names=parameters.names,
        values=estimate.values,
        exact=corrected,
        shift=(estimate.values - corrected) / errors,
        se_ratio=np.nan * errors if covariance is None else estimate.std_errors / errors,
        by_cluster=loglik_errors(fitted, estimate.values, likelihood.by_cluster(total)),
        lost=np.nan,
        doubt=standard.error,
    )


def _of_sampler(fitted: Fitted, standard: Standard) -> Deviation:
    """Some draws are weighted by the exact likelihood over Laplace's, to see where their mean goes."""
    estimate, draws = fitted.estimate, separate_draws(fitted, REWEIGHTED_DRAWS, np.random.default_rng(0)).values
    likelihood, total = standard.method.evaluate(fitted.bound, estimate.values)
    laplace, own = Laplace().evaluate(fitted.bound, estimate.values)
    logs = np.array([likelihood.at(draw).value - laplace.at(draw).value for draw in draws])
    step = (np.exp(logs - np.logaddexp.reduce(logs)) - 1 / len(draws)) @ (draws - estimate.values)
    return Deviation(
        names=fitted.parameters.names,
        values=estimate.values,
        exact=estimate.values + step,
        shift=-step / np.where(estimate.std_errors > 0, estimate.std_errors, np.nan),
        se_ratio=np.nan * step,
        by_cluster=laplace.by_cluster(own) - likelihood.by_cluster(total),
        lost=np.nan,
        doubt=standard.error,
    )


def _exact_covariance(fitted: Fitted, likelihood: Likelihood, total: Total) -> np.ndarray | None:
    """From differences of the gradient, in steps that are one standard error long at the estimate."""
    parameters, estimate = fitted.parameters, fitted.estimate
    moving = [place for place in parameters.free if estimate.std_errors[place] > 0]
    steps = np.zeros((len(moving), len(estimate.values)))
    for step, place in zip(steps, moving, strict=True):
        step[parameters.tied(place)] = estimate.std_errors[place]

    def slope(step: np.ndarray) -> np.ndarray:
        return (_gradient_after(fitted, likelihood, total, step) * estimate.std_errors)[moving]

    falls = np.reshape([slope(-STEP * step) - slope(STEP * step) for step in steps], (len(moving),) * 2)
    curvature = (falls + falls.T) / (4 * STEP)
    if not np.isfinite(curvature).all() or (np.linalg.eigvalsh(curvature) <= 0).any():
        return None
    return steps.T @ np.linalg.solve(curvature, steps)


def _best_length(fitted: Fitted, likelihood: Likelihood, total: Total, step: np.ndarray) -> float:
    """The multiple of the step at which the log-likelihood stops rising."""
    from scipy.optimize import brentq

    @functools.cache
    def slope(length: float) -> float:
        return float(_gradient_after(fitted, likelihood, total, length * step) @ step)

    if slope(0) < TOO_SMALL_TO_MATTER:
        return 1.0
    end = 1 if slope(1) <= 0 else LONGEST
    return brentq(slope, 0, end, xtol=0.01) if slope(end) <= 0 else end


def _gradient_after(fitted: Fitted, likelihood: Likelihood, total: Total, step: np.ndarray) -> np.ndarray:
    """Of the log-likelihood at the end of a step, in that step."""
    parameters, estimate = fitted.parameters, fitted.estimate
    values = _moved(parameters, estimate.values, step)
    gradient = likelihood(parameters.pack(values), total.modes).gradient
    natural = natural_gradient(parameters, replace(estimate, values=values), gradient)
    return np.nan_to_num(natural * _slopes(parameters, values) / _slopes(parameters, estimate.values))


def _moved(parameters: Parameters, values: np.ndarray, step: np.ndarray) -> np.ndarray:
    moved = values.copy()
    for place in np.flatnonzero(step):
        moved[place] = parameters.items[place].range.moved(values[place], step[place])
    return moved


def _slopes(parameters: Parameters, values: np.ndarray) -> np.ndarray:
    return np.array([item.range.slope(value) for item, value in zip(parameters.items, values, strict=True)])


def _unmeasured(fitted: Fitted, verdict: str, grade: str | None = None) -> Check:
    """Or, with a grade, known to be exact without measuring."""
    values, errors = fitted.estimate.values, fitted.estimate.std_errors
    zero = np.nan if grade is None else 0.0
    shift, by_cluster = np.where(errors > 0, zero, np.nan), np.full(len(fitted.bound.clusters), zero)
    deviation = Deviation(fitted.parameters.names, values, values + zero, shift, shift + 1, by_cluster, zero, zero)
    return _result(fitted, deviation, verdict, grade)


def _result(fitted: Fitted, deviation: Deviation, verdict: str, grade: str | None) -> Check:
    columns = {
        "estimate": deviation.values,
        "corrected": deviation.exact,
        "shift": deviation.shift,
        "se_ratio": deviation.se_ratio,
    }
    return Check(
        verdict=verdict,
        grade=grade,
        table=pd.DataFrame(columns, pd.Index(deviation.names, dtype=object)),
        loglik_error=deviation.loglik_error,
        by_group=pd.Series(deviation.by_cluster, fitted.bound.clusters, name="loglik_error"),
        max_shift=deviation.max_shift,
        worst=deviation.worst,
    )
