"""A loaded model against the one that was saved."""

import enum
import json
import pickle
import tracemalloc
import zipfile
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from unittest import mock
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gpuvar
from gpuvar import MatchedForestClassifier, MatchedForestRegressor
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.storage import archive
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double

pytestmark = pytest.mark.filterwarnings("ignore:.*too few", "ignore:.*were negative")

WEIGHTS = np.arange(60) % 4
CASES = {
    "plain": ({}, {}),
    "honest": ({"honest": True}, {}),
    "regrown": ({"store_trees": False, "max_samples": 0.7}, {"sample_weight": WEIGHTS}),
    "small k": ({"max_samples": 9}, {}),
    "scaled": ({"max_samples": 0.7}, {}),
    "bootstrap": ({"max_samples": 0.7, "large_subsample": "bootstrap"}, {}),
    "weights": ({}, {"sample_weight": WEIGHTS}),
    "equal weights": ({}, {"sample_weight": WEIGHTS > 0}),
    "clusters": ({}, {"clusters": np.arange(60) % 17, "sample_weight": WEIGHTS}),
    "outputs": ({}, {}),
    "binary": ({}, {}),
    "classes": ({}, {}),
}


@pytest.fixture
def reload(tmp_path):
    def through_a_file(forest):
        forest.save(tmp_path / "model.gpuvar")
        return gpuvar.load(tmp_path / "model.gpuvar")

    return through_a_file


def everything(forest, X, y):
    frames = [forest.predict_interval(X, method=m) for m in ("pooled", "ms", "ms-smooth")]
    frames += [
        forest.oob_interval(),
        forest.contrast(X, X[:1]),
        forest.partial_dependence(X, "town", simultaneous=True),
        forest.permutation_importance(X, y),
    ]
    if isinstance(forest, MatchedForestRegressor):
        frames.append(forest.predict_interval(X, kind="prediction"))
    arrays = [forest.predict(X), forest.predict_trees(X), forest.predict_covariance(X)]
    return [each.to_frame() for each in frames], [*arrays, *forest.group_indices(3)]


@pytest.mark.parametrize("case", CASES)
def test_every_method_gives_the_same_bits(case, table, reload):
    X, y = table
    parameters, arguments = CASES[case]
    labels = {"binary": y > 2, "classes": pd.qcut(y, 3, labels=["a", "b", "c"])}
    kind = MatchedForestClassifier if case in labels else MatchedForestRegressor
    y = {**labels, "outputs": pd.DataFrame({"a": y, "b": y**2})}.get(case, y)
    # Several blocks and a short last one, which the loading engine would not have chosen.
    with mock.patch.object(CpuEngine, "trees_per_block", return_value=14):
        forest = kind(90, random_state=0, **parameters).fit(X, y, **arguments)
    loaded = reload(forest)

    assert type(loaded) is kind
    assert vars(loaded).keys() == vars(forest).keys()
    assert loaded.get_params() == forest.get_params()
    assert (loaded.schema_, loaded.target_names_) == (forest.schema_, forest.target_names_)
    assert_array_equal(loaded._model.training.weights, forest._model.training.weights)
    frames, arrays = everything(loaded, X[:8], y[:8])
    expected_frames, expected_arrays = everything(forest, X[:8], y[:8])
    for actual, expected in zip(frames, expected_frames, strict=True):
        assert_frame_equal(actual, expected, check_exact=True)
    for actual, expected in zip(arrays, expected_arrays, strict=True):
        assert_array_equal(actual, expected, strict=True)


@pytest.mark.parametrize("max_samples", [0.5, 0.7])
@pytest.mark.parametrize(
    "y",
    [[1, 2], [1, 2, 4], [5] * 20, [-1, 3] * 10, np.arange(20) * 1e-150, np.arange(20) * 1e100],
    ids=["two rows", "three rows", "constant", "two values", "tiny", "huge"],
)
def test_extreme_fits_pass_the_checks_on_loading(y, max_samples, reload):
    X = np.arange(len(y))[:, None]
    forest = MatchedForestRegressor(1, max_samples=max_samples, random_state=0).fit(X, y)
    assert_array_equal(reload(forest).predict_variance(X), forest.predict_variance(X))


def test_pooled_and_empty_columns_survive(reload):
    X = pd.DataFrame({"many": [f"v{i % 300}" for i in range(900)], "empty": np.nan})
    forest = MatchedForestRegressor(4, random_state=0).fit(X, np.arange(900) % 300)
    assert_array_equal(reload(forest).predict_trees(X), forest.predict_trees(X))


