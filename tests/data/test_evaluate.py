import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

from nlmebayes.data.evaluate import check_text_literals, evaluate, evaluate_with, inputs_missing
from nlmebayes.data.table import Table
from nlmebayes.errors import DataError, ModelError
from nlmebayes.language.tree import Call, Name, Number, Text

NAN = np.nan
FRAME = pd.DataFrame(
    {"n": [1, 2, 4, 8], "x": [1, NAN, 0, 5], "sex": ["F", "M", None, "M"], "twin": ["F", "F", "F", "M"]}
)
TABLE = Table(FRAME, list(FRAME))
PREVIOUS = np.array([-1, 0, -1, 1])


def call(function, *arguments):
    """A tree, in which a string stands for a column and a number for itself."""
    nodes = {str: Name, int: Number, float: Number}
    return Call(function, tuple(nodes[type(a)](a) if type(a) in nodes else a for a in arguments))


@pytest.mark.parametrize(
    "name",
    ["exp", "log", "log10", "log1p", "expm1", "sqrt", "sin", "cos", "tan", "atan", "tanh", "expit", "logit"],
)
def test_functions_agree_with_math_and_scipy(name):
    reference = getattr(math, name, None) or getattr(special, name)
    assert evaluate(call(name, 0.3), TABLE) == pytest.approx([reference(0.3)] * 4)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (call("^", "n", -1), [1, 0.5, 0.25, 0.125]),
        (call("abs", call("-", call("*", "n", 2), call("+", "n", 3))), [2, 1, 1, 5]),
        (call("/", "n", "x"), [1, NAN, np.inf, 1.6]),
        (call("max", "x", 2), [2, NAN, 2, 5]),
        (call("min", call("neg", "x"), -2), [-2, NAN, -2, -5]),
        (call(">=", "x", 1), [1, NAN, 0, 1]),
        (call("where", call(">", "x", 0), call("/", "x", "x"), 7), [1, NAN, 7, 1]),
        (call("==", "sex", Text("M")), [0, 1, NAN, 1]),
        (call("!=", "sex", "twin"), [0, 1, NAN, 0]),
        (call("==", Text("2"), "n"), [0, 1, 0, 0]),
        (call("lag", "n"), [0, 1, 0, 2]),
        (call("lag", "x", "n"), [1, 1, 4, NAN]),
        (call("lag", call("lag", "n")), [0, 0, 0, 1]),
        (call("diff", "n"), [0, 1, 0, 6]),
        (call("==", call("lag", "twin"), "twin"), [0, 1, 0, 0]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_values_by_row(expression, expected):
    np.testing.assert_allclose(evaluate(expression, TABLE, PREVIOUS), expected)


@pytest.mark.parametrize("gap", [0, 1e-300, 1e-14, -1e-9, 1e-4, 2, -0.6, 900])
@pytest.mark.parametrize("t", [0, 0.5, 24])
def test_expdiff_is_a_convolution_of_two_decays_however_close_their_rates(gap, t):
    a, b = 0.7, 0.7 + gap
    layer = [t - 0.05] if t else None  # where a fast decay does all its changing
    exact, _ = integrate.quad(lambda s: math.exp(-a * s - b * (t - s)), 0, t, epsabs=0, points=layer)
    assert evaluate(call("expdiff", a, b, t), TABLE)[0] == pytest.approx(exact, rel=1e-9, abs=0)


def test_names_may_stand_for_arrays_that_broadcast():
    assert evaluate_with(call("*", "a", "b"), {"a": [[1], [2]], "b": [3, 4]}).tolist() == [[3, 4], [6, 8]]
    with pytest.raises(ModelError, match="Did you mean 'lKa'"):
        evaluate_with(Name("lKA"), {"lKa": 1})


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        (call("+", "x", "sex"), [1, 2]),
        (call("log", -1), []),
        (call("lag", "x"), [3]),
        (call("diff", "x"), [1, 3]),
    ],
)
def test_missing_inputs_are_traced_through_lags(expression, rows):
    assert np.flatnonzero(inputs_missing(expression, TABLE, PREVIOUS)).tolist() == rows


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (call("lag", "n"), "need the order of the rows"),
        (call("+", "n", Text("a")), "Text can only be compared"),
        (call("==", call("exp", "n"), Text("a")), "only with a column"),
        (call("eval", "n"), r"eval\(\) cannot be used"),
    ],
)
def test_mistakes_in_an_expression(expression, message):
    with pytest.raises(ModelError, match=message):
        evaluate(expression, TABLE)


def test_a_misspelt_level_is_refused():
    check_text_literals(call("==", "sex", Text("M")), TABLE)
    with pytest.raises(DataError, match=r"compared with 'm'.*Did you mean 'M'"):
        check_text_literals(call("exp", call("!=", Text("m"), "sex")), TABLE)
