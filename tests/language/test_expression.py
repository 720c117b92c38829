import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlmebayes.errors import ModelError
from nlmebayes.language.expression import parse_expression, show
from nlmebayes.language.tree import Call, Name, Number, Text

a, b, c = Name("a"), Name("b"), Name("c")


def call(function, *arguments):
    return Call(function, arguments)


@pytest.mark.parametrize(
    ("text", "tree"),
    [
        ("a + b * c", call("+", a, call("*", b, c))),
        ("a - b - c", call("-", call("-", a, b), c)),
        ("a / b * c", call("*", call("/", a, b), c)),
        ("a * b^c", call("*", a, call("^", b, c))),
        ("a^b**c", call("^", a, call("^", b, c))),
        ("-a^2", call("neg", call("^", a, Number(2)))),
        ("-2^a", call("neg", call("^", Number(2), a))),
        ("-a * b", call("*", call("neg", a), b)),
        ("a^-1 * b", call("*", call("^", a, Number(-1)), b)),
        ("+a", a),
        ("a + 1 >= b", call(">=", call("+", a, Number(1)), b)),
        ("a == 'Male'", call("==", a, Text("Male"))),
        ("max(a, b, c)", call("max", call("max", a, b), c)),
        ("lag(a, initial=b)", call("lag", a, b)),
        ("lag(a, 'none') != a", call("!=", call("lag", a, Text("none")), a)),
        ("where(TRUE, pi, FALSE)", call("where", Number(1), Number(math.pi), Number(0))),
        (".5e1 +\n\t2.", call("+", Number(5), Number(2))),
    ],
)
def test_expected_trees(text, tree):
    assert parse_expression(text) == tree


@pytest.mark.parametrize(
    "name",
    ["lambda", "yield", "Sepal.Length", "x.1", ".x", "exp", "\u00b5", "Größe", "e\u0301", "体重", "मात्रा"],
)
def test_names_stay_as_written(name):
    assert parse_expression(name) == Name(name)
    assert show(Name(name)) == name


@pytest.mark.parametrize("name", ["dose (mg)", "pi", "2020", "a~b|c"])
def test_backticks_quote_any_name(name):
    assert parse_expression(f"`{name}`") == Name(name)
    assert show(Name(name)) == f"`{name}`"


@pytest.mark.parametrize(
    ("text", "column", "remedy"),
    [
        ("a * exp(-(b + c)", 7, "never closed"),
        ("a + b)", 5, "closes nothing"),
        ("a + ", 3, "missing after +"),
        ("* a", 0, "missing before *"),
        ("2 a", 2, "operator is missing"),
        ("0,5 * a", 1, "with a point"),
        ("(a = 1)", 3, "Compare with =="),
        ("a \u2212 b", 2, "minus sign"),
        ("a\u200b", 1, "zero width space"),
        ("a == “x”", 5, "straight quotation"),
        ("a == 'x", 5, "never closed"),
        ("a[1]", 1, "round brackets"),
        ("1 + exb(a)", 4, "Did you mean 'exp'?"),
        ("ifelse(a, b, c)", 0, "where(condition, then, otherwise)"),
        ("log(a, 2)", 7, "Write log(x)"),
        ("where(a, b)", 0, "lacks otherwise"),
        ("min(a)", 0, "needs two values"),
        ("lag(a, inital=1)", 7, "Did you mean 'initial'?"),
        ("a < b < c", 6, "cannot be chained"),
        ("a + (1|g)", 6, "params="),
        ("a:b", 1, "Multiply with *"),
        ("a * 'b'", 4, "backticks"),
        ("a ~ b", 2, "Leave it out"),
        ("1e999", 0, "too large"),
        ("__import__('os')", 0, "no function"),
    ],
)
def test_errors_point_and_advise(text, column, remedy):
    with pytest.raises(ModelError) as caught:
        parse_expression(text)
    message, line, caret = str(caught.value).split("\n")
    assert remedy in message
    assert line.isprintable()
    assert caret.index("^") == len("    ") + column


def test_a_long_text_is_shown_around_the_mistake():
    with pytest.raises(ModelError) as caught:
        parse_expression("a +\n" * 100 + "?" + " + b" * 100)
    _, line, caret = str(caught.value).split("\n")
    assert len(line) < 160
    assert line[caret.index("^")] == "?"


@pytest.mark.parametrize("text", ["a - (b - c)", "(a^b)^c", "(-2)^a", "a^-b", "-(a * b)", "(a < b) == c", "2 * pi"])
def test_show_keeps_only_the_brackets_that_matter(text):
    assert show(parse_expression(f"({text})")) == text


LEAVES = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False).map(Number),
    st.text(st.characters(exclude_characters="`"), min_size=1, max_size=4).map(Name),
)


def branches(trees):
    binary = st.sampled_from(["+", "-", "*", "/", "^", "<", "==", "min", "lag"])
    return st.one_of(
        st.builds(call, binary, trees, trees),
        st.builds(call, st.sampled_from(["neg", "exp"]), trees.filter(lambda tree: type(tree) is not Number)),
        st.builds(call, st.just("!="), trees, st.sampled_from([Text("it's"), Text('6"'), Text("")])),
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.recursive(LEAVES, branches, max_leaves=10))
def test_a_shown_tree_parses_back(tree):
    assert parse_expression(show(tree)) == tree
