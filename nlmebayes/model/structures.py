"""The short texts beside the formula: `order`, `variance` and `correlation`."""

import re
from collections.abc import Collection

from nlmebayes.errors import ModelError, listing, suggestion
from nlmebayes.language.calls import parse_call
from nlmebayes.language.expression import read_expression, read_number
from nlmebayes.language.grammar import parse
from nlmebayes.language.grouping import read_levels
from nlmebayes.language.limits import Allowance
from nlmebayes.language.syntax import Node, bind_arguments
from nlmebayes.model.specification import CorrelationTerm, Order, VarianceTerm

MOST_ARMA_ORDER = 20
MOST_BAND_ORDER = 100

VARIANCES = ("power", "const_power", "const_prop", "exponential", "by", "fixed")
# Each with the keywords that it alone takes.
CORRELATIONS = {
    "ar1": (),
    "car1": (),
    "arma": ("p", "q"),
    "exchangeable": (),
    "toeplitz": ("order",),
    "banded": ("order",),
    "unstructured": (),
}
NLME_NAMES = {
    "varPower": 'variance="power()"',
    "varConstPower": 'variance="const_power()"',
    "varConstProp": 'variance="const_prop()"',
    "varExp": 'variance="exponential()"',
    "varIdent": 'variance="by(g)"',
    "varFixed": 'variance="fixed(v)"',
    "varComb": 'variance=["power()", "by(g)"]',
    "corAR1": 'correlation="ar1(day)"',
    "corCAR1": 'correlation="car1(time)"',
    "corARMA": 'correlation="arma(p=1, q=1)"',
    "corCompSymm": 'correlation="exchangeable()"',
    "corSymm": 'correlation="unstructured()"',
}
NLME_FORM = re.compile(r"[(,]\s*(form\s*=\s*)?~")


def parse_order(text: str) -> Order:
    node = parse(text)
    if node.operators == ("|",):
        return Order(_column(node.children[0]), _columns(node.children[1]))
    if not node.is_name:
        raise node.error('Write the order as "time|Subject", or as "time" if all rows are one series.')
    return Order(node.value, ())


def parse_variance(text: str, allowance: Allowance) -> VarianceTerm:
    call = _known_call(text, VARIANCES, "power(x), power(x, by=g), power() for the fitted mean, or by(g)")
    if call.value == "by":
        if not call.children:
            raise call.error("by() needs the column whose levels differ in variance, as in by(Sex).")
        return VarianceTerm("by", strata=_columns(*call.children))
    if call.value == "fixed":
        return VarianceTerm("fixed", read_expression(bind_arguments(call, ["v"])["v"], allowance))
    bound = bind_arguments(call, optional=["x"], keywords=["by"])
    if "x" in bound and bound["x"].joins_with("|"):
        raise bound["x"].operator_error(0, f"Give strata with by=, as in {call.value}(x, by=g).")
    return VarianceTerm(
        call.value,
        covariate=read_expression(bound["x"], allowance) if "x" in bound else None,
        strata=_columns(bound["by"]) if "by" in bound else (),
    )


def parse_correlation(text: str) -> CorrelationTerm:
    call = _known_call(text, CORRELATIONS, "ar1(day) or ar1(day, group=g)")
    bound = bind_arguments(call, optional=["time"], keywords=[*CORRELATIONS[call.value], "group", "by"])
    if "time" in bound and bound["time"].joins_with("|"):
        raise bound["time"].operator_error(0, f"Give groups with group=, as in {call.value}(day, group=g).")
    p, q = (_count(bound[key], 0, MOST_ARMA_ORDER) if key in bound else 0 for key in "pq")
    if call.value == "arma" and p + q == 0:
        raise call.error("arma() needs p or q above zero, as in arma(p=1, q=1).")
    return CorrelationTerm(
        call.value,
        time=_column(bound["time"]) if "time" in bound else None,
        grouping=_columns(bound["group"]) if "group" in bound else (),
        strata=_columns(bound["by"]) if "by" in bound else (),
        p=p,
        q=q,
        order=_count(bound["order"], 1, MOST_BAND_ORDER) if "order" in bound else None,
    )


def _known_call(text: str, kinds: Collection[str], examples: str) -> Node:
    # nlme's calls hold a tilde, which would be the first complaint and not the useful one.
    if (name := text.partition("(")[0].strip()) in NLME_NAMES:
        raise ModelError(f"{name} is nlme's name. Here it is written as in {NLME_NAMES[name]}.")
    if NLME_FORM.search(text):
        raise ModelError(f"There is no form=~ here. Name the columns alone, as in {examples}.")
    call = parse_call(text)
    if call.value not in kinds:
        nearest = suggestion(call.value, kinds)
        raise call.error(f"There is no structure {call.value!r}.{nearest} Choose from: {listing(kinds)}.")
    return call


def _column(node: Node) -> str:
    if not (node.is_name or node.kind == "text"):
        raise node.error("Only a column's name can stand here. Compute the values as a column of the data.")
    return node.value


def _columns(*nodes: Node) -> tuple[str, ...]:
    """The columns whose combinations are the groups: g, a:b or a/b."""
    names: list[str] = []
    for node in nodes:
        names += [node.value] if node.kind == "text" else read_levels(node)[-1]
    return tuple(dict.fromkeys(names))


def _count(node: Node, least: int, most: int) -> int:
    if node.kind != "number" or read_number(node) not in range(least, most + 1):
        raise node.error(f"Give a whole number from {least} to {most}.")
    return int(read_number(node))
