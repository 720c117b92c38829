"""Checks of the options that the questions to a fit share."""

import inspect
import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from nlmebayes.errors import ModelError, listing, suggestion
from nlmebayes.estimation.fitted import Fitted


def read_choice(argument: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"`{argument}` is {value!r}.{suggestion(value, choices)} "
            f"Use one of: {listing(map(repr, choices), most=40)}."
        )
    return value


def read_count(argument: str, value: Any, least: int, most: int = 1_000_000) -> int:
    if not is_whole(value) or not least <= value <= most:
        raise ModelError(f"`{argument}` is {value!r}. Give a whole number from {least} to {most:,}.")
    return int(value)


def read_coverage(argument: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ModelError(f"`{argument}` is {value!r}. Give a share between 0 and 1, such as 0.95.")
    return float(value)


def read_seed(seed: Any) -> int | None:
    if seed is None:
        return None
    if not is_whole(seed) or not 0 <= int(seed) < 2**63:
        raise ModelError(f"`seed` is {seed!r}. Give a whole number of 0 or more, or None.")
    return int(seed)


def read_places(fitted: Fitted, names: str | Sequence[str] | None) -> list[int]:
    """Of the parameters named, or of all."""
    parameters = fitted.parameters
    if names is None:
        return list(range(len(parameters.names)))
    return [parameters.place_of(name, "parameters") for name in one_or_many("parameters", names)]


def one_or_many(argument: str, given: Any) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise ModelError(f"`{argument}` is empty. Give at least one.")
    return items


def is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def warn(message: str) -> None:
    """Points at the caller's own line, however deep the question went."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("nlmebayes."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)


def warn_if_not_converged(fitted: Fitted, what: str) -> None:
    if not fitted.estimate.converged:
        warn(f"The fit did not converge, so {what} cannot be trusted. {fitted.estimate.failures[0]}")