@pytest.mark.parametrize(
    ("parameters", "weights", "version"),
    [
        ({}, None, 1),
        ({}, WEIGHTS > 0, 1),
        ({}, WEIGHTS, 2),
        ({"honest": True}, None, 2),
        ({"store_trees": False}, None, 2),
        ({"class_weight": {np.False_: 0.5, True: np.int8(3)}}, None, 2),
        ({"class_weight": "balanced_subsample"}, None, 2),
    ],
)
def test_version_2_is_written_where_it_is_needed(parameters, weights, version, table, tmp_path):
    X, y = table
    forest = MatchedForestClassifier(10, **parameters).fit(X, y > 2, weights)
    forest.save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as members:
        assert json.loads(members.read("model.json"))["version"] == version
    loaded = gpuvar.load(tmp_path / "model")
    assert loaded.get_params() == forest.get_params()
    assert_array_equal(loaded.predict_variance(X), forest.predict_variance(X))


def test_numpy_scalars_keep_their_meaning(table, reload):
    given = {
        "n_estimators": np.int16(10),
        "max_features": np.float32(1),
        "random_state": np.uint64(2**64 - 1),
        "engine": np.str_("cpu"),
        "verbose": np.False_,
    }
    loaded = reload(MatchedForestRegressor(**given).fit(*table))
    for name, value in given.items():
        assert getattr(loaded, name) == value
        assert type(getattr(loaded, name)) is type(value.item())


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.RandomState])
def test_a_generator_becomes_the_seed_that_grows_the_same_forest(source, table, reload):
    X, y = table
    forest = MatchedForestRegressor(10, random_state=source(1)).fit(X, y)
    assert_array_equal(clone(reload(forest)).fit(X, y).predict_trees(X), forest.predict_trees(X))


DAYS = pd.to_datetime(["2024-03-30", "2024-03-31", "2024-04-02"])
LABELS = {
    "one class": np.array([7]),
    "uint64": np.array([0, 2**64 - 1], np.uint64),
    "float32": np.array([1, 2], np.float32),
    "unicode": np.array(["é", "日本", ""]),
    "bytes": np.array([b"\xff", b"a"]),
    "text": pd.Series(["a", "NaN", "1"]),
    "dates": DAYS.to_numpy(),
    "zoned": pd.Series(DAYS.tz_localize("Europe/Paris")),
    "periods": pd.Series(DAYS.to_period("D")),
    "bins": pd.Series(pd.cut([1, 2, 3], 3)),
    "tuples": pd.Series([(1, "a"), (2, "b")]),
    "decimals": pd.Series([Decimal(1), Decimal(2)]),
    "days": pd.Series([date(2024, 1, 1), date(2024, 1, 2)]),
}


@pytest.mark.parametrize("name", LABELS)
def test_classes_keep_their_type(name, reload):
    y = LABELS[name].take(np.arange(12) % len(LABELS[name]))
    X = np.arange(12.0)[:, None]
    forest = MatchedForestClassifier(4, random_state=0).fit(X, y)
    loaded = reload(forest)
    assert_array_equal(loaded.classes_, forest.classes_, strict=True)
    assert list(map(type, loaded.classes_)) == list(map(type, forest.classes_))
    assert_array_equal(loaded.predict(X), forest.predict(X))


