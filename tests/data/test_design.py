import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlmebayes.data.aliasing import aliased
from nlmebayes.data.design import Coding
from nlmebayes.data.table import Table
from nlmebayes.errors import DataError
from nlmebayes.language.tree import Call, Factor, Name, Number

RANDOM = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "a": RANDOM.choice(["lo", "hi"], 60),
        "b": RANDOM.choice(["p", "q", "r"], 60),
        "c": pd.Categorical(RANDOM.choice(["z", "y", "x"], 60), categories=["z", "x", "y"]),
        "d": RANDOM.choice(["u", "v"], 60),
        "x": RANDOM.normal(size=60),
        "w": RANDOM.integers(1, 9, 60),
    }
)
DAYS = np.tile(np.arange(10.0), 18)
ONES = np.ones_like(DAYS)


def table_of(**columns):
    return Table(pd.DataFrame(columns), list(columns))


def terms_of(*texts):
    return tuple(tuple(Factor(n, Name(n)) for n in text.split(":") if n != "1") for text in texts)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    terms=st.lists(
        st.lists(st.sampled_from(list(FRAME)), min_size=1, max_size=4, unique=True),
        min_size=1,
        max_size=5,
        unique_by=frozenset,
    ),
    intercept=st.booleans(),
)
def test_names_and_values_are_formulaics(terms, intercept):
    texts = ["1"] * intercept + [":".join(term) for term in sorted(terms, key=len)]
    expected = formulaic.model_matrix(" + ".join(["0", *texts]), FRAME)
    table = Table(FRAME, list(FRAME))
    coding = Coding.learn(terms_of(*texts), table)
    assert coding.names == tuple(expected.columns)
    np.testing.assert_allclose(coding.matrix(table), expected.to_numpy(dtype=float))


def test_each_column_knows_its_term_and_can_be_kept_alone():
    table = Table(FRAME, ["b", "x"])
    coding = Coding.learn(terms_of("1", "b", "x", "b:x"), table)
    assert coding.terms == ("Intercept", "b", "b", "x", "b:x", "b:x")
    kept = coding.keep([0, 2, 5])
    assert (kept.names, kept.terms) == (("Intercept", "b[T.r]", "b[T.r]:x"), ("Intercept", "b", "b:x"))
    np.testing.assert_array_equal(kept.matrix(table), coding.matrix(table)[:, [0, 2, 5]])


@pytest.mark.parametrize("reference", ["2", "2.0"])
def test_a_reference_level_can_be_chosen(reference):
    factor = Factor("C(g)", Name("g"), categorical=True, reference=reference)
    assert Coding.learn(((), (factor,)), table_of(g=[1.0, 2.0, 10.0])).names[1:] == (
        "C(g)[T.1]",
        "C(g)[T.10]",
    )


def test_an_absent_reference_is_refused():
    factor = Factor("C(g)", Name("g"), categorical=True, reference="placebp")
    with pytest.raises(DataError, match="Did you mean 'placebo'"):
        Coding.learn(((factor,),), table_of(g=["drug", "placebo"]))


def test_unused_levels_and_a_single_level_make_no_column():
    table = table_of(g=pd.Categorical(["b", "c"], categories=["a", "c", "b"]), one=["k", "k"])
    assert Coding.learn(terms_of("1", "g", "one"), table).names == ("Intercept", "g[T.b]")


def test_new_data_are_coded_as_the_fitted_data_were():
    coding = Coding.learn(terms_of("1", "b", "x"), Table(FRAME, ["b", "x"]))
    matrix = coding.matrix(table_of(b=["r", None, "r"], x=[2, 3, None]))
    np.testing.assert_array_equal(matrix, [[1, 0, 1, 2], [np.nan] * 4, [np.nan] * 4])
    with pytest.raises(DataError, match="b is 's' in row 1, a level that"):
        coding.matrix(table_of(b=["r", "s"], x=[2, 3]))


def test_a_term_that_is_not_finite_is_told_from_a_missing_one():
    terms = ((Factor("log(x)", Call("log", (Name("x"),))),),)
    coding = Coding.learn(terms, table_of(x=[1.0]))
    np.testing.assert_array_equal(coding.matrix(table_of(x=[1, None])), [[0], [np.nan]])
    with pytest.raises(DataError, match=r"log\(x\) is not finite in 2 rows \(1, 3\)"):
        coding.matrix(table_of(x=[1, 0, None, -1]))


def test_a_lagged_missing_value_is_missing():
    table, previous = table_of(x=[1, None, 3]), np.array([-1, 0, 1])
    coding = Coding.learn(((Factor("lag(x)", Call("lag", (Name("x"),))),),), table, previous)
    np.testing.assert_array_equal(coding.matrix(table, previous), [[0], [1], [np.nan]])


def test_a_computed_category():
    factor = Factor("C(x > 1)", Call(">", (Name("x"), Number(1))), categorical=True)
    table = table_of(x=[0, 2])
    coding = Coding.learn(((), (factor,)), table)
    assert coding.names == ("Intercept", "C(x > 1)[T.1]")
    assert coding.matrix(table).tolist() == [[1, 0], [1, 1]]


def test_an_interaction_that_overflows_is_refused():
    table = table_of(x=[1, 1e200], w=[1, 1e200])
    with pytest.raises(DataError, match="x:w is not finite in row 1"):
        Coding.learn(terms_of("x:w"), table).matrix(table)


def test_too_many_columns_are_refused():
    labels = [f"id{number}" for number in range(100)]
    with pytest.raises(DataError, match=r"a:b .* 10,000 coefficients, and the limit is 2,000"):
        Coding.learn(terms_of("a:b"), table_of(a=labels, b=labels))


def test_two_coefficients_cannot_share_a_name():
    with pytest.raises(DataError, match="2 coefficients would be named 'Intercept'"):
        Coding.learn(terms_of("1", "Intercept"), table_of(Intercept=[1, 2]))


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([ONES], []),
        ([0 * ONES], [0]),
        ([ONES, DAYS, 2 * DAYS, DAYS**2], [2]),
        ([ONES, 0.1 * ONES, 0 * ONES, DAYS], [1, 2]),
        ([ONES, DAYS, np.float32(DAYS / 3)], [2]),
        ([ONES, DAYS + 1.7e9], []),
        ([ONES, DAYS + 2000, (DAYS + 2000) ** 2, (DAYS + 2000) ** 3], []),
        ([ONES, DAYS + 2000, (DAYS + 2000) ** 2, DAYS**2, DAYS], [3, 4]),
        ([ONES, DAYS + 1.7e9, DAYS, np.sin(DAYS)], [2]),
        ([[1, 1], [2, 2], [0, 1], [5, 3]], [1, 3]),
        ([[1, 1, 1], [2, 2, np.nan]], [1]),
    ],
)
def test_aliased_columns_whatever_the_units(columns, expected, scale):
    matrix = np.column_stack(columns).astype(float)
    matrix[:, -1] *= scale
    assert aliased(matrix) == expected
