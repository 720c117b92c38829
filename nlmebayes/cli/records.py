"""Results as strict JSON."""

import json
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nlmebayes.results.fit import Fit

KEYS = (
    *("method", "options", "loglik", "aic", "bic"),
    *("estimates", "std_errors", "fixed", "se", "sd", "sigma"),
    *("converged", "singular", "messages", "priors"),
)


def fit_record(fit: "Fit") -> dict[str, Any]:
    return {key: getattr(fit, key) for key in KEYS}


def as_json(record: dict[str, Any]) -> str:
    return json.dumps(_strict(record), indent=2, allow_nan=False)


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "items"):
        return {str(key): _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
