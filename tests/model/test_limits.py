"""Past each limit comes a refusal, and up to it no RecursionError."""

import pytest

from nlmebayes.errors import ModelError
from nlmebayes.language.expression import parse_expression, show
from nlmebayes.language.limits import MOST_DEPTH
from nlmebayes.model.columns import specify
from nlmebayes.model.model import Model, parse_toml


def nested(pattern, times, core="a"):
    for _ in range(times):
        core = pattern.replace("@", core)
    return core


def joined(operator, count, prefix="x"):
    return operator.join(f"{prefix}{i}" for i in range(count))


def chain(pattern, count):
    return {"d0": "x", **{f"d{i}": pattern.replace("@", f"d{i - 1}") for i in range(1, count)}}


@pytest.mark.parametrize("pattern", ["exp(@)", "-(@)", "a^(@)", "a - (@)", "@ + a", "lag(@)"])
def test_the_deepest_expression_resolves_prints_and_compares(pattern):
    text = nested(pattern, MOST_DEPTH)
    assert specify(Model(f"y ~ {text}", {"a": "1"}, order="t"), ["y", "t"]).columns == ("y", "t")
    assert parse_expression(show(parse_expression(text))) == parse_expression(text)
    with pytest.raises(ModelError, match="150 levels"):
        parse_expression(nested(pattern, MOST_DEPTH + 1))


def test_a_linear_formula_may_be_longer_than_an_expression_is_deep():
    found = specify(Model(f"y ~ {joined('+', 500)}"), ["y", *joined(" ", 500).split()])
    assert len(found.columns) == 501


PAST_A_LIMIT = {
    "length": ({"formula": "y ~ a" + " " * 20_000}, "limit is 20,000"),
    "signs": ({"formula": "y ~ " + "-" * 2000 + "a"}, "150 levels"),
    "arguments": ({"formula": "y ~ min(" + "a," * 2000 + "a)"}, "150 levels"),
    "curves": ({"formula": "y ~ " + nested("SSmicmen(@, a, a)", 40)}, "more than 50,000"),
    "doubling defines": ({"define": chain("@ + @", 60)}, "more than 50,000"),
    "deep defines": ({"define": chain("@ + 1", 200)}, r"In define\['d151'\].*150 levels"),
    "many defines": ({"define": chain("@", 501)}, "at most 500"),
    "long defines": ({"define": {f"d{i}": "x" * 19_000 for i in range(6)}}, "100,000 characters"),
    "long priors": ({"priors": {f"d{i}": "x" * 19_000 for i in range(6)}}, "100,000 characters"),
    "order of interaction": ({"params": {"a": joined("*", 40)}}, "at most 10 variables"),
    "terms": ({"params": {"a": f"({joined('+', 100)})^2"}}, "2,000 terms"),
    "products over all formulas": (
        {"params": {f"p{i}": f"({joined('+', 10)})^10" for i in range(100)}},
        "100,000 products",
    ),
    "levels": ({"params": {"a": f"(1|{joined('/', 11)})"}}, "at most 10 columns"),
}


@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_models_past_a_limit(case):
    changes, message = PAST_A_LIMIT[case]
    with pytest.raises(ModelError, match=message):
        specify(Model(**{"formula": "y ~ a", "params": {"a": "1"}} | changes), ["y", "x"])


@pytest.mark.parametrize(
    ("text", "message"),
    [("a." * 50_000 + "a = 1", "dots"), ("a = " + "[" * 5000, "too deeply"), ("a = " + "9" * 5000, "digits")],
    ids=["key", "array", "integer"],
)
def test_files_past_a_limit(text, message):
    with pytest.raises(ModelError, match=message):
        parse_toml(text)
