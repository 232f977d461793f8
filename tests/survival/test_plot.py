import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

from gpuvar import plot_survival


@pytest.fixture
def ax():
    return Figure().subplots()


def test_each_curve_is_a_labelled_step_with_its_band(forest, patients, ax):
    curves = forest.predict_survival(patients[0][:2], [5, 0, 2, 6, 7, 8], 0.9, simultaneous=True)
    plot_survival(curves, ["old", "young"], ax=ax)
    for at, (line, band) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        assert line.get_drawstyle() == "steps-post"
        assert_array_equal(line.get_data(), [[0, 2, 5, 6, 7, 8], -np.sort(-curves.estimate[at])])
        assert set(band.get_paths()[0].vertices[:, 1]) == {*curves.lower[at], *curves.upper[at]}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["old", "young"]
    assert ax.get_ylabel() == "Survival,\nwith 90% simultaneous band"


def test_a_few_times_are_points_with_bars(forest, patients, ax):
    curves = forest.predict_survival(patients[0][:1], [1, 3, 5])
    plot_survival(curves, ax=ax)
    (line,), (bars,) = ax.lines, ax.collections
    assert line.get_linestyle() == "None"
    assert_array_equal(line.get_data(), [[1, 3, 5], curves.estimate[0]])
    assert_array_equal(np.array(bars.get_segments())[:, :, 1].T, [*curves.lower, *curves.upper])


def test_a_difference_is_named_and_may_be_negative(forest, patients, ax):
    plot_survival(forest.contrast(patients[0][:1], patients[0][1:2]), ax=ax)
    assert ax.get_ylabel() == "Difference in survival,\nwith 95% pointwise band"
    assert ax.get_ylim()[0] < 0


def test_many_curves_have_no_bands_or_legend(forest, patients, ax):
    plot_survival(forest.predict_survival(patients[0][:11]), ax=ax)
    assert (len(ax.lines), len(ax.collections), ax.get_legend()) == (11, 0, None)


def test_what_is_no_curve_is_refused(forest, patients):
    with pytest.raises(TypeError, match="predict_survival or contrast"):
        plot_survival(forest.restricted_mean(patients[0][:2], 5))
    with pytest.raises(ValueError, match="at least 2 times"):
        plot_survival(forest.predict_survival(patients[0][:2], 5))
