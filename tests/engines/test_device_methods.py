"""Every public method on device arrays, against the same call on the host with the CPU engine."""

import importlib
import pickle
import sys
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.linear_model import Ridge

import gpuvar
from gpuvar import Intervals, MatchedForestClassifier, MatchedForestRegressor
from gpuvar.arrays import is_device_array, to_host
from gpuvar.engines import device, select
from tests.support.fake_cupy_engines import CUML_SETTINGS, setting

pytestmark = pytest.mark.filterwarnings("ignore:.*too few", "ignore:.*were negative")

ONE_RIGHT_TREE = {"max_features": None, "min_samples_leaf": 15, "max_depth": 2, "random_state": 0}
"""No feature is drawn and no two splits tie, so every engine grows the same trees."""
X, Y = make_friedman1(260, 5, noise=1.0, random_state=0)
X[::9, 3] = np.nan
WEIGHTS = np.random.default_rng(0).random(260) + 0.5
LABELS = {"binary": 3 + 4 * (Y > 14), "classes": np.digitize(Y, [12, 16])}
MODELS = {
    "regression": {},
    "clusters": {},
    "small k": {"max_samples": 0.25},
    "scaled": {"max_samples": 0.55},
    "bootstrap": {"max_samples": 0.55, "large_subsample": "bootstrap"},
    "honest": {"honest": True},
    "outputs": {},
    "binary": {},
    "classes": {"class_weight": "balanced_subsample"},
}
CALLS = {
    "predict": lambda f, X, y: f.predict(X),
    "one point": lambda f, X, y: f.predict_interval(X[:1]),
    "trees": lambda f, X, y: f.predict_trees(X),
    "pooled": lambda f, X, y: f.predict_variance(X, return_error=True),
    "ms": lambda f, X, y: f.predict_variance(X, "ms", return_error=True),
    "ms-smooth": lambda f, X, y: f.predict_interval(X, method="ms-smooth"),
    "interval": lambda f, X, y: f.predict_interval(X, 0.9),
    "out of bag": lambda f, X, y: f.oob_interval(),
    "covariance": lambda f, X, y: (f.predict_covariance(X), f.predict_covariance(X, "ms")),
    "contrast": lambda f, X, y: (f.contrast(X, X[:1]), f.contrast(X, X[::-1], method="ms")),
    "dependence": lambda f, X, y: f.partial_dependence(X, 3, grid_resolution=3),
    "band": lambda f, X, y: f.partial_dependence(X, 0, grid=X[:3, 0], simultaneous=True),
    "importance": lambda f, X, y: f.permutation_importance(X, y, n_repeats=1),
    "importance out of bag": lambda f, X, y: f.permutation_importance(n_repeats=1),
    "average": lambda f, X, y: f.average(X, by=X[:, 0] > 0.5, weights=X[:, 1]),
}
REGRESSOR_CALLS = {
    "std": lambda f, X, y: f.predict(X, return_std=True),
    "new observation": lambda f, X, y: f.predict_interval(X, kind="prediction"),
    "quantiles": lambda f, X, y: f.predict_quantiles(X) if y.ndim == 1 else (),
}
CLASSIFIER_CALLS = {"probabilities": lambda f, X, y: f.predict_proba(X)}


@pytest.fixture(params=["cpu-engine-on-the-test-double", *CUML_SETTINGS])
def gpu(request, monkeypatch):
    # Fewer auxiliary trees, for speed.
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    monkeypatch.setattr("gpuvar.forests.means.prediction.limits.SIZE_GROUPS", 10)
    with setting(request.param) as gpu:
        yield gpu


@pytest.fixture
def cupy(gpu):
    return importlib.import_module("cupy")


def fit(model, engine, xp):
    kind = MatchedForestClassifier if model in LABELS else MatchedForestRegressor
    y = np.column_stack([Y, 2 * Y]) if model == "outputs" else LABELS.get(model, Y)
    clusters = xp.arange(240) // 3 if model == "clusters" else None
    features, y, weights = map(xp.asarray, (X, y, WEIGHTS))
    forest = kind(
        20 if model in ("scaled", "bootstrap") else 8,
        engine=engine,
        **ONE_RIGHT_TREE,
        **MODELS[model],
    )
    return forest.fit(features[20:], y[20:], weights[20:], clusters), features[:20], y[:20]


