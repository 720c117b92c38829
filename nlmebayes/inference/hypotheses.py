"""Wald tests of coefficients and terms. With an infinite denominator, t is z and F is χ²/df."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from nlmebayes.binding.predictors import coefficient_name
from nlmebayes.errors import ModelError, listing
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.inference.degrees import coefficient_degrees, term_degrees
from nlmebayes.options import one_or_many, read_choice

COLUMNS = ["num_df", "den_df", "F", "p_value"]


def coefficient_tests(fitted: Fitted) -> pd.DataFrame:
    """For MCMC, the p-value is twice the share of the draws on the far side of zero."""
    estimate, free = fitted.estimate, fitted.parameters.free_coefficients
    values, errors, degrees = (
        estimate.values[free],
        estimate.std_errors[free],
        coefficient_degrees(fitted)[free],
    )
    ratios = values / np.where(errors > 0, errors, np.nan)
    if estimate.posterior is None:
        p_values = 2 * special.stdtr(degrees, -np.abs(ratios))
    else:
        above = (estimate.posterior.values[..., free] > 0).mean(axis=(0, 1))
        p_values = 2 * np.minimum(above, 1 - above)
    return pd.DataFrame(
        {"estimate": values, "std_error": errors, "df": degrees, "t": ratios, "p_value": p_values},
        pd.Index([fitted.parameters.names[place] for place in free], dtype=object),
    )


def term_tests(fitted: Fitted, kind: str, together: str | Sequence[str] | None) -> pd.DataFrame:
    """A sequential test allows for the terms before it, and a marginal one for all the others."""
    kind, terms = read_choice("kind", kind, ("sequential", "marginal")), _terms(fitted)
    degrees = dict(zip(terms, term_degrees(fitted, list(terms.values())), strict=True))
    rows = {}
    if together is not None:
        names = [read_choice("terms", name, terms) for name in one_or_many("terms", together)]
        if len(np.unique([degrees[name] for name in names])) > 1:
            raise ModelError(
                f"The terms {listing(names)} have different denominator degrees of freedom, so no F test "
                "covers them together. Test them apart, or compare fits with and without them by nb.anova."
            )
        places = sorted({place for name in names for place in terms[name]})
        rows[" + ".join(names)] = _test(fitted, places, [], degrees[names[0]])
    else:
        for name, places in terms.items():
            later = [place for place in fitted.parameters.free_coefficients if place > places[-1]]
            rows[name] = _test(fitted, places, later if kind == "sequential" else [], degrees[name])
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), dtype=object), COLUMNS)


def _terms(fitted: Fitted) -> dict[str, list[int]]:
    """The places of each term's free coefficients."""
    terms: dict[str, list[int]] = {}
    for predictor in fitted.bound.structure.predictors:
        for place, term in enumerate(predictor.coding.terms, predictor.first):
            if place not in fitted.parameters.held:
                terms.setdefault(coefficient_name(predictor.parameter, term), []).append(place)
    return terms


def _test(fitted: Fitted, tested: list[int], absent: list[int], degrees: float) -> tuple[float, ...]:
    """That the tested coefficients are zero, in a model that leaves the absent ones out."""
    estimate, places, count = fitted.estimate, absent + tested, len(tested)
    errors = estimate.std_errors[places]
    try:
        root = np.linalg.cholesky(estimate.covariance[np.ix_(places, places)] / np.outer(errors, errors))
    except np.linalg.LinAlgError:
        return count, degrees, np.nan, np.nan

    def squares(values: np.ndarray) -> np.ndarray:
        return (np.linalg.solve(root, (values[..., places] / errors).T)[-count:] ** 2).sum(axis=0)

    statistic = float(squares(estimate.values))
    if estimate.posterior is not None:
        # The share of the draws that lie further from their mean than zero does.
        draws = estimate.posterior.values.reshape(-1, len(estimate.values))
        p_value = (squares(draws - estimate.values) >= statistic).mean()
    elif np.isinf(degrees):
        p_value = special.chdtrc(count, statistic)
    else:
        p_value = special.fdtrc(count, degrees, statistic / count)
    return count, degrees, statistic / count, float(p_value)
