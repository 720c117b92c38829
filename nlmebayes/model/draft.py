"""A model parsed and checked as far as that is possible without data."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from nlmebayes.errors import ModelError, listing, located, suggestion
from nlmebayes.language.calls import parse_literal_call
from nlmebayes.language.expression import CONSTANTS, read_expression
from nlmebayes.language.formula import parse_linear_formula
from nlmebayes.language.grammar import parse
from nlmebayes.language.limits import Allowance
from nlmebayes.language.tree import Call, Expression, LinearFormula, RandomTerm, names_in, walk
from nlmebayes.model.defines import in_order, reachable
from nlmebayes.model.families import OWN_PARAMETERS, check_family, choose_link, held_values
from nlmebayes.model.mean_function import Signature, signature_of
from nlmebayes.model.sides import Sides, parse_formula
from nlmebayes.model.specification import CorrelationTerm, Order, VarianceTerm
from nlmebayes.model.structures import parse_correlation, parse_order, parse_variance

COVARIANCES = ("unstructured", "diagonal", "identity", "exchangeable")


@dataclass(frozen=True)
class Passage:
    """A piece of the model with the text that it came from, for errors that point."""

    place: str
    text: str
    expressions: tuple[Expression, ...] = ()
    columns: tuple[str, ...] = ()  # groups, strata and times, which no expression can stand for
    data_only: bool = True  # whether its expressions must do without parameters


@dataclass(frozen=True)
class Draft:
    arguments: Mapping[str, Any]
    sides: Sides
    signature: Signature | None
    params: Mapping[str, LinearFormula]
    defines: Mapping[str, Expression]
    order: Order | None
    variance: tuple[VarianceTerm, ...]
    correlation: CorrelationTerm | None
    link: str
    fix: Mapping[str, float]

    def names_in_mean(self) -> list[str]:
        """All that the mean uses, directly or through defines."""
        if self.sides.mean is not None:
            return reachable(names_in(self.sides.mean), self.defines)
        return reachable(self.signature.arguments if self.signature else (), self.defines)

    def random_terms(self) -> list[RandomTerm]:
        formulas = [self.sides.linear] if self.sides.linear else self.params.values()
        groups = [*(formula.random for formula in formulas), *(self.sides.effects or {}).values()]
        return [term for group in groups for term in group]

    def passages(self) -> Iterator[Passage]:
        written, sides, response = self.arguments, self.sides, self.sides.response
        left = tuple(filter(None, (response.expression, response.trials, response.censoring)))
        yield Passage("the response", written["formula"], left)
        if sides.linear:
            yield _linear_passage("the formula", written["formula"], sides.linear)
        elif sides.mean:
            groups = _groupings(self.random_terms()) if sides.effects else ()
            yield Passage("the formula", written["formula"], (sides.mean,), groups, data_only=False)
        for name, formula in self.params.items():
            yield _linear_passage(f"params[{name!r}]", written["params"][name], formula)
        for name, body in self.defines.items():
            yield Passage(f"define[{name!r}]", written["define"][name], (body,), data_only=False)
        if self.order:
            yield Passage("order", written["order"], columns=(self.order.time, *self.order.grouping))
        for text, term in zip(_listed(written["variance"]), self.variance, strict=True):
            yield Passage("variance", text, (term.covariate,) if term.covariate else (), term.strata)
        if structure := self.correlation:
            times = () if structure.time is None else (structure.time,)
            columns = (*times, *structure.grouping, *structure.strata)
            yield Passage("correlation", written["correlation"], columns=columns)


def make_draft(arguments: Mapping[str, Any]) -> Draft:
    draft = _parse(arguments)
    check_family(arguments, draft.sides.response)
    _check_names(draft)
    _check_parameters_used(draft)
    _check_lags(draft)
    _check_tags(draft)
    return draft


def check_not_reserved(name: str, family: str) -> None:
    if name in OWN_PARAMETERS.get(family, ()):
        raise ModelError(
            f"{name!r} already names a parameter of the {family} family. Call yours something else; "
            f"to hold the family's at a value, write fix={{{name!r}: 1}}."
        )


def _parse(arguments: Mapping[str, Any]) -> Draft:
    allowance = Allowance()
    function = arguments["mean"]
    has_params, has_function = bool(arguments["params"]), function is not None
    if has_function and not has_params:
        raise ModelError('With `mean`, list the function\'s parameters: params={"A": "1 + (1|g)", "k": "1"}.')
    with located("the formula"):
        sides = parse_formula(arguments["formula"], allowance, has_params=has_params, has_function=has_function)
    params, defines = {}, {}
    for name, text in arguments["params"].items():
        with located(f"params[{name!r}]"):
            params[name] = parse_linear_formula(text, allowance)
    for name, text in arguments["define"].items():
        with located(f"define[{name!r}]"):
            defines[name] = read_expression(parse(text), allowance)
    for name, prior in arguments["priors"].items():
        if isinstance(prior, str):
            with located(f"priors[{name!r}]"):
                parse_literal_call(prior)
    with located("order"):
        order = None if arguments["order"] is None else parse_order(arguments["order"])
    with located("variance"):
        variance = tuple(parse_variance(text, allowance) for text in _listed(arguments["variance"]))
        if len(set(variance)) < len(variance):
            raise ModelError("A term stands twice, and the two could not be told apart. Keep one.")
    with located("correlation"):
        correlation = None if arguments["correlation"] is None else parse_correlation(arguments["correlation"])
    return Draft(
        arguments=arguments,
        sides=sides,
        signature=signature_of(function) if has_function else None,
        params=params,
        defines=in_order(defines),
        order=order,
        variance=variance,
        correlation=correlation,
        link=choose_link(arguments["family"], arguments["link"]),
        fix=held_values(arguments, variance),
    )


def _check_names(draft: Draft) -> None:
    parameters = [*draft.params, *(draft.sides.effects or ())]
    for name in (*parameters, *draft.defines):
        check_not_reserved(name, draft.arguments["family"])
        if name in CONSTANTS:
            raise ModelError(f"{name!r} is a constant, so it cannot name a parameter or a define. Rename it.")
        if "`" in name:
            raise ModelError(f"The key {name!r} holds a backtick. Use backticks only inside formulas.")
    for name in parameters:
        if name in draft.defines:
            raise ModelError(f"{name!r} is both a parameter and a define. Rename or remove one of them.")


def _check_parameters_used(draft: Draft) -> None:
    used = draft.names_in_mean()
    parameters = dict.fromkeys([*draft.params, *(draft.sides.effects or ())])
    for name in parameters:
        if name not in used:
            others = [each for each in used if each not in parameters and each not in draft.defines]
            raise ModelError(
                f"The mean never uses the parameter {name!r}, so nothing could estimate it."
                f"{suggestion(name, others)} Use it or remove it."
            )


def _check_lags(draft: Draft) -> None:
    if draft.order is not None:
        return
    for passage in draft.passages():
        for node in itertools.chain.from_iterable(map(walk, passage.expressions)):
            if isinstance(node, Call) and node.function in ("lag", "diff"):
                raise ModelError(
                    f"In {passage.place}: {node.function}() needs the order of the rows. "
                    'Give it as order="time|Subject".'
                )


def _check_tags(draft: Draft) -> None:
    groupings: dict[str, dict[tuple[str, ...], None]] = {}
    for term in draft.random_terms():
        if term.tag is not None:
            groupings.setdefault(term.tag, {})[term.grouping] = None
    for tag, levels in groupings.items():
        for outer, inner in itertools.pairwise(sorted(levels, key=len)):
            if not set(outer) < set(inner):
                raise ModelError(
                    f"The tag {tag!r} is used with {':'.join(outer)} and with {':'.join(inner)}, but effects "
                    "are correlated only within one grouping. Give each its own tag, or write them alike."
                )
    for tag, structure in draft.arguments["covariance"].items():
        if tag not in groupings:
            raise ModelError(
                f"covariance names the tag {tag!r}, which no random effect has.{suggestion(tag, groupings)} "
                "A tag stands between two bars, like the p in (1|p|Subject)."
            )
        if structure not in COVARIANCES:
            raise ModelError(
                f"covariance[{tag!r}] is {structure!r}.{suggestion(structure, COVARIANCES)} "
                f"Choose from: {listing(COVARIANCES)}."
            )


def _linear_passage(place: str, text: str, formula: LinearFormula) -> Passage:
    terms = [*formula.terms, *(term for random in formula.random for term in random.terms)]
    factors = {factor.label: factor.expression for term in terms for factor in term}
    return Passage(place, text, (*factors.values(), *formula.offsets), _groupings(formula.random))


def _groupings(random: Iterable[RandomTerm]) -> tuple[str, ...]:
    return tuple(name for term in random for name in term.grouping)


def _listed(variance: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (variance,) if isinstance(variance, str) else variance or ()
