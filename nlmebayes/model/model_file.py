"""A model as plain values, for the inside of a stored fit."""

from collections.abc import Mapping
from typing import Any

from nlmebayes.errors import ModelError
from nlmebayes.model.mean_function import AbsentMean, Signature, signature_of
from nlmebayes.model.model import Model, from_arguments
from nlmebayes.model.prior_text import prior_text
from nlmebayes.model.toml_text import FORMAT_VERSION
from nlmebayes.options import require_readable


def to_stored(model: Model) -> dict[str, Any]:
    """What JSON can hold: priors as text, and a mean function as its signature."""
    stored = {"format_version": FORMAT_VERSION, **model.to_dict()}
    if model.priors:
        stored["priors"] = {name: prior_text(prior) for name, prior in model.priors.items()}
    if model.mean is not None:
        signature = signature_of(model.mean)
        stored["mean"] = {
            "name": signature.name,
            "arguments": list(signature.arguments),
            "optional": list(signature.optional),
        }
    return stored


def from_stored(stored: Mapping[str, Any]) -> Model:
    if not isinstance(stored, Mapping):
        raise _damaged()
    arguments = dict(stored)
    require_readable("The model", arguments.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    if "mean" in arguments:
        arguments["mean"] = _absent_mean(arguments["mean"])
    return from_arguments(arguments)


def _absent_mean(stored: Any) -> AbsentMean:
    match stored:
        case {"name": str(name), "arguments": list(arguments), "optional": list(optional)}:
            if all(isinstance(each, str) for each in arguments + optional):
                return AbsentMean(Signature(name, tuple(arguments), tuple(optional)))
    raise _damaged()


def _damaged() -> ModelError:
    return ModelError("The stored model is damaged. Fit the model and save it again.")
