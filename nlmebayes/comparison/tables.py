"""The estimates of a comparison, side by side."""

import numpy as np
import pandas as pd

from nlmebayes.comparison.lineup import Lineup
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.inference.intervals import wald

QUANTITIES = ("estimate", "std_error", "lower", "upper")
LEVEL = 0.95
ENDS = ("lower", "upper")


def by_parameter(lineup: Lineup, quantity: str) -> pd.DataFrame:
    """A method that failed has an empty column."""
    index = pd.Index(lineup.bound.parameters.names, dtype=object, name="parameter")
    columns = {label: _read(fit, quantity) for label, fit in lineup.fits.items()}
    return pd.DataFrame(columns, index, pd.Index(lineup.labels, dtype=object, name="method"), dtype=float)


def _read(fitted: Fitted, quantity: str) -> np.ndarray:
    estimate = fitted.estimate
    if quantity not in ENDS:
        return estimate.values if quantity == "estimate" else estimate.std_errors
    ends = wald(fitted, LEVEL) if estimate.posterior is None else estimate.posterior.intervals(LEVEL)
    return ends[:, ENDS.index(quantity)]
