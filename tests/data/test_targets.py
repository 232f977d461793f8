from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning

from gpuvar.data import check_clusters, check_labels, check_response, check_weights

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan


@pytest.mark.parametrize(
    "y",
    [
        [1, 0],
        np.float32([1, 0]),
        [True, False],
        [Decimal(1), Decimal(0)],
        pd.array([1, 0]),
        pd.Series([1, 0], index=[1, 0], dtype=object),
        pl.Series([1, 0]),
    ],
)
def test_one_output(y):
    response = check_response(y, 2)
    assert_array_equal(response.values, np.array([[1.0], [0.0]]), strict=True)
    assert response.names is None


@pytest.mark.parametrize("library", [pd, pl])
def test_named_outputs(library):
    y = library.DataFrame({"a": [1e9 + 1e-6, 2.0], "b": [3, 4]})
    response = check_response(y, 2)
    assert_array_equal(response.values, [[1e9 + 1e-6, 3], [2, 4]])
    assert response.values.flags.c_contiguous
    assert response.names == ("a", "b")
    assert check_response(y["b"], 2).names == ("b",)


def test_a_column_vector_is_one_output_with_a_warning():
    with pytest.warns(DataConversionWarning, match="column-vector"):
        assert check_response([[1], [2]], 2).values.shape == (2, 1)
    with pytest.warns(DataConversionWarning, match="column-vector"):
        assert_array_equal(check_labels(pd.DataFrame({"y": ["b", "a"]}), 2)[1], [1, 0])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "requires y to be passed"),
        ("price", "got str"),
        ([1, 2], "X has 3 rows, but y has 2"),
        ([1, None, np.inf], "y contains NaN.*row 1"),
        ([[1, 1], [1, 1], [1, np.inf]], "Column 1 of y contains infinity.*row 2"),
        (pd.DataFrame({"a": [1, 2, 3], "b": [1, nan, nan]}), "Column 'b' of y.*NaN.*row 1"),
        (["a", "b", "a"], "'a' at row 0.*MatchedForestClassifier"),
        (pd.Categorical(["a", "b", "a"]), "MatchedForestClassifier"),
        (pd.date_range("2020", periods=3), "numbers.*date"),
        ([1j, 2, 3], "Complex"),
        (np.ones((3, 0)), "shape"),
        (np.ones((3, 2, 2)), "shape"),
    ],
)
def test_bad_responses(y, message):
    with pytest.raises(ValueError, match=message):
        check_response(y, 3)


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pd.Categorical, pd.array, pl.Series])
@pytest.mark.parametrize(
    ("low", "high"),
    [("a", "b"), ("10", "9"), (False, True), (-1, 2**60 + 1), (1.0, 2.0), (date.min, date.max)],
)
def test_labels_are_sorted_and_keep_their_values(wrap, low, high):
    classes, codes = check_labels(wrap([high, low, high]), 3)
    assert_array_equal(codes, [1, 0, 1])
    if classes.dtype.kind == "M":
        classes = classes.astype("M8[D]")
    assert classes.tolist() == [low, high]
    assert type(classes.tolist()[0]) is type(low)


def test_only_classes_that_occur_count_however_rare():
    y = pd.Categorical(["z"] * 999 + ["rare"], ["z", "unused", "rare"], ordered=True)
    classes, codes = check_labels(y, 1000)
    assert classes.tolist() == ["rare", "z"]
    assert_array_equal(classes[codes], np.asarray(y))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a", nan, "b"], "missing label.*row 1"),
        (pl.Series([1, 2, None]), "missing label.*row 2"),
        ([1, 2.5, 3], "continuous.*2.5 at row 1.*MatchedForestRegressor"),
        (np.array([1, 2.5, 3], dtype=object), "continuous"),
        ([1, 2, np.inf], "infinity.*row 2"),
        (["a", 1, "b"], "Unknown label type.*mixes"),
        (pd.Series([{}, {}, {}]), "Unknown label type"),
        (pd.Series([1j, 1, 2]), "Complex"),
        (np.ones((3, 2)), "1d array"),
        ([1, 2], "3 rows, but y has 2"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        check_labels(y, 3)


def test_weights_are_a_float_copy():
    given = np.array([0.0, 2.0])
    assert not np.shares_memory(check_weights(given, 2), given)
    for weights in (given, [0, 2], pd.Series([0, 2]), pl.Series([0, 2])):
        assert_array_equal(check_weights(weights, 2), given, strict=True)
    assert_array_equal(check_weights(3, 2), [3, 3])
    assert check_weights(None, 2) is None


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, nan], "-1.0 at row 1"),
        ([1, 1, None], "nan at row 2"),
        ([np.inf, 1, 1], "inf at row 0"),
        ([1, "heavy", 1], "'heavy' at row 1"),
        ([0, 0, 0], "zero"),
        ([1, 1], "3 rows, but sample_weight has 2"),
        (np.ones((3, 2)), "1d array"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        check_weights(weights, 3)


@pytest.mark.parametrize(
    "clusters",
    [
        ["z", "a", "z", "m"],
        [2**60 + 1, 2**60, 2**60 + 1, 0],
        [0.5, "a", 0.5, date.min],
        [(1, "b"), (1, "a"), (1, "b"), (0, "a")],
        pd.MultiIndex.from_tuples([(1, "b"), (1, "a"), (1, "b"), (0, "a")]),
        pd.Categorical(["z", "a", "z", "m"]),
        pl.Series(["7", "07", "7", "m"]),
        np.array([[3], [1], [3], [2]]),
    ],
)
def test_clusters_are_numbered_by_first_appearance(clusters):
    assert_array_equal(check_clusters(clusters, 4), [0, 1, 0, 2])


def test_absent_and_bad_clusters():
    assert check_clusters(None, 2) is None
    with pytest.raises(ValueError, match=r"clusters has a missing label.*row 1"):
        check_clusters(["a", None], 2)
    with pytest.raises(ValueError, match="3 rows, but clusters has 2"):
        check_clusters([1, 2], 3)
