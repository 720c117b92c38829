"""The estimates of a comparison, side by side."""

import numpy as np
import pandas as pd

from nlmebayes.comparison.lineup import Lineup
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.inference.intervals import wald

QUANTITIES = ("estimate", "std_error", "lower", "upper")
LEVEL = 0.95
TAILS = {"lower": (1 - LEVEL) / 2, "upper": (1 + LEVEL) / 2}


def by_parameter(lineup: Lineup, quantity: str) -> pd.DataFrame:
    """A method that failed has an empty column."""
    index = pd.Index(lineup.bound.parameters.names, dtype=object, name="parameter")
    columns = {label: _read(fit, quantity) for label, fit in lineup.fits.items()}
    return pd.DataFrame(columns, index, pd.Index(lineup.labels, dtype=object, name="method"), dtype=float)


def _read(fitted: Fitted, quantity: str) -> np.ndarray:
    estimate = fitted.estimate
    if quantity not in TAILS:
        return estimate.values if quantity == "estimate" else estimate.std_errors
    if estimate.posterior is not None:
        return np.quantile(estimate.posterior.values, TAILS[quantity], axis=(0, 1))
    return wald(fitted, LEVEL)[:, list(TAILS).index(quantity)]
