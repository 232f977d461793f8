"""`plot_quantiles` draws the numbers that it is given."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpuvar
from tests.support.tables import forest, smooth_table

X, y = smooth_table(200, 1)


@pytest.fixture(scope="module")
def model():
    return forest(400).fit(X, y)


def test_curves_bars_and_names_are_in_order(model):
    found, order = model.predict_quantiles(X[:8], [0.9, 0.1, 0.5]), X[:8, 0].argsort()
    ax = gpuvar.plot_quantiles(found, pd.Series(X[:8, 0], name="age"), ax=Figure().subplots())
    curves = [line for line in ax.lines if line.get_linestyle() == "-"]
    for curve, bars, column in zip(curves, ax.containers, [1, 2, 0], strict=True):
        np.testing.assert_array_equal(curve.get_xdata(), X[order, 0])
        np.testing.assert_array_equal(curve.get_ydata(), found.estimate[order, column])
        ends = np.array(bars.lines[2][0].get_segments())[:, :, 1]
        np.testing.assert_allclose(ends.T, [found.lower[order, column], found.upper[order, column]])
    assert [text.get_text() for text in ax.texts] == ["10%", "50%", "90%"]
    assert len({curve.get_color() for curve in curves}) == 1
    assert ax.get_xlabel() == "age"


def test_what_cannot_be_a_fan_is_refused(model):
    with pytest.raises(TypeError, match="result of predict_quantiles"):
        gpuvar.plot_quantiles(model.predict_interval(X[:3]))
    with pytest.raises(ValueError, match="numbers or dates"):
        gpuvar.plot_quantiles(model.predict_quantiles(X[:3]), list("abc"))
