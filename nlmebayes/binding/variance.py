"""Variance functions: their parameters, and their covariates row by row."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from approximations.observation.variance import Term
from nlmebayes.binding.rows import Rows
from nlmebayes.binding.strata import Strata
from nlmebayes.data.column import Floats
from nlmebayes.language.expression import show
from nlmebayes.model.specification import Specification, VarianceTerm
from nlmebayes.parameters.blocks import Block
from nlmebayes.parameters.parameter import POSITIVE, REAL, Parameter

PARAMETERS = {
    "power": {"power": REAL},
    "const_power": {"const": POSITIVE, "power": REAL},
    "const_prop": {"const": POSITIVE, "prop": POSITIVE},
    "exponential": {"exponent": REAL},
    "by": {"ratio": POSITIVE},
    "fixed": {},
}
ZERO_REMEDY = "That makes the variance 0 or infinite. Use const_power() or const_prop(), or remove those rows."


@dataclass(frozen=True)
class VarianceFactor:
    term: VarianceTerm
    key: str  # of its array of parameters; empty if it has none
    prefix: str
    strata: Strata

    @property
    def shape(self) -> tuple[int, int]:
        return len(PARAMETERS[self.term.kind]), len(self.strata.levels)

    @property
    def follows_mean(self) -> bool:
        return self.term.covariate is None and self.term.kind != "by"

    @property
    def exponent(self) -> str | None:
        """The role of the parameter that sigma's unit depends on, if it has one."""
        return next((role for role in PARAMETERS[self.term.kind] if role in ("power", "exponent")), None)

    def name(self, role: str, stratum: int) -> str:
        return f"{self.prefix}.{role}{self.strata.suffixes[stratum]}"

    def block(self) -> Block:
        # Under by(), sigma is the first level's standard deviation.
        strata = range(self.term.kind == "by", len(self.strata.levels))
        cells = {
            (row, stratum): Parameter(self.name(role, stratum), "variance", limits)
            for row, (role, limits) in enumerate(PARAMETERS[self.term.kind].items())
            for stratum in strata
        }
        return Block(tuple(cells.values()), self.key, tuple(cells))

    def covariate(self, rows: Rows) -> Floats | None:
        kind, expression = self.term.kind, self.term.covariate
        if expression is None:
            return None
        values = rows.numbers(expression, f"In {kind}(),", "Correct or remove those rows.")
        if kind == "fixed":
            remedy = "It is a variance: correct or remove those rows."
            rows.require(values > 0, f"In fixed(), {show(expression)} is not positive", remedy)
        if kind == "power":
            rows.require(values != 0, f"In power(), {show(expression)} is 0", ZERO_REMEDY)
        return values

    def bind(self, rows: Rows) -> Term:
        return Term(self.covariate(rows), self.strata.codes(rows), kind=self.term.kind, key=self.key)

    def magnitudes(self, rows: Rows, y: Floats) -> Floats:
        """What its exponent multiplies in the log standard deviation, with the response for the mean."""
        covariate = self.covariate(rows)
        values = (y if covariate is None else covariate)[rows.observed]
        if self.term.kind == "exponential":
            return values
        return np.log(np.abs(values[values != 0])) if values.any() else np.zeros(1)


def learn_variance(specification: Specification, rows: Rows) -> tuple[VarianceFactor, ...]:
    factors = []
    uses: Counter[str] = Counter()
    for number, term in enumerate(specification.variance):
        roles = PARAMETERS[term.kind]
        copy = 1 + max((uses[role] for role in roles), default=0)
        uses.update({role: copy - uses[role] for role in roles})
        prefix = "variance" if copy == 1 else f"variance{copy}"
        factors.append(
            VarianceFactor(term, f"variance{number}" if roles else "", prefix, Strata.learn(term.strata, rows))
        )
    return tuple(factors)
