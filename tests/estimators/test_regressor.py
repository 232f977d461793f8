import itertools
import pickle
import re
import signal
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm
from sklearn.datasets import load_diabetes
from sklearn.exceptions import DataConversionWarning, NotFittedError

from gpuvar import MatchedForestRegressor, matched_variance
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.execution import progress
from tests.support.tables import fields, forest, mixed_table, smooth_table

X, y = smooth_table()
NEW, _ = smooth_table(40, seed=1)


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({}, (400, 200, 2, 100)),
        ({"n_estimators": 29}, (30, 15, 2, 100)),
        ({"max_samples": 25}, (400, 50, 8, 25)),
        ({"max_samples": 2}, (400, 20, 20, 2)),
        ({"max_samples": 0.29, "group_size": 3}, (402, 134, 3, 58)),
        ({"max_samples": 0.67}, (400, 400, 1, 134)),
    ],
)
def test_sizes(parameters, expected):
    model = forest(**parameters).fit(X, y)
    assert (
        model.n_estimators_,
        model.n_groups_,
        model.group_size_,
        model.subsample_size_,
    ) == expected


def test_ms_is_the_papers_estimator_on_the_public_tree_matrix():
    model = forest(1500, max_samples=40).fit(X, y)
    trees = model.predict_trees(NEW)
    variance = matched_variance(trees.reshape(300, 5, 40))
    np.testing.assert_allclose(model.predict(NEW), trees.mean(axis=0))
    np.testing.assert_allclose(model.predict_variance(NEW, "ms"), variance)
    with pytest.warns(UserWarning, match=f"{(variance < 0).sum()} of 40 variances") as caught:
        intervals = model.predict_interval(NEW, 0.8, "ms")
    assert [warning.filename for warning in caught] == [__file__]
    reach = norm.ppf(0.9) * np.sqrt(np.maximum(variance, 0))
    np.testing.assert_allclose(intervals.upper, trees.mean(axis=0) + reach)


@pytest.mark.parametrize("k", [20, 100, 160])
def test_a_forest_of_subsample_means_has_the_variance_of_a_mean(k):
    model = forest(4000, max_samples=k, min_samples_split=1000).fit(X, y)
    expected = y.var(ddof=1) / 200
    assert model.predict_variance(NEW[:1])[0] == pytest.approx(expected, rel=0.15)
    assert np.median(model.oob_interval().std ** 2) == pytest.approx(expected, rel=0.25)


def test_the_bootstrap_form_for_a_mean():
    model = forest(20_000, max_samples=160, min_samples_split=1000, large_subsample="bootstrap")
    expected = y.var() / 160 - y.var(ddof=1) / 160 * (1 - 160 / 200)
    assert model.fit(X, y).predict_variance(NEW[:1], "ms")[0] == pytest.approx(expected, rel=0.03)


def test_default_intervals_cover_the_forests_expectation():
    runs = np.array(
        [
            fields(
                forest(600, random_state=seed).fit_predict_interval(
                    *smooth_table(100, seed=seed + 2), NEW, 0.9
                )
            )
            for seed in range(100)
        ]
    )
    truth = runs[:, 0].mean(axis=0)
    assert 0.87 < np.mean((runs[:, 2] <= truth) & (truth <= runs[:, 3])) < 0.94


@pytest.mark.parametrize("method", ["pooled", "ms"])
def test_the_reported_monte_carlo_error_is_the_spread_over_seeds(method):
    runs = np.array(
        [
            forest(1000, random_state=s).fit(X, y).predict_variance(NEW, method, True)
            for s in range(30)
        ]
    )
    assert np.median(runs[:, 1].mean(axis=0) / runs[:, 0].std(axis=0)) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("n_estimators", [1, 29, 48])