def arrays(result):
    if isinstance(result, Intervals):
        return [result.estimate, result.std, result.lower, result.upper]
    return [a for each in result for a in arrays(each)] if isinstance(result, tuple) else [result]


def assert_same(result, expected, on_device, name=""):
    # The trees that learn a new observation's noise do draw features, and cuML draws other ones.
    # So few of them can put one point's limit on another row, but not most points' limits.
    by_cuml = select.CUML_LIBRARIES and name == "new observation"
    for ours, theirs in zip(arrays(result), arrays(expected), strict=True):
        assert is_device_array(ours) == on_device, name
        if by_cuml and theirs is not expected.estimate:
            assert np.abs(to_host(ours) - theirs).mean() < 0.6 * np.mean(expected.std)
        else:
            assert_allclose(to_host(ours), theirs, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("model", MODELS)
def test_cupy_in_gives_the_same_numbers_as_cupy_out(cupy, model):
    on_device, on_host = fit(model, "cuml", cupy), fit(model, "cpu", np)
    for name, call in (CALLS | (CLASSIFIER_CALLS if model in LABELS else REGRESSOR_CALLS)).items():
        assert_same(call(*on_device), call(*on_host), True, name)
    assert repr(on_device[0].predict_interval(on_device[1])).startswith("Intervals")


@pytest.mark.parametrize(("engine", "on_device"), [("cuml", False), ("cpu", True)])
def test_results_follow_the_input_and_not_the_engine(cupy, engine, on_device):
    ours = fit("regression", engine, cupy if on_device else np)
    theirs = fit("regression", "cpu", np)
    for name, call in (CALLS | REGRESSOR_CALLS).items():
        assert_same(call(*ours), call(*theirs), on_device, name)


def test_a_debiased_forest(cupy):
    ours, theirs = (
        (
            MatchedForestRegressor(12, engine=engine, debias=True, **ONE_RIGHT_TREE).fit(
                xp.asarray(X[20:]), xp.asarray(np.where(X[20:, :3].min(axis=1) > 0.3, 20, Y[20:]))
            ),
            xp.asarray(X[:20]),
            None,
        )
        for engine, xp in (("cuml", cupy), ("cpu", np))
    )
    for name in ("predict", "interval", "out of bag", "band", "average", "new observation"):
        call = (CALLS | REGRESSOR_CALLS)[name]
        assert_same(call(*ours), call(*theirs), True, name)
    assert_same(*(f.contrast(points, points[:1]) for f, points, _ in (ours, theirs)), True)


@pytest.mark.parametrize("options", [{}, {"method": "ms-smooth"}, {"kind": "prediction"}])
def test_one_pass(cupy, options):
    ours, theirs = (
        MatchedForestRegressor(12, engine=engine, **ONE_RIGHT_TREE).fit_predict_interval(
            xp.asarray(X[20:]), xp.asarray(Y[20:]), xp.asarray(X[:20]), **options
        )
        for engine, xp in (("cuml", cupy), ("cpu", np))
    )
    assert_same(ours, theirs, True, "new observation" if "kind" in options else "")


def test_a_model_fitted_on_a_gpu_loads_with_and_without_one(cupy, tmp_path):
    forest = fit("scaled", "cuml", cupy)[0]
    expected = fit("scaled", "cpu", np)[0].predict_interval(X, method="ms-smooth")
    forest.save(tmp_path / "model.gpuvar")
    pickled = pickle.dumps(forest)
    for absent in ({}, {"cupy": None}):
        with mock.patch.dict(sys.modules, absent):
            for loaded in (gpuvar.load(tmp_path / "model.gpuvar"), pickle.loads(pickled)):
                assert loaded.engine_ == "cuml"
                assert_same(loaded.predict_interval(X, method="ms-smooth"), expected, False)


def test_a_model_fitted_on_a_cpu_takes_device_points(cupy):
    forest = fit("regression", "cpu", np)[0]
    assert_same(forest.predict_interval(cupy.asarray(X)), forest.predict_interval(X), True)


def test_tiles_shrink_with_free_memory(cupy, monkeypatch):
    forest = fit("regression", "cuml", cupy)[0]
    points = cupy.asarray(np.tile(X, (10, 1)))
    whole = forest.predict_variance(points)
    sizes, engine = [], type(forest._model.job.engine)
    scorer = engine.scorer

    def measuring(self, block, layout):
        score = scorer(self, block, layout)
        return lambda tile: (sizes.append(block.n_trees * len(tile)), score(tile))[1]

    monkeypatch.setattr(engine, "scorer", measuring)
    monkeypatch.setattr(device, "free_bytes", lambda: 2**19)
    assert_allclose(forest.predict_variance(points).get(), whole.get())
    assert 8 * max(sizes) <= 2**19 / 8 < 8 * sum(sizes)


def test_out_of_bag_masks_are_made_a_tile_at_a_time():
    features, y = make_friedman1(10_000, 5, random_state=0)
    forest = MatchedForestRegressor(
        400, max_samples=20, group_size=2, engine="cuml", **ONE_RIGHT_TREE
    )
    with setting("cpu-engine-on-the-test-double") as gpu:
        whole = forest.fit(features, y).oob_interval()
        forest.fit(features, y)
        gpu.free_bytes = 400 * 10_000 - 1  # Less than the mask, at a byte for each tree and row.
        assert_allclose(forest.oob_interval().upper, whole.upper)


@pytest.mark.parametrize("name", ["cpu-engine-on-the-test-double", CUML_SETTINGS[0]])
def test_only_trees_and_per_point_results_cross_to_the_host(name, monkeypatch):
    # The bound below counts one pilot, and so few trees would ask for a second.
    monkeypatch.setattr("gpuvar.ensemble.pilot.SECOND_TRY_ERROR", np.inf)

    def crossing(call, *arguments):
        gpu.reset_counts()
        call(*arguments)
        return gpu.bytes_to_host

    features, y = make_friedman1(10_000, 20, random_state=0)
    with setting(name) as gpu:
        xp = importlib.import_module("cupy")
        forest = MatchedForestRegressor(20, max_depth=2, engine="cuml", random_state=0)
        # The table is 1,600,000 bytes, and the index tensors 800,000.
        bins, trees, pilot_moments = 20 * 256 * 16, 40 * 7 * 32, 10 * 1000 * 5 * 8
        assert crossing(forest.fit, xp.asarray(features), xp.asarray(y)) < 1.1 * (
            bins + trees + pilot_moments
        )
        points = features[:1000]
        for method in ("pooled", "ms", "ms-smooth"):
            assert crossing(forest.predict_interval, xp.asarray(points), 0.95, method) < 100
            assert crossing(forest.predict_interval, points, 0.95, method) < 4 * 8 * 1000 + 100


def test_bagging_takes_and_gives_device_arrays(cupy):
    def intervals(xp):
        features = xp.asarray(np.nan_to_num(X))
        model = gpuvar.MatchedBaggingRegressor(Ridge(), 8, n_jobs=1, random_state=0)
        model.fit(features, xp.asarray(Y))
        return model.predict_interval(features[:9], method="ms-smooth")

    assert_same(intervals(cupy), intervals(np), True)


def test_a_u_statistic_takes_device_data(cupy):
    result = gpuvar.u_statistic(cupy.mean, cupy.asarray(Y[:8]), k=2)
    assert float(result.std) ** 2 == pytest.approx(Y[:8].var(ddof=1) / 8)


def test_matched_variance_stays_on_the_device(cupy):
    values = np.random.default_rng(0).normal(size=(5, 3, 4))
    assert_same(
        gpuvar.matched_variance(cupy.asarray(values)), gpuvar.matched_variance(values), True
    )


@pytest.mark.parametrize("dtype", ["float32", "int64", "bool"])
def test_device_tables_of_any_type(cupy, dtype):
    features = (np.nan_to_num(X) * 3).astype(int).astype(dtype)
    ours, theirs = (
        MatchedForestRegressor(8, engine="cpu", random_state=0).fit(each, Y).predict(each)
        for each in (cupy.asarray(features), features)
    )
    assert_array_equal(ours.get(), theirs)


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (0, np.inf, r"'x1'.*row 7"),
        (1, np.nan, r"NaN.*row 7"),
        (2, -1.0, r"sample_weight.*row 7"),
    ],
)
def test_bad_device_input_is_named(cupy, where, value, message):
    inputs = [cupy.array(each) for each in (X, Y, WEIGHTS)]
    inputs[where][(7, 1) if where == 0 else 7] = value
    with pytest.raises(ValueError, match=message):
        MatchedForestRegressor(8, engine="cuml").fit(*inputs)
