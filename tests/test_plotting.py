"""What is drawn, read back from the Axes."""

import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvar
from gpuvar import Intervals, plot_band, plot_convergence, plot_importance, plot_intervals
from tests.support.fake_cupy import installed

Figure = pytest.importorskip("matplotlib.figure").Figure
pytestmark = pytest.mark.filterwarnings("ignore:.*too few")

VALUES = np.array([3.0, 1.0, 2.0])
DAYS = pd.to_datetime(["2024-03-01", "2024-01-01", "2024-02-01"])
X = np.random.default_rng(0).random((60, 3))
Y = X @ [3, 1, 0]


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def made(values=VALUES, **labels):
    """Lopsided, so that a plot which took the limits from `std` would show."""
    return Intervals(values, values * 0 + 1, values - 1, values + 2, 0.9, **labels)


def bars(ax, at=0):
    """(bars, 2 ends, 2 coordinates)."""
    return np.array(ax.containers[at].lines[2][0].get_segments())


def band_at(ax, x, at=0):
    vertices = ax.collections[at].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def texts(labels):
    return [label.get_text() for label in labels]


def test_intervals_against_observed(ax):
    assert plot_intervals(made(), [10, 30, 20], ax=ax, color="red") is ax
    assert_array_equal(bars(ax), [[[10, 2], [10, 5]], [[30, 0], [30, 3]], [[20, 1], [20, 4]]])
    assert ax.containers[0].lines[0].get_color() == "red"
    assert "90%" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (None, ["0", "1", "2"]),
        (pd.Index([402, 7, 55]), ["402", "7", "55"]),
        (pd.Index(["$1^$", "b", "a"]), [r"\$1^\$", "b", "a"]),
        (pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]]), ["a, 1", "a, 2", "b, 1"]),
    ],
)
def test_intervals_by_row_label(index, expected, ax):
    plot_intervals(made(index=index), ax=ax)
    assert texts(ax.get_xticklabels()) == expected
    assert_array_equal(bars(ax)[:, 0], [[0, 2], [1, 0], [2, 1]])


def test_many_rows_get_few_ticks(ax):
    plot_intervals(made(np.arange(500.0)), ax=ax)
    assert len(bars(ax)) == 500
    assert len(ax.get_xticks()) == 10


def test_outputs_are_drawn_together_or_chosen_by_name(ax):
    intervals = made(np.column_stack([VALUES, 10 * VALUES]), outputs=("a", "b"))
    plot_intervals(intervals, ax=ax)
    assert texts(ax.get_legend().get_texts()) == ["a", "b"]
    assert (bars(ax, 0)[:, 0, 0] < bars(ax, 1)[:, 0, 0]).all()
    plot_intervals(intervals, pd.DataFrame({"b": [7, 8, 9], "a": 0}), output="b", ax=ax)
    assert_array_equal(bars(ax, 2)[:, 0], [[7, 29], [8, 9], [9, 19]])


def test_classes_are_labels_and_not_positions(ax):
    intervals = made(np.column_stack([VALUES, 10 * VALUES]), outputs=(1, 2))
    plot_intervals(intervals, [2, 1, 2], output=1, ax=ax)
    assert texts(ax.get_xticklabels()) == ["1", "2"]
    assert_array_equal(bars(ax)[:, 0].round(), [[1, 2], [0, 0], [1, 1]])


def test_a_band_is_sorted_and_skips_missing_x(ax):
    plot_band(made(), pd.Series([5, None, 4], dtype="Int64", name="rooms"), ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), [[4, 2], [5, 3]])
    assert (band_at(ax, 4), band_at(ax, 5), ax.get_xlabel()) == ((1, 4), (2, 5), "rooms")


@pytest.mark.parametrize(
    "dates", [DAYS, DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("M"), pd.Index(DAYS.date)]
)
def test_dates(dates, ax):
    plot_band(made(index=dates), ax=ax)
    plot_intervals(made(index=dates), ax=ax)
    days_since_1970 = [19723, 19754, 19783]
    assert_array_equal(ax.lines[0].get_xydata().T, [days_since_1970, [1, 2, 3]])
    assert sorted(bars(ax)[:, 0, 0]) == days_since_1970


def test_durations(ax):
    plot_band(made(), pd.Series(DAYS - DAYS[1], name="wait"), ax=ax)
    assert (ax.lines[0].get_xdata().tolist(), ax.get_xlabel()) == ([0, 31, 60], "wait (days)")


