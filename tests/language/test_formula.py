import re

import pytest

from nlmebayes.errors import ModelError
from nlmebayes.language.expression import parse_expression
from nlmebayes.language.formula import parse_linear_formula
from nlmebayes.language.tree import Factor, Name


def labels(terms):
    return ", ".join(":".join(factor.label for factor in term) or "1" for term in terms)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("1", "1"),
        ("~ a", "1, a"),
        ("0 + a", "a"),
        ("a - 1", "a"),
        ("-1 + a", "a"),
        ("0 + a + 1", "1, a"),
        ("a:b + c + a", "1, c, a, a:b"),
        ("a:b + b:a + a:a", "1, a, a:b"),
        ("a * b * c - a:b:c", "1, a, b, c, a:b, a:c, b:c"),
        ("a * b - a", "1, b, a:b"),
        ("a / b / c", "1, a, a:b, a:b:c"),
        ("(a + b) / c", "1, a, b, a:b:c"),
        ("a:(b + c)", "1, a:b, a:c"),
        ("(a + b + c)^2", "1, a, b, c, a:b, a:c, b:c"),
        ("I(x^2) + I( x ^2) + log(Wt/70)", "1, I(x ^ 2), log(Wt / 70)"),
        ("I((x-1)*pi) + `dose (mg)` + log(`a b`)", "1, I((x - 1) * pi), dose (mg), log(`a b`)"),
        ('C(g, ref="b") + factor(h) + C', "1, C(g, ref='b'), factor(h), C"),
    ],
)
def test_terms(text, terms):
    assert labels(parse_linear_formula(text).terms) == terms


@pytest.mark.parametrize(("ref", "level"), [('"b"', "b"), ("b", "b"), ("2.0", "2"), ("-1", "-1")])
def test_a_category_keeps_its_reference(ref, level):
    ((factor,),) = parse_linear_formula(f"0 + C(g, ref={ref})").terms
    assert factor == Factor(factor.label, Name("g"), categorical=True, reference=level)


def test_offsets_are_no_terms():
    formula = parse_linear_formula("offset(log(t)) + x + offset(2 * z)")
    assert labels(formula.terms) == "1, x"
    assert formula.offsets == (parse_expression("log(t)"), parse_expression("2 * z"))


@pytest.mark.parametrize(
    ("text", "random"),
    [
        ("(1|g)", [("1", "g", None, False)]),
        ("(x|g)", [("1, x", "g", None, False)]),
        ("(1|g) + (0 + x|g)", [("1", "g", None, False), ("x", "g", None, False)]),
        ("(x + z||g)", [("1, x, z", "g", None, True)]),
        ("(1|p|g)", [("1", "g", "p", False)]),
        ("(1|a:b)", [("1", "a b", None, False)]),
        ("(1|p|a/b/c)", [("1", "a", "p", False), ("1", "a b", "p", False), ("1", "a b c", "p", False)]),
        ("(1|a/b:c)", [("1", "a", None, False), ("1", "a b c", None, False)]),
    ],
)
def test_random_terms(text, random):
    formula = parse_linear_formula(text)
    assert formula.terms == ((),)
    assert [(labels(r.terms), " ".join(r.grouping), r.tag, r.diagonal) for r in formula.random] == random


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("x + x^2", "Write I(x ^ 2)"),
        ("2 * x", "inside I()"),
        ("x + (z > 5)", "Write I(z > 5)"),
        ("(a + b)^1.5", "whole number"),
        ("x + 1|g", "their own brackets"),
        ("x * (1|g)", "Add them with +"),
        ("x - (1|g)", "can only be added"),
        ("(0|g)", "no random effect"),
        ("(1|g) + (x|g)", "The intercept already varies by g"),
        ("(1|a + b)", "(1|a) + (1|b)"),
        ("(1|a/a)", "stands twice"),
        ("(x|p||g)", "(x|p|g)"),
        ("C(g, 'b')", "[ref=...]"),
        ("log(x) + `log(x)`", "would be named log(x)"),
        ("y ~ x", "not the right side"),
        ("", "not the right side"),
    ],
)
def test_refusals(text, remedy):
    with pytest.raises(ModelError, match=re.escape(remedy)):
        parse_linear_formula(text)
