"""Intervals for the parameters, on their natural scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nlmebayes.estimation.fitted import Fitted
from nlmebayes.inference.bootstrap import bootstrap
from nlmebayes.inference.degrees import coefficient_degrees
from nlmebayes.inference.profile import Profiler
from nlmebayes.options import read_choice, read_coverage

METHODS = ("wald", "profile", "bootstrap")


def intervals(
    fitted: Fitted,
    method: str,
    level: float,
    names: str | Sequence[str] | None,
    *,
    replicates: int,
    seed: int | None,
    progress: bool,
) -> pd.DataFrame:
    posterior = fitted.estimate.posterior
    method = read_choice("method", method, METHODS if posterior is None else (*METHODS, "credible"))
    level, places = read_coverage("level", level), fitted.parameters.places_of(names)
    counts: dict[str, Any] = {}
    if posterior is not None:
        method, ends = "credible", posterior.intervals(level)[places]
    elif method == "wald":
        ends = wald(fitted, level)[places]
    elif method == "profile":
        ends = Profiler(fitted).intervals(places, level, progress=progress)
    else:
        refits = bootstrap(fitted, replicates, seed, progress=progress)
        ends, counts = refits.iloc[:, places].quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy().T, refits.attrs
    index = pd.Index([fitted.parameters.names[place] for place in places], dtype=object)
    table = pd.DataFrame(np.column_stack([fitted.estimate.values[places], ends]), index, ["estimate", "lower", "upper"])
    table.attrs = {"method": method, "level": level, **counts}
    return table


def wald(fitted: Fitted, level: float) -> np.ndarray:
    """(parameters, 2). Symmetric on the scale where each parameter has no bounds, so never beyond them."""
    estimate = fitted.estimate
    reaches = special.stdtrit(coefficient_degrees(fitted), (1 + level) / 2) * estimate.std_errors
    ends = np.column_stack([estimate.values] * 2)
    with np.errstate(all="ignore"):
        for place in np.flatnonzero(reaches != 0):
            steps = np.array([-1, 1]) * reaches[place]
            ends[place] = fitted.parameters.items[place].range.moved(estimate.values[place], steps)
    return ends