def test_polars_columns(ax):
    polars = pytest.importorskip("polars")
    plot_band(made(), polars.Series("town", ["b", "a", "c"]), ax=ax)
    assert (texts(ax.get_xticklabels()), ax.get_xlabel()) == (["b", "a", "c"], "town")


def test_the_dependence_on_a_category_is_error_bars(ax):
    table = pd.DataFrame({"zip": pd.Categorical(np.where(Y > 2, 98101, 10001))})
    forest = gpuvar.MatchedForestRegressor(40, random_state=0).fit(table, Y)
    dependence = forest.partial_dependence(table, "zip")
    plot_band(dependence, ax=ax)
    assert (texts(ax.get_xticklabels()), ax.get_xlabel()) == (["10001", "98101"], "zip")
    assert_allclose(bars(ax)[:, :, 1].T, [dependence.lower, dependence.upper])


@pytest.mark.parametrize("plot", [plot_intervals, plot_band])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("confidence", "90% confidence interval"),
        ("prediction", "90% prediction interval"),
        ("function", "90% interval for the true function"),
    ],
)
def test_the_label_names_the_kind(plot, kind, name, ax):
    assert plot(made(kind=kind), ax=ax).get_ylabel().endswith(name)


def test_of_two_classes_one_is_drawn_as_a_probability(ax):
    labels = np.where(Y > 2, "yes", "no")
    forest = gpuvar.MatchedForestClassifier(40, random_state=0).fit(X, labels)
    intervals = forest.predict_interval(X)
    for output, column in [(None, 1), ("no", 0)]:
        ax.clear()
        plot_intervals(intervals, labels, output=output, ax=ax)
        assert len(ax.containers) == 1
        assert_allclose(bars(ax)[:, 0, 1], intervals.lower[:, column], atol=1e-12)
        assert ax.get_ylabel().startswith(f"Probability of class {forest.classes_[column]},")
    ax.clear()
    plot_band(forest.partial_dependence(X, 0), ax=ax)
    assert (len(ax.lines), ax.get_ylabel()[:24]) == (1, "Probability of class yes")
    plot_intervals(forest.contrast(X[:3], X[:1]), ax=ax)
    assert ax.get_ylabel().startswith("Change in probability of class yes")


def test_three_classes_are_all_drawn(ax):
    forest = gpuvar.MatchedForestClassifier(40, random_state=0).fit(X, np.digitize(Y, [1.5, 2.5]))
    plot_intervals(forest.predict_interval(X[:4]), ax=ax)
    assert texts(ax.get_legend().get_texts()) == ["0", "1", "2"]
    assert ax.get_ylabel().startswith("Probability, ")


@pytest.mark.parametrize("observed", ["numbers", "classes"])
def test_a_thousand_bars_are_no_solid_blob(observed, ax):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    estimate, noise = np.random.default_rng(0).random((2, 1000))
    values = np.column_stack([1 - estimate, estimate])
    intervals = Intervals(values, values, values - 0.3, values + 0.3, 0.9, outputs=("a", "b"))
    seen = estimate + noise / 3 if observed == "numbers" else np.where(noise < estimate, "b", "a")
    canvas = FigureCanvasAgg(plot_intervals(intervals, seen, ax=ax).figure)
    canvas.draw()
    red = np.asarray(canvas.buffer_rgba())[..., 0]
    assert len(bars(ax)) == 1000
    assert (red < 90).sum() < 0.2 * (red < 250).sum()


@pytest.mark.parametrize(
    ("plot", "ordered", "is_sorted"),
    [(plot_band, False, True), (plot_band, True, False), (plot_intervals, False, False)],
)
def test_long_names_get_a_row_each_and_stay_in_the_figure(plot, ordered, is_sorted):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    names = np.array([f"{at:02} " + "a rather long name " * (1 + at % 3) for at in range(28)])
    values = np.random.default_rng(0).permutation(28).astype(float)
    ax = plot(made(values, index=pd.CategoricalIndex(names, ordered=ordered)))
    ax.figure.draw_without_rendering()
    pyplot.close("all")
    order = np.argsort(-values) if is_sorted else np.arange(28)
    assert texts(ax.get_yticklabels()) == list(names[order])
    assert ax.yaxis_inverted()
    assert_array_equal(bars(ax)[order, 0], np.column_stack([values[order] - 1, range(28)]))
    assert "90%" in ax.get_xlabel()
    assert min(label.get_window_extent().x0 for label in ax.get_yticklabels()) > 0
    assert ax.get_position().height > 0.85
    assert ax.get_position().width > 0.45