def test_few_trees_give_sound_intervals_and_a_number_that_would_do(n_estimators):
    table = smooth_table(300)
    with pytest.warns(UserWarning, match="too few") as caught:
        intervals = forest(n_estimators).fit(*table).predict_interval(NEW)
    assert np.isfinite(fields(intervals)).all()
    assert (intervals.lower < intervals.estimate).all()
    assert (intervals.estimate < intervals.upper).all()
    enough = int(re.search(r"n_estimators=(\d+)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        forest(enough).fit(*table).predict_interval(NEW)


@pytest.mark.filterwarnings("error", "ignore:No tree can split.* has 2 row")
@pytest.mark.parametrize(
    "table", [load_diabetes(return_X_y=True), mixed_table(), smooth_table(20, 1), smooth_table(4)]
)
def test_defaults_on_ordinary_and_tiny_tables_do_not_warn(table):
    estimate, std = (
        MatchedForestRegressor(random_state=0).fit(*table).predict(table[0], return_std=True)
    )
    assert np.isfinite(estimate).all()
    assert (std > 0).all()


@pytest.mark.filterwarnings("ignore:.*too few", "error::RuntimeWarning")
@pytest.mark.parametrize("n", range(2, 8))
def test_every_subsample_size_of_the_smallest_tables(n):
    for k in range(1, n):
        model = forest(200, max_samples=k).fit(X[:n], y[:n])
        for intervals in (model.predict_interval(NEW), model.oob_interval()):
            assert np.isfinite(fields(intervals)).all()
        assert (model.predict_variance(NEW) > 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("max_samples", [0.5, 0.7])
@pytest.mark.parametrize(
    "options", [{}, {"method": "ms"}, {"method": "ms-smooth"}, {"kind": "prediction"}]
)
def test_constant_y_gives_width_zero(options, max_samples):
    model = forest(max_samples=max_samples).fit(X, np.full(200, 0.1))
    expected = np.tile([[0.1], [0], [0.1], [0.1]], 40)
    np.testing.assert_array_equal(fields(model.predict_interval(NEW, **options)), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["pooled", "ms-smooth"])
def test_identical_rows_and_empty_columns_give_the_mean(method):
    flat = np.tile([1.0, np.nan], (200, 1))
    intervals = forest(2000).fit(flat, y).predict_interval(flat[:1], method=method)
    assert intervals.estimate[0] == pytest.approx(y.mean())
    assert intervals.std[0] == pytest.approx(y.std() / 200**0.5, rel=0.1)


def test_unix_times_one_second_apart_split_as_float64():
    times = 1.7e9 + np.arange(200.0)[:, None]
    np.testing.assert_allclose(
        forest().fit(times, y).predict(times), forest().fit(times - 1.7e9, y).predict(times - 1.7e9)
    )


def test_shapes_of_y():
    with pytest.warns(DataConversionWarning):
        assert forest().fit(X, y[:, None]).predict_variance(NEW).shape == (40,)
    model = forest().fit(X, pd.DataFrame({"a": y, "b": 10 * y}))
    assert model.predict_trees(NEW).shape == (400, 40, 2)
    table = model.predict_interval(NEW).to_frame()
    np.testing.assert_allclose(table["b"], 10 * table["a"])
    np.testing.assert_allclose(table["a"].T, fields(forest().fit(X, y).predict_interval(NEW)))


def test_frames_match_by_name_keep_their_index_and_agree_across_libraries():
    frame, target = mixed_table()
    frame.index = [f"row {at}" for at in range(len(frame))]
    model = forest().fit(frame, target)
    expected = model.predict_interval(frame).to_frame()
    assert list(expected) == ["estimate", "std", "lower", "upper"]
    assert expected.index.equals(frame.index)
    assert model.oob_interval().to_frame().index.equals(frame.index)
    pd.testing.assert_frame_equal(model.predict_interval(frame.iloc[:, ::-1]).to_frame(), expected)
    polars = pl.from_pandas(frame)
    np.testing.assert_array_equal(
        forest().fit(polars, target).predict(polars), expected["estimate"]
    )
    with pytest.raises(ValueError, match="'town'"):
        model.predict(frame.drop(columns="town"))
    with pytest.warns(UserWarning, match="unseen") as caught:
        unseen = model.predict(frame.assign(town="zz"))
    assert len(caught) == 1
    np.testing.assert_array_equal(unseen, model.predict(frame.assign(town=None)))


def test_zero_weights_drop_rows_and_equal_weights_change_nothing():
    X, y = smooth_table(700)
    kept = np.arange(700) % 3 > 0
    weighted = forest().fit(X, np.where(kept, y, 1e9), sample_weight=2.5 * kept)
    plain = forest().fit(X[kept], y[kept])
    np.testing.assert_array_equal(
        fields(weighted.predict_interval(NEW)), fields(plain.predict_interval(NEW))
    )
    assert kept[weighted.group_indices(0)].all()


def test_whole_clusters_are_sampled_and_give_the_variance_of_the_distinct_rows():
    labels = np.repeat(np.arange(50), 5)
    model = forest(4000, min_samples_split=1000).fit(
        X[labels], y[labels], clusters=labels.astype(str)
    )
    assert model.subsample_size_ == 25
    first, second = model.group_indices(0)
    assert set(np.bincount(labels[first])) <= {0, 5}
    assert not set(labels[first]) & set(labels[second])
    assert model.predict_variance(NEW[:1])[0] == pytest.approx(y[:50].var(ddof=1) / 50, rel=0.1)


def test_a_model_is_unaffected_by_later_changes_to_the_table_and_survives_pickling():
    table = X.copy()
    model = forest(max_samples=0.6).fit(table, y)
    expected = fields(model.oob_interval()), model.predict_variance(NEW, "ms-smooth")
    table[:] = 0
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(fields(each.oob_interval()), expected[0])
        np.testing.assert_array_equal(each.predict_variance(NEW, "ms-smooth"), expected[1])


def test_the_one_pass_call_keeps_no_trees():
    model = forest()
    model.fit_predict_interval(X, y, NEW)
    assert (model.n_groups_, model.engine_) == (200, "cpu")
    with pytest.raises(NotFittedError, match="keeps no trees"):
        model.predict(NEW)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_estimators", value) for value in (0, 2.5, True, None)],
        *[("max_samples", value) for value in (0, 1.5, -1, "half", 200, float("nan"))],
        *[("group_size", value) for value in (1, 3, 2.0)],
        *[("max_features", value) for value in (0, 5, 1.5, "auto")],
        ("large_subsample", "x"),
        ("min_samples_split", 1),
        ("min_samples_leaf", 0),
        ("max_depth", 0),
        ("max_bins", 257),
        ("engine", "gpu"),
        ("n_jobs", 0),
        ("random_state", -1),
        ("verbose", "yes"),
    ],
)
def test_a_bad_parameter_is_named_with_its_value(name, value):
    with pytest.raises(ValueError, match=re.escape(f"{name}={value!r}")):
        forest(**{name: value}).fit(X, y)


def test_bad_sizes_and_options_say_why():
    with pytest.raises(ValueError, match=r"max_samples=1\.0 .* no estimate exists"):
        forest(max_samples=1.0).fit(X, y)
    with pytest.raises(ValueError, match="1 sample"):
        forest().fit(X[:1], y[:1])
    with pytest.raises(ValueError, match="1 cluster"):
        forest().fit(X, y, clusters=np.zeros(200))
    model = forest().fit(X, y)
    for name, value in {"level": 95, "method": "ij", "kind": "x"}.items():
        with pytest.raises(ValueError, match=f"{name}={value!r}"):
            model.predict_interval(NEW, **{name: value})
    with pytest.raises(ValueError, match="b=200"):
        model.group_indices(200)


def test_a_response_too_large_to_square_is_refused():
    with pytest.raises(ValueError, match="Rescale"):
        forest().fit(X, y * 1e200)


def test_work_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB.*fit_predict_interval"):
        forest(10**8).fit(*smooth_table(20_000))
    with pytest.raises(MemoryError, match="fewer points"):
        forest().fit(X, y).predict_covariance(np.zeros((10**6, 4)))


@pytest.fixture
def _keyboard():
    """A shell starts background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("_keyboard")
def test_ctrl_c_stops_the_fit_and_leaves_the_earlier_model(monkeypatch):
    model = forest().fit(X, y)
    expected, calls, grow = model.predict(NEW), [], CpuEngine.grow
    turns = itertools.count()

    def interrupting(*arguments):
        calls.append(arguments[3].cancelled)
        if next(turns) == 0:
            signal.raise_signal(signal.SIGINT)
        return grow(*arguments)

    monkeypatch.setattr(CpuEngine, "grow", interrupting)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(n_estimators=200_000, n_jobs=2).fit(X, -y)
    assert len(calls) < 20
    assert calls[0][0] == 1
    np.testing.assert_array_equal(model.predict(NEW), expected)


def test_long_work_shows_a_bar_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    forest().fit(X, y)
    assert "Growing" in capsys.readouterr().err


@pytest.mark.parametrize(("verbose", "shown"), [(True, True), (False, False), ("auto", False)])
def test_progress_goes_to_standard_error(capsys, verbose, shown):
    forest(verbose=verbose).fit(X, y)
    out, err = capsys.readouterr()
    assert not out
    assert ("400/400" in err) == shown
