import math

import pytest

from nlmebayes.errors import ModelError
from nlmebayes.language.calls import parse_literal_call


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" lme ", ("lme", (), {})),
        ("agq(nodes=9)", ("agq", (), {"nodes": 9})),
        ("laplace(hessian='exact', reml=true)", ("laplace", (), {"hessian": "exact", "reml": True})),
        ("laplace(hessian=gauss-newton, x=False)", ("laplace", (), {"hessian": "gauss-newton", "x": False})),
        ("nuts(marginal=agq, seed=9007199254740993)", ("nuts", (), {"marginal": "agq", "seed": 2**53 + 1})),
        ("Normal(-1, 1e1)", ("Normal", (-1, 10.0), {})),
        ("TruncatedNormal(low=-inf, high=None)", ("TruncatedNormal", (), {"low": -math.inf, "high": None})),
    ],
)
def test_literals_keep_their_python_types(text, expected):
    assert repr(parse_literal_call(text)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("", "empty"),
        ("agq + lme", "one name"),
        ("Normal(log(2), 1)", "Write out its value"),
        ("Normal(-a)", "Write out its value"),
        ("agq(nodes=1, nodes=2)", "given twice"),
        ("Normal(loc=0, 1)", "follows a named one"),
        ("agq(nodes=9", "never closed"),
    ],
)
def test_refusals(text, remedy):
    with pytest.raises(ModelError, match=remedy):
        parse_literal_call(text)
