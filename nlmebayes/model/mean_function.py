"""A mean given as a Python function: the names that it asks for, and its stand-in in a stored fit."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from nlmebayes.errors import ModelError


@dataclass(frozen=True)
class Signature:
    name: str
    arguments: tuple[str, ...]
    optional: tuple[str, ...] = ()  # those with a default, which are passed only if the model has them


@dataclass(frozen=True)
class AbsentMean:
    """Files hold no code, so a stored model keeps only its function's signature."""

    signature: Signature

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ModelError(
            f"This model's mean is the Python function {self.signature.name}, which a stored fit does not "
            "hold. Build the model again and open the fit with nb.load(path, model=model)."
        )


def signature_of(function: Callable[..., Any]) -> Signature:
    if isinstance(function, AbsentMean):
        return function.signature
    remedy = "Name each argument after a column or a parameter: def mean(Time, A, k)."
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise ModelError(f"The arguments of `mean` have no names that can be read. {remedy}") from None
    for parameter in parameters:
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise ModelError(f"`mean` is called with keywords, so it cannot take {parameter}. {remedy}")
    return Signature(
        name=getattr(function, "__name__", type(function).__name__),
        arguments=tuple(parameter.name for parameter in parameters),
        optional=tuple(each.name for each in parameters if each.default is not each.empty),
    )