def test_importance_has_the_largest_on_top(ax):
    plot_importance(made(index=pd.Index(["a", "b", "c"])), top=2, ax=ax)
    assert texts(ax.get_yticklabels()) == ["a", "c"]
    assert ax.yaxis_inverted()
    assert_array_equal(bars(ax)[:, :, 0], [[2, 5], [1, 4]])


@pytest.mark.parametrize(
    "parameters",
    [
        {"max_samples": 0.25},
        {"max_samples": 0.7},
        {"max_samples": 0.7, "large_subsample": "bootstrap"},
    ],
)
def test_convergence_follows_the_trees_and_ends_at_the_interval(parameters, ax):
    forest = gpuvar.MatchedForestRegressor(201, random_state=0, **parameters).fit(X, Y)
    plot_convergence(forest, X[:2], ax=ax)
    trees, (estimate, std) = forest.predict_trees(X[:2]), forest.predict(X[:2], return_std=True)
    for row in range(2):
        counts, means = ax.lines[row].get_data()
        assert_allclose(means, [trees[:count, row].mean() for count in counts])
        ends = estimate[row] - std[row], estimate[row] + std[row]
        assert_allclose(band_at(ax, forest.n_estimators_, row), ends)


def test_convergence_of_the_papers_estimate_for_two_classes(ax):
    forest = gpuvar.MatchedForestClassifier(200, random_state=0)
    forest.fit(X, np.where(Y > 2, "yes", "no"))
    point = np.full((1, 3), 0.5)
    plot_convergence(forest, point, method="ms", ax=ax)
    assert texts(ax.get_legend().get_texts()) == ["Row 0: yes"]
    groups = forest.predict_trees(point)[:, 0, 1].reshape(-1, 2)
    for count in ax.lines[0].get_xdata():
        variance = max(gpuvar.matched_variance(groups[: count // 2]), 0)
        assert_allclose(np.ptp(band_at(ax, count)), 2 * np.sqrt(variance), atol=1e-7)


def test_device_arrays(ax):
    from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double

    with installed():
        import cupy

        plot_intervals(made(cupy.asarray(VALUES)), cupy.asarray(VALUES), ax=ax)
    assert_array_equal(bars(ax)[:, 0], [[3, 2], [1, 0], [2, 1]])
    ax.clear()
    with cpu_engine_on_the_test_double():
        forest = gpuvar.MatchedForestRegressor(20, engine="cuml").fit(cupy.asarray(X), Y)
        plot_convergence(forest, cupy.asarray(X[:1]), ax=ax)
        assert_allclose(ax.lines[0].get_ydata()[-1], forest.predict(X[:1]))


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda ax: plot_intervals(VALUES, ax=ax), TypeError, "must be a gpuvar.Intervals"),
        (lambda ax: plot_intervals(made(), [1], ax=ax), ValueError, "must have 3 rows"),
        (lambda ax: plot_intervals(made(), list("abc"), ax=ax), ValueError, "must hold numbers"),
        (lambda ax: plot_intervals(made(), X[:3], ax=ax), ValueError, "3 column"),
        (lambda ax: plot_band(made(), X[:3], ax=ax), ValueError, "must be one column"),
        (lambda ax: plot_band(made(), output="a", ax=ax), ValueError, "output must be one of"),
        (lambda ax: plot_band(made(VALUES[:0]), ax=ax), ValueError, "no intervals"),
        (lambda ax: plot_importance(made(), top=0, ax=ax), ValueError, "top must be"),
        (lambda ax: plot_convergence(made(), X, ax=ax), TypeError, "a gpuvar estimator"),
        (
            lambda ax: plot_convergence(gpuvar.MatchedForestRegressor(4).fit(X, Y), X, ax=ax),
            ValueError,
            "Pass fewer rows",
        ),
    ],
)
def test_mistakes(draw, error, message, ax):
    with pytest.raises(error, match=message):
        draw(ax)


def test_without_an_axes_each_plot_gets_its_own_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    first, second = plot_band(made()), plot_band(made())
    pyplot.close("all")
    assert first.figure is not second.figure


def test_without_matplotlib():
    with (
        mock.patch.dict(sys.modules, {"matplotlib": None}),
        pytest.raises(ImportError, match=r'pip install "gpuvar\[plot\]"'),
    ):
        plot_band(made())