ODD_LABELS = [
    *(None, pd.NA, pd.NaT, np.nan, -np.inf, 2**70, "a", b"\0", True, (1, ("b", 2.5))),
    *(time(1, 2), timedelta(days=-1, microseconds=1), pd.Timedelta(1), pd.Timestamp(1)),
    *(datetime(2024, 1, 1), datetime(2024, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))),
    *(Fraction(1, 3), UUID(int=5)),
]
INDEXES = {
    "range": pd.RangeIndex(9, 0, -3, name=4),
    "integers": pd.Index([5, 5, 1], dtype="int8"),
    "nullable": pd.Index([1, None, 3], dtype="Int32"),
    "text": pd.Index(["a", None, "\ud7ff"]),
    "string": pd.Index(["a", None, "c"], dtype="string"),
    "object text": pd.Index(["a", "b", "c"], dtype=object),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize(timezone(timedelta(hours=-3.5))),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("Q"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "categories": pd.CategoricalIndex(["b", None, "a"], ["b", "z", "a"], ordered=True),
    "multi": pd.MultiIndex.from_arrays([["a", None, "a"], DAYS], names=["key", ("t", 1)]),
    "objects": pd.Index(ODD_LABELS, dtype=object),
}


@pytest.mark.parametrize("name", INDEXES)
def test_row_labels_keep_their_type(name, reload):
    index = INDEXES[name]
    X = pd.DataFrame({"x": np.arange(len(index))}, index=index)
    loaded = reload(MatchedForestRegressor(40, random_state=0).fit(X, X["x"]))
    labels = loaded.oob_interval().to_frame().index
    assert_index_equal(labels, index, exact=True)
    assert list(map(type, labels)) == list(map(type, index))


def test_labels_of_rows_that_were_not_fitted_stay_out_of_the_file(tmp_path):
    index = pd.MultiIndex.from_product([["kept", "withheld"], range(4)])
    X = pd.DataFrame({"x": range(8)}, index=index)[:4]
    MatchedForestRegressor(8).fit(X, X["x"]).save(tmp_path / "model")
    content = (tmp_path / "model").read_bytes()
    assert b"kept" in content
    assert b"withheld" not in content


def test_labels_of_a_users_own_class_become_text(reload):
    colour = enum.Enum("Colour", ["RED", "BLUE"])
    X = pd.DataFrame({"x": [1, 2]}, index=list(colour))
    with pytest.warns(UserWarning, match="type Colour are saved as text"):
        loaded = reload(MatchedForestRegressor(8).fit(X, X["x"]))
    assert list(loaded.oob_interval().index) == ["Colour.RED", "Colour.BLUE"]


def test_a_model_grown_on_a_gpu_predicts_without_one(table, tmp_path):
    X, y = np.random.default_rng(0).random((60, 3)), table[1].to_numpy()
    with cpu_engine_on_the_test_double():
        import cupy

        forest = MatchedForestRegressor(40, engine="cuml", random_state=0)
        forest.fit(cupy.asarray(X), cupy.asarray(y)).save(tmp_path / "gpu.gpuvar")
        expected = forest.predict_interval(X, kind="prediction")
    with mock.patch("gpuvar.engines.select.gpu_problem", return_value="no GPU"):
        loaded = gpuvar.load(tmp_path / "gpu.gpuvar")
        actual = loaded.predict_interval(X, kind="prediction")
    assert (loaded.engine, loaded.engine_) == ("cuml", "cuml")
    assert_frame_equal(actual.to_frame(), expected.to_frame())


def test_saving_again_gives_the_same_file(table, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    MatchedForestRegressor(10).fit(*table).save(first)
    pickle.loads(pickle.dumps(gpuvar.load(first))).save(str(second))
    assert first.read_bytes() == second.read_bytes()


def test_numpy_reads_the_file_without_pickle(table, tmp_path):
    MatchedForestRegressor(10).fit(*table).save(tmp_path / "model")
    with np.load(tmp_path / "model", allow_pickle=False) as members:
        assert_array_equal(members["training/response"][:, 0], table[1])


def test_neither_saving_nor_loading_copies_the_forest(tmp_path):
    X = np.random.default_rng(0).random((1000, 2))
    forest = MatchedForestRegressor(400, min_samples_split=2).fit(X, X[:, 0])
    forest.predict_variance(X[:1])  # Grows the pilot, which saving would otherwise do.
    path, save, load = tmp_path / "model", MatchedForestRegressor.save, gpuvar.load
    with (
        mock.patch.object(archive, "CHUNK_BYTES", 1 << 16),
        mock.patch("gpuvar.storage.trees.NODES_PER_CHECK", 1 << 12),
    ):
        tracemalloc.start()
        try:
            save(forest, path)
            saving = tracemalloc.get_traced_memory()[1]
            load(path)
            loading = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert saving < 0.2 * path.stat().st_size
    assert loading < 1.2 * path.stat().st_size


def test_a_failed_save_leaves_the_old_file(table, tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    forest = MatchedForestRegressor(10).fit(*table)
    with (
        mock.patch.object(zipfile.ZipFile, "writestr", side_effect=OSError("disk full")),
        pytest.raises(OSError, match="disk full"),
    ):
        forest.save(path)
    with pytest.raises(ValueError, match=r"Cannot save max_depth=\[1\]"):
        forest.set_params(max_depth=[1]).save(path)
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(path, b"old")]


def test_a_forest_without_trees_is_not_saved(table, tmp_path):
    forest = MatchedForestRegressor(10)
    with pytest.raises(NotFittedError):
        forest.save(tmp_path / "model")
    forest.fit_predict_interval(*table, table[0])
    with pytest.raises(NotFittedError, match="keeps no trees"):
        forest.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
