"""The response row by row, checked against its family's support."""

from typing import NamedTuple

import numpy as np

from approximations.observation.base import Observation
from approximations.observation.censored import Censored
from approximations.observation.correlation import Markov, Patterned
from approximations.observation.discrete import Binomial, NegativeBinomial, Poisson
from approximations.observation.gaussian import Gaussian
from approximations.observation.student import Student
from approximations.observation.variance import VarianceFunction
from nlmebayes.binding.rows import Rows
from nlmebayes.data.column import NUMBER, Floats
from nlmebayes.errors import DataError
from nlmebayes.language.expression import show
from nlmebayes.language.tree import Name
from nlmebayes.model.families import CONTINUOUS
from nlmebayes.model.specification import Specification
from nlmebayes.parameters.blocks import Block
from nlmebayes.parameters.parameter import POSITIVE, Parameter


class Outcome(NamedTuple):
    y: Floats
    side: Floats  # of censoring


def family_blocks(family: str) -> list[Block]:
    sigma = [Parameter("sigma", "sigma", POSITIVE)] if family in CONTINUOUS else []
    own = {"student": ["nu"], "negative_binomial": ["shape"]}.get(family, [])
    blocks = [Block((parameter,), parameter.name, ((),)) for parameter in sigma]
    # The shape has the form of a variance function's parameters, which it becomes in a working model.
    places = ((0, 0),) if family == "negative_binomial" else ((),)
    return blocks + [Block((Parameter(name, "family", POSITIVE),), name, places) for name in own]


def read_outcome(specification: Specification, rows: Rows) -> Outcome:
    response = specification.response
    if specification.family == "bernoulli" and isinstance(response.expression, Name):
        _require_not_two_labels(response.expression.name, rows)
    remedy = "Such rows are not dropped as missing: correct or remove them, or transform the response otherwise."
    y = rows.numbers(response.expression, "The response", remedy)
    if response.censoring is None:
        return Outcome(y, np.zeros(len(rows)))
    side = rows.numbers(response.censoring, "In cens(),", "Correct those rows.")
    remedy = "Use -1 where the response is below its value, 1 where it is above, and otherwise 0."
    rows.require(np.isin(side, (-1, 0, 1)), f"In cens(), {show(response.censoring)} is not -1, 0 or 1", remedy)
    return Outcome(y, side)


def build_observation(
    specification: Specification,
    rows: Rows,
    outcome: Outcome,
    variance: VarianceFunction,
    correlation: Markov | Patterned | None,
) -> Observation:
    family, (y, side), present = specification.family, outcome, rows.observed
    if family == "student":
        return Student(y, present, variance)
    if specification.response.censoring is not None:
        return Censored(y, present, variance, side)
    if family == "gaussian":
        return Gaussian(y, present, variance, correlation)

    from scipy.special import gammaln

    outside = f"The response {specification.response.label} is outside the support of the {family} family"
    if family == "bernoulli":
        remedy = "It must be 0 or 1. For counts of successes, use family='binomial' and 'y | trials(n) ~ ...'."
        rows.require((y == 0) | (y == 1), outside, remedy)
    rows.require((y >= 0) & (y % 1 == 0), outside, "It must be a count: a whole number, 0 or more.")
    if family in ("poisson", "negative_binomial"):
        return (Poisson if family == "poisson" else NegativeBinomial)(y, present, gammaln(y + 1))
    trials = np.ones(len(rows))
    if (expression := specification.response.trials) is not None:
        trials = rows.numbers(expression, "In trials(),", "Correct those rows.")
        fault = f"In trials(), {show(expression)} is not a whole number of 0 or more"
        rows.require((trials >= 0) & (trials % 1 == 0), fault, "Correct those rows.")
        rows.require(y <= trials, outside, f"It cannot exceed the number of trials, {show(expression)}.")
    log_ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return Binomial(y, present, trials, log_ways, link=specification.link)


def _require_not_two_labels(name: str, rows: Rows) -> None:
    labels = rows.table.labels(name).texts if rows.table.holds_text(name) else ()
    if len(labels) == 2 and not any(map(NUMBER.fullmatch, labels)):
        raise DataError(
            f"Column {name!r} holds the labels {labels[0]!r} and {labels[1]!r}. Say which is a success, as in "
            f"'{show(Name(name))} == \"{labels[1]}\" ~ ...'."
        )
