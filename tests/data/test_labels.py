import numpy as np
import pandas as pd
import pytest

from nlmebayes.data.labels import combine, find_labels, label_text


def labels_of(*values):
    return find_labels(np.array(values, dtype=object))


@pytest.mark.parametrize(
    ("values", "texts", "codes"),
    [
        (np.array([10, 9, 10]), ("9", "10"), [1, 0, 1]),
        (np.array([309.0, np.nan, 308.0]), ("308", "309"), [1, -1, 0]),
        (np.array([0.1, 2], np.float32), ("0.1", "2"), [0, 1]),
        (np.array(["1", "01", " ", None], object), ("01", "1"), [1, 0, -1, -1]),
        (np.array(["b", 10, 9.5], object), ("9.5", "10", "b"), [2, 1, 0]),
        (pd.array([2**53 + 1, None, 2**53], "Int64"), (str(2**53), str(2**53 + 1)), [1, -1, 0]),
        (pd.Categorical(["a", "z", None], categories=["unused", "z", "a"]), ("z", "a"), [1, 0, -1]),
        (np.array(["2024-02-01", "NaT"], "datetime64[s]"), ("2024-02-01 00:00:00",), [0, -1]),
        (np.array([np.nan]), (), [-1]),
    ],
)
def test_levels_are_those_in_use_in_their_natural_order(values, texts, codes):
    labels = find_labels(values)
    assert (labels.texts, labels.codes.tolist()) == (texts, codes)


def test_only_whole_floats_lose_their_point():
    assert [label_text(x) for x in (308.0, 0.5, 1e300, np.inf, "1.0")] == [
        "308",
        "0.5",
        "1e+300",
        "inf",
        "1.0",
    ]


def test_combinations_are_those_that_occur():
    pairs = combine(labels_of("b", "a", "a", None, "b"), labels_of(1, 2, 1, 1, None))
    assert (pairs.texts, pairs.codes.tolist()) == (("a:1", "a:2", "b:1"), [2, 1, 0, -1, -1])


def test_pairs_that_print_alike_stay_apart():
    assert combine(labels_of("a:b", "a"), labels_of("c", "b:c")).codes.tolist() == [1, 0]


def test_values_by_level_are_spread_over_the_rows():
    assert labels_of("b", None, "a").by_row([10, 20], 0, int).tolist() == [20, 0, 10]
