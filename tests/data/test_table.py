import numpy as np
import pandas as pd
import pytest

from nlmebayes.data.table import FILE_ROW, Table
from nlmebayes.errors import DataError


def table_of(values, index=None):
    return Table(pd.DataFrame({"x": values}, index=index), ["x"])


@pytest.mark.parametrize(
    "dtype",
    ["int8", "uint64", "Int64", "float32", "bool", "boolean", "object", "category", "Sparse[int]", ">f8"],
)
def test_every_numeric_type_gives_float64(dtype):
    numbers = table_of(pd.Series([1, 0, 1]).astype(dtype)).numbers("x")
    assert (numbers.dtype, numbers.tolist()) == (np.float64, [1, 0, 1])


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, pd.NaT, "", "  "])
def test_every_kind_of_gap_is_missing(gap):
    table = table_of(np.array([1.5, gap, "2"], dtype=object))
    assert table.missing("x").tolist() == [False, True, False]
    np.testing.assert_array_equal(table.numbers("x"), [1.5, np.nan, 2])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, "BLQ", "<0.1"], r"'BLQ' in row 1 \(2 of 3 rows.*cens\("),
        ([1, np.inf], "it is inf in row 1"),
        (["1", "1_000"], "'1_000' in row 1"),
        (["1,5"], "decimal point"),
        (pd.to_datetime(["2024-02-01"]), "elapsed time"),
        (pd.to_timedelta([1], unit="h"), "Convert durations"),
    ],
)
def test_what_is_not_a_number_is_named_with_its_remedy(values, message):
    with pytest.raises(DataError, match=f"Column 'x' must hold numbers.*{message}"):
        table_of(values).numbers("x")


@pytest.mark.parametrize(
    ("values", "is_category"),
    [
        ([1, 2], False),
        ([True, False], False),
        (["a", "b"], True),
        (["1", "2"], True),
        (pd.Categorical([1]), True),
    ],
)
def test_text_and_categoricals_are_categories(values, is_category):
    assert table_of(values).is_categorical("x") is is_category


@pytest.mark.parametrize("values", [["70.5", "81", "BLQ"], [f"{n}.5" for n in range(20)]])
def test_a_measurement_held_as_text_does_not_become_a_category(values):
    with pytest.raises(DataError, match=r"write C\(x\)"):
        table_of(values).is_categorical("x")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"time": [1]}), "no column 'Time'. Did you mean 'time'"),
        (pd.DataFrame({"Time": [1], "y": [2]}).set_index("Time"), "reset_index"),
        (pd.DataFrame([[1, 2]], columns=["Time", "Time"]), "2 columns named 'Time'"),
        (pd.DataFrame({"Time": []}), "no rows"),
        (pd.DataFrame({"Time": [[1, 2]]}), "holds a list"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(DataError, match=message):
        Table(data, ["Time"])


def test_columns_that_are_not_asked_for_are_not_checked():
    frame = pd.DataFrame([[1, [], []]], columns=[7, "odd", "odd"])
    assert Table(frame, ["7"]).numbers("7").tolist() == [1]


def test_the_table_and_the_callers_frame_cannot_change_each_other():
    frame = pd.DataFrame({"x": [1.0, 2.0]})
    table = Table(frame, ["x"])
    frame.loc[0, "x"] = 9
    copy = table.frame()
    copy.loc[1, "x"] = 9
    with pytest.raises(ValueError, match="read-only"):
        table.numbers("x")[0] = 9
    assert table.numbers("x").tolist() == [1, 2]


def test_a_selection_remembers_the_callers_rows_and_types():
    frame = pd.DataFrame({"g": pd.Categorical(list("abc")), "n": pd.array([1, None, 3])}, index=[5, 6, 7])
    table = Table(frame, ["g", "n"]).take(np.array([False, True, True])).take([1, 0])
    assert (table.positions.tolist(), table.labels("g").texts) == ([2, 1], ("b", "c"))
    assert table.describe_rows([0]) == "row 7"
    pd.testing.assert_frame_equal(table.frame(), frame.iloc[[2, 1]])


def test_a_new_column_goes_by_position():
    table = table_of([1, 2])
    assert table.with_column("y", pd.Series([3, 4], index=[1, 0])).numbers("y").tolist() == [3, 4]
    assert table.columns == ("x",)
    with pytest.raises(DataError, match="1 values, but the data have 2 rows"):
        table.with_column("y", [3])


def test_rows_are_described_as_the_user_knows_them():
    assert table_of([1, 2], index=[0, 0]).describe_rows([1]) == "row 0 at position 1"
    from_file = table_of(np.arange(20), index=pd.RangeIndex(2, 22, name=FILE_ROW))
    assert from_file.describe_rows([0, 3]) == "2 rows of the file (2, 5)"
    assert from_file.describe_rows(np.ones(20, bool)).endswith("12, 13, ...)")
