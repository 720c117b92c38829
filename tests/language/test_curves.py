import numpy as np
import pytest
from numpy import exp

from nlmebayes.data.evaluate import evaluate_with
from nlmebayes.language.curves import CURVES
from nlmebayes.language.expression import parse_expression

x = np.array([0.0, 0.3, 1.0, 4.0])
a, b, c, d = 5.0, 0.4, 1.3, -0.7

CLOSED_FORMS = {
    "SSasymp(x, a, b, c)": a + (b - a) * exp(-exp(c) * x),
    "SSasympOff(x, a, b, c)": a * (1 - exp(-exp(b) * (x - c))),
    "SSasympOrig(x, a, b)": a * (1 - exp(-exp(b) * x)),
    "SSbiexp(x, a, b, c, d)": a * exp(-exp(b) * x) + c * exp(-exp(d) * x),
    "SSfol(a, x, b, c, d)": a * exp(b + c - d) * (exp(-exp(b) * x) - exp(-exp(c) * x)) / (exp(c) - exp(b)),
    "SSfpl(x, a, b, c, d)": a + (b - a) / (1 + exp((c - x) / d)),
    "SSgompertz(x, a, b, c)": a * exp(-b * c**x),
    "SSlogis(x, a, b, c)": a / (1 + exp((b - x) / c)),
    "SSmicmen(x, a, b)": a * x / (b + x),
    "SSweibull(x, a, b, d, c)": a - b * exp(-exp(d) * x**c),
}


def value(text):
    return evaluate_with(parse_expression(text), {"x": x, "a": a, "b": b, "c": c, "d": d})


@pytest.mark.parametrize("name", CURVES)
def test_each_curve_equals_its_closed_form(name):
    (text,) = [text for text in CLOSED_FORMS if text.startswith(f"{name}(")]
    np.testing.assert_allclose(value(text), CLOSED_FORMS[text], rtol=1e-13)


def test_the_one_compartment_curve_is_finite_at_equal_rates():
    np.testing.assert_allclose(value("SSfol(a, x, b, b, d)"), a * exp(2 * b - d) * x * exp(-exp(b) * x))


def test_a_slow_rise_keeps_its_digits():
    np.testing.assert_allclose(value("SSasympOrig(x, a, -50)"), a * exp(-50) * x, rtol=1e-13)


def test_arguments_may_be_named_and_are_not_confused_with_the_curves_own_names():
    swapped = parse_expression("SSmicmen(K=Vm, Vm=K, t + 1)")
    assert swapped == parse_expression("K * (t + 1) / (Vm + (t + 1))")
