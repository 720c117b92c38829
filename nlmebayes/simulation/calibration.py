"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

If the truth is drawn from the prior and the data from the truth, the truth is one more draw from the
posterior, so its rank among a correct sampler's independent draws is uniform.
"""

import numpy as np

from nlmebayes.binding.bound import BoundModel
from nlmebayes.errors import ModelError, listing

RANKED_DRAWS = 99  # so that there are a hundred ranks
BINS = 10


def require_explicit_priors(bound: BoundModel) -> None:
    from nlmebayes.bayes.priors import read_some_priors

    if missing := read_some_priors(bound, bound.model.priors).missing:
        raise ModelError(
            f"A calibration needs a prior for {listing(missing, most=40)}. The default priors depend "
            "on the data, so the data cannot be drawn from them. Give each in the model's `priors`."
        )


def draw_truth(bound: BoundModel, rng: np.random.Generator) -> dict[str, float]:
    from nlmebayes.bayes.priors import read_priors

    values = read_priors(bound, bound.model.priors).sample(1, rng)[0]
    return dict(zip(bound.parameters.names, values.tolist(), strict=True))


def rank(truth: float, chains: np.ndarray) -> int:
    """How many of some draws lie below the truth. They are spread out, to be nearly independent."""
    draws = chains.ravel()
    return int(np.sum(draws[np.arange(RANKED_DRAWS) * len(draws) // RANKED_DRAWS] < truth))


def histogram(ranks: np.ndarray) -> np.ndarray:
    known = ranks[~np.isnan(ranks)].astype(int)
    return np.bincount(known * BINS // (RANKED_DRAWS + 1), minlength=BINS)


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of Pearson's test on the histogram."""
    from scipy.special import chdtrc

    counts = histogram(ranks)
    if not counts.any():
        return np.nan
    return float(chdtrc(BINS - 1, np.sum((counts - counts.mean()) ** 2) / counts.mean()))
