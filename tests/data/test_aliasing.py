import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from nlmebayes.data.aliasing import aliased


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    matrix=arrays(np.int64, st.tuples(st.integers(1, 7), st.integers(1, 6)), elements=st.integers(-2, 2)),
    powers=arrays(np.int64, 6, elements=st.integers(-200, 200)),
)
def test_aliased_columns_are_those_that_add_no_rank_in_any_units(matrix, powers):
    width = matrix.shape[1]
    ranks = [0] + [np.linalg.matrix_rank(matrix[:, : end + 1]) for end in range(width)]
    assert aliased(matrix * 10.0 ** powers[:width]) == np.flatnonzero(np.diff(ranks) == 0).tolist()


@pytest.mark.parametrize("origin", [0, 2000, 1.7e9])
def test_a_distant_origin_hides_neither_a_slope_nor_its_copy(origin):
    time = np.tile(np.arange(10.0), 5)
    assert aliased(np.column_stack([np.ones(50), time + origin, time / 3])) == [2]


def test_rows_with_a_missing_value_do_not_count():
    assert aliased([[1, 2], [2, 4], [np.nan, 7]]) == [1]
    assert aliased([[1, np.nan]]) == [0, 1]
