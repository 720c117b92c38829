"""A model as checked trees, with every name known to be a column, a parameter or a `define`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from nlmebayes.language.tree import Expression, LinearFormula

# A plain lme4 formula is a mean with this one parameter, whose coefficients carry no prefix.
LINEAR_PREDICTOR = ""


@dataclass(frozen=True)
class Response:
    label: str  # the left side as written, without `| trials(n)` or `| cens(c)`
    expression: Expression
    trials: Expression | None = None
    censoring: Expression | None = None


@dataclass(frozen=True)
class MeanFunction:
    """A user's JAX function, called with these columns and parameters as keywords."""

    function: Callable[..., Any]
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class Order:
    time: str
    grouping: tuple[str, ...]  # empty where all rows are one series


@dataclass(frozen=True)
class VarianceTerm:
    kind: str  # power, const_power, const_prop, exponential, by or fixed
    covariate: Expression | None = None  # None is the fitted mean, except under `by`
    strata: tuple[str, ...] = ()


@dataclass(frozen=True)
class CorrelationTerm:
    kind: str  # ar1, car1, arma, exchangeable, toeplitz, banded or unstructured
    time: str | None = None
    grouping: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    p: int = 0
    q: int = 0
    order: int | None = None  # of toeplitz and banded; None is every lag


@dataclass(frozen=True, eq=False)  # hashed by identity, so that what is derived from it can be cached
class Specification:
    response: Response
    mean: Expression | MeanFunction
    predictors: Mapping[str, LinearFormula]  # by parameter of the mean
    defines: Mapping[str, Expression]  # each after those whose current value it uses
    order: Order | None
    covariance: Mapping[str, str]  # by tag
    variance: tuple[VarianceTerm, ...]
    correlation: CorrelationTerm | None
    family: str
    link: str
    fix: Mapping[str, float]
    columns: tuple[str, ...]  # every column that the model reads

    def expressions(self) -> list[Expression]:
        """Those of the response, the mean and its linear formulas."""
        found = [self.response.expression, *self.defines.values()]
        for formula in self.predictors.values():
            terms = [*formula.terms, *(term for random in formula.random for term in random.terms)]
            found += [*formula.offsets, *(factor.expression for term in terms for factor in term)]
        return found if isinstance(self.mean, MeanFunction) else [self.mean, *found]
