"""Taking rows of `Intervals`, and printing them."""

import importlib

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gpuvar import Intervals, u_statistic
from gpuvar.arrays import is_device_array
from tests.support.fake_cupy import installed

VALUES = np.arange(24.0).reshape(4, 6) + 0.123456


def made(values=VALUES, **labels):
    return Intervals(values, values + 100, values - 200, values + 300, 0.9, **labels)


@pytest.mark.parametrize("index", [None, pd.Index(list("wxyz"))])
@pytest.mark.parametrize(
    "rows", [2, -1, slice(1, None, 2), [3, 0], [], np.array([True, False, False, True])]
)
def test_rows_are_taken_as_pandas_takes_them(rows, index):
    whole = made(index=index, outputs=tuple("abcdef"), kind="function")
    expected = whole.to_frame().iloc[[rows] if isinstance(rows, int) else rows]
    assert_frame_equal(whole[rows].to_frame(), expected)
    assert (len(whole[rows]), whole[rows].kind) == (len(expected), "function")


def test_what_is_not_a_row_is_refused():
    with pytest.raises(IndexError):
        made()[4]
    with pytest.raises(TypeError, match="to_frame"):
        made()["lower"]


def test_a_single_estimate_is_one_row():
    assert u_statistic(np.mean, np.arange(10.0), k=3)[0].estimate == pytest.approx([4.5])


def test_rows_stay_on_the_device():
    with installed():
        whole = made(importlib.import_module("cupy").asarray(VALUES[:, 0]))
        taken = whole[whole.estimate > 10]
        assert is_device_array(taken.lower)
        assert list(taken.to_frame().index) == [2, 3]


def test_no_column_is_hidden():
    whole = made(comparison="Effect of <b> against a")
    with pd.option_context("display.max_columns", 4):
        for text in (repr(whole), whole._repr_html_()):
            assert "..." not in text
            assert all(f"{value:.6f}" in text for value in VALUES.ravel())
    assert "&lt;b&gt;" in whole._repr_html_()


def test_a_mask_with_labels_is_matched_by_them():
    whole = made(VALUES[:, 0], index=pd.Index(list("wxyz")))
    mask = whole.to_frame()["estimate"] > 10
    assert list(whole[mask[::-1]].index) == ["y", "z"]
    with pytest.raises(ValueError, match="to_numpy"):
        whole[mask.reset_index(drop=True)]


def test_each_output_has_a_line_of_its_own():
    lines = repr(made(index=pd.Index(list("wxyz")), outputs=tuple("abcdef"))).splitlines()
    assert len(lines) == 2 + 24
    assert lines[9].split() == ["b", "7.123456", "107.123456", "-192.876544", "307.123456"]
    assert len(repr(made(np.ones((500, 2)))).splitlines()) < 30


def test_numpy_takes_it_as_one_object():
    intervals = Intervals(*[np.ones(3)] * 4, 0.9)
    both = np.array([intervals, intervals])
    assert both.shape == (2,)
    assert both[1] is intervals
    with pytest.raises(TypeError, match="estimate"):
        np.asarray(intervals, float)
