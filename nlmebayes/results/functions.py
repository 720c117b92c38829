"""Fit a model, evaluate its likelihood, or simulate from it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from approximations.problem import Problem
from nlmebayes.binding.bound import BoundModel, Data, as_frame, bind
from nlmebayes.data.table import Table
from nlmebayes.errors import ModelError
from nlmebayes.estimation.climbing import lost_modes
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.estimation.fitting import estimate
from nlmebayes.estimation.methods.registry import MethodLike, read_method
from nlmebayes.inference.simulate import simulate_outcome, with_outcome
from nlmebayes.model.columns import response_names
from nlmebayes.model.model import Model
from nlmebayes.results.arguments import Values, read_at, read_seed, read_start
from nlmebayes.results.fit import Fit


def fit(
    model: Model,
    data: Data,
    method: MethodLike = "laplace",
    *,
    start: Values | None = None,
    seed: int | None = None,
    **options: Any,
) -> Fit:
    """Fits a model to data.

    Args:
        model: the model.
        data: a DataFrame, or the path of a data file.
        method: "lme", "laplace", "agq", "fo", "gq", "pql", "importance", "nuts", or a function of your own.
        start: starting values by name, for some parameters or all, or another fit. None are needed.
        seed: for the methods that draw random numbers.
        **options: the method's own, such as `nodes=9` or `reml=True`.

    Returns:
        The fit, whether or not it converged.

    Raises:
        ModelError: if the model is wrong, or the method cannot handle it.
        DataError: if the data cannot be read, or cannot support the model.
    """
    chosen, bound = read_method(method, options, read_seed(seed)), bind(model, data)
    return Fit(Fitted(bound, chosen, estimate(bound, chosen, read_start(bound, start))))


def loglik(
    model: Model,
    data: Data,
    method: MethodLike = "laplace",
    *,
    at: Values,
    by_group: bool = False,
    **options: Any,
) -> Any:
    """A method's log-likelihood at given values, without fitting.

    Args:
        model: the model.
        data: a DataFrame, or the path of a data file.
        method: as for `fit`. For "lme" the model is linearised at `at` and its conditional modes.
        at: a fit, or a value for every parameter that the model does not hold.
        by_group: return a Series with each outermost group's term, in place of their sum.
        **options: the method's own.
    """
    chosen, bound = read_method(method, options), _bind_like(model, data, at, with_response=True)
    chosen.require_suitable(bound)
    if by_group and chosen.is_restricted:
        raise ModelError("The restricted likelihood is not a sum over groups. Use reml=False with by_group.")
    values = read_at(bound, at)
    with np.errstate(all="ignore"):
        likelihood = chosen.likelihood(bound, values)
        total = likelihood.at(values)
    if not np.isfinite(total.value):
        warnings.warn("The log-likelihood is not finite at these values.", stacklevel=2)
    elif lost := lost_modes(likelihood, [part.found for part in total.parts]):
        warnings.warn(lost, stacklevel=2)
    return pd.Series(likelihood.by_cluster(total), bound.clusters, name="loglik") if by_group else total.value


def simulate(model: Model, data: Data, *, at: Values, seed: int | None = None) -> pd.DataFrame:
    """A copy of the data with a new response, drawn with new random effects for every group.

    The response's column may be absent or empty. If it has some values, the rows without one stay empty,
    as dosing rows should, and the limits of a censored response carry over.

    Args:
        model: the model.
        data: a DataFrame, or the path of a data file.
        at: a fit, or a value for every parameter that the model does not hold.
        seed: makes the result repeatable.
    """
    frame, rng = as_frame(model, data), np.random.default_rng(read_seed(seed))
    names = response_names(model)
    is_censored = model._draft.sides.response.censoring is not None and all(name in frame for name in names)
    is_given = frame[names[0]].notna().to_numpy() if names[0] in frame else np.zeros(len(frame), dtype=bool)
    bound = _bind_like(model, frame, at, with_response=bool(is_censored and is_given.any()))
    if is_given.any() and not is_given.all():
        bound = bound.observing(is_given)
    return with_outcome(frame, bound, simulate_outcome(bound, read_at(bound, at), rng))


class BoundProblem(Problem):
    """The problem that a method of your own is called with, and the labels that go with it."""

    def __init__(self, bound: BoundModel) -> None:
        super().__init__(bound.batches("exact")[0].density)
        self._bound = bound

    @property
    def groups(self) -> pd.Index:
        """The outermost groups, in the order of every result."""
        return self._bound.clusters

    def theta(self, at: Values) -> np.ndarray:
        """The vector of parameters for a fit, or for a value of every parameter by name."""
        return self._bound.parameters.pack(read_at(self._bound, at))


def problem(model: Model, data: Data) -> BoundProblem:
    """The model's integrand on these data, to experiment with approximations of your own.

    Its functions are plain JAX, so call them with 64-bit floats on, as in `with jax.enable_x64(True):`.
    """
    _warn_if_single_precision("nb.problem")
    return BoundProblem(bind(model, data))


def numpyro_model(model: Model, data: Data) -> Callable[..., None]:
    """The model as a NumPyro model, for any kernel, SVI or `Predictive`. It runs in your JAX settings.

    Its sites are the parameters, `u(group)` and `b(group)` for the spherical and the scaled random effects,
    and the response, which is drawn and not observed if the model is called with `simulate=True`. Default
    priors take their scales from a Laplace fit, which is made here if any is needed.
    """
    from nlmebayes.bayes.numpyro_model import as_numpyro
    from nlmebayes.bayes.priors import read_some_priors
    from nlmebayes.estimation.sampling import complete_priors

    _warn_if_single_precision("nb.numpyro_model")
    bound = bind(model, data)
    priors = read_some_priors(bound, model.priors)
    if priors.missing:
        priors = complete_priors(bound, estimate(bound, read_method("laplace"), read_start(bound, None)))
    return as_numpyro(bound, priors)


def _warn_if_single_precision(name: str) -> None:
    if not jax.enable_x64.value:
        warnings.warn(
            f"{name} runs in your JAX settings, where 64-bit floats are off, so its results will be inaccurate. "
            "Call jax.config.update('jax_enable_x64', True) first, or work within `with jax.enable_x64(True):`.",
            stacklevel=3,
        )


def _bind_like(model: Model, data: Data, at: Values, *, with_response: bool) -> BoundModel:
    """With a fit of the same model, new data are coded as its data were."""
    if not (isinstance(at, Fit) and at.model == model):
        return bind(model, data, with_response=with_response)
    frame, fitted = as_frame(model, data), at._fitted.bound
    optional = [] if with_response else response_names(model)
    columns = [name for name in fitted.specification.columns if name in frame or name not in optional]
    return fitted.on(Table(frame, columns), with_response=with_response)
