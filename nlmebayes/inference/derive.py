"""Functions of the parameters: by the delta method, or from the draws."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from nlmebayes.data.evaluate import evaluate_with
from nlmebayes.errors import ModelError, listing, suggestion, warn
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.language.expression import parse_expression
from nlmebayes.language.tree import Expression, names_in
from nlmebayes.model.defines import reachable
from nlmebayes.options import one_or_many, read_coverage

COLUMNS = ["estimate", "std_error", "lower", "upper"]
STEP = 1e-4  # in standard errors

Texts = str | Sequence[str] | Mapping[str, str]


def derive(fitted: Fitted, texts: Texts, level: float) -> pd.Series | pd.DataFrame:
    level = read_coverage("level", level)
    given = one_or_many("text", texts.values() if isinstance(texts, Mapping) else texts)
    rows = [_summarise(fitted, text, level) for text in given]
    table = pd.DataFrame(rows, pd.Index(list(texts) if isinstance(texts, Mapping) else given), COLUMNS)
    return table.iloc[0] if isinstance(texts, str) else table


def _summarise(fitted: Fitted, text: str, level: float) -> list[float]:
    estimate, (function, places) = fitted.estimate, _read(fitted, text)
    draws = estimate.values[None] if estimate.posterior is None else estimate.posterior.values
    results = np.broadcast_to(function(draws), draws.shape[:-1])
    if not np.isfinite(results).all():
        where = "the estimates" if estimate.posterior is None else f"{np.sum(~np.isfinite(results))} of the draws"
        raise ModelError(f"{text!r} is not finite at {where}. Check its logs, roots and divisions.")
    if estimate.posterior is not None:
        return [
            results.mean(),
            results.std(ddof=1),
            *np.quantile(results, [(1 - level) / 2, (1 + level) / 2]),
        ]

    value, errors = results[0], estimate.std_errors
    if unknown := [fitted.parameters.names[place] for place in places if np.isnan(errors[place])]:
        warn(
            f"{text!r} has no standard error, since {listing(unknown)} has none. "
            "Compute it in each row of fit.bootstrap()."
        )
        return [value, np.nan, np.nan, np.nan]
    moving = [place for place in places if errors[place] > 0]
    steps = STEP * (np.eye(len(errors)) * np.nan_to_num(errors))[moving]
    slopes = (function(estimate.values + steps) - function(estimate.values - steps)) / (2 * STEP * errors[moving])
    error = np.sqrt(np.maximum(slopes @ estimate.covariance[np.ix_(moving, moving)] @ slopes, 0))
    reach = special.ndtri((1 + level) / 2) * error
    return [value, error, value - reach, value + reach]


def _read(fitted: Fitted, text: str) -> tuple[Callable[[np.ndarray], np.ndarray], list[int]]:
    """The text as a function of values on the last axis, and the places of the parameters that it uses."""
    if not isinstance(text, str):
        raise ModelError(f"`derive` takes an expression as text, such as 'exp(lKe)', not {text!r}.")
    parameters, defines = fitted.parameters, fitted.bound.specification.defines
    expression = parse_expression(_quote_names(text, parameters.names))
    needed = reachable(names_in(expression), defines)
    _require_constant(fitted, expression)
    places = {name: parameters.places[name] for name in needed if name not in defines}

    def function(values: np.ndarray) -> np.ndarray:
        known = {name: values[..., place] for name, place in places.items()}
        for name, body in defines.items():
            if name in needed:
                known[name] = evaluate_with(body, known)
        return evaluate_with(expression, known)

    return function, list(places.values())


def _quote_names(text: str, names: Sequence[str]) -> str:
    """Puts backticks round names such as sd(Subject:lKa), so that the user need not."""
    awkward = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
    pattern = "|".join(["`[^`]*`", *(rf"(?<![\w.]){re.escape(name)}(?![\w.])" for name in awkward)])
    return re.sub(pattern, lambda found: found[0] if found[0].startswith("`") else f"`{found[0]}`", text)


def _require_constant(fitted: Fitted, expression: Expression) -> None:
    bound, names = fitted.bound, fitted.parameters.names
    defines = bound.specification.defines
    varying = {p.parameter for p in bound.structure.predictors if p.names != (p.parameter,) or p.offsets}
    for name in names_in(expression):
        if name not in defines and name not in names:
            raise ModelError(
                f"{name!r} is not a parameter of this model.{suggestion(name, [*names, *defines])} "
                f"The parameters are: {listing(names, most=40)}."
            )
        uses = [each for each in reachable([name], defines) if each not in defines]
        if name in defines and any(each in varying or each not in names for each in uses):
            raise ModelError(
                f"{name!r} changes with the data, so it has no single value. "
                f"Use predict(data, what={name!r}), or write it out in the coefficients."
            )
