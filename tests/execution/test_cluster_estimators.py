import copy
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from sklearn.base import BaseEstimator, RegressorMixin, clone

import gpuvar
from benchmarks.dask_scaling import Traffic
from tests.support.cluster import assert_identical, eventually, held_keys, kill, local_client
from tests.support.estimands import ExceedanceForest

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(600, 3)), columns=["a", "b", "c"])
X["kind"] = RNG.choice(["flat", "house", "barn"], len(X))
Y = X["a"] + (X["kind"] == "house") + RNG.normal(size=len(X))
NEW = X[:9].assign(a=np.linspace(-1, 1, 9))

CALLS = {
    "predict": lambda model: model.predict(NEW),
    "trees": lambda model: model.predict_trees(NEW),
    "pooled": lambda model: model.predict_interval(NEW),
    "ms": lambda model: model.predict_variance(NEW, method="ms"),
    "ms-smooth": lambda model: model.predict_variance(NEW, method="ms-smooth"),
    "prediction": lambda model: model.predict_interval(NEW, kind="prediction"),
    "prediction out of bag": lambda model: model.oob_interval(kind="prediction"),
    "quantiles": lambda model: model.predict_quantiles(NEW),
    "oob": lambda model: model.oob_interval(),
    "covariance": lambda model: model.predict_covariance(NEW),
    "contrast": lambda model: model.contrast(NEW[:4], NEW[4:8]),
    "dependence": lambda model: model.partial_dependence(NEW, "a", grid=[0, 1], simultaneous=True),
    "importance": lambda model: model.permutation_importance(NEW, Y[:9]),
}

pytestmark = pytest.mark.filterwarnings("ignore:.*(trees|negative)")


def assert_same(actual, expected):
    if isinstance(expected, gpuvar.Intervals):
        pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame(), check_exact=True)
    else:
        assert_identical(actual, expected)


def regressor(**parameters):
    return gpuvar.MatchedForestRegressor(1000, engine="cpu", random_state=0, **parameters)


@pytest.fixture(scope="module")
def client():
    with local_client() as client:
        yield client


@pytest.fixture(scope="module")
def local():
    return regressor().fit(X, Y)


class TestFittedForest:
    @pytest.fixture(scope="class")
    @staticmethod
    def remote(client):
        return regressor().fit(X, Y, client=client)

    @pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
    def test_every_method_gives_the_local_numbers(self, remote, local, call):
        assert_same(call(remote), call(local))


def test_one_pass_leaves_nothing_on_the_workers(client):
    before = set(held_keys(client))
    model = regressor()
    actual = model.fit_predict_interval(X, Y, NEW, client=client)
    assert_same(actual, regressor().fit_predict_interval(X, Y, NEW))
    eventually(lambda: set(held_keys(client)) <= before)


@pytest.mark.parametrize("source", ["scaled", "bootstrap"])
def test_pilots_forest_and_companion_share_one_copy_of_the_table(client, source):
    model = regressor(max_samples=0.7, large_subsample=source)
    extras = {"sample_weight": 1 + np.arange(600) % 3, "clusters": np.arange(600) // 2}
    expected = clone(model).fit(X, Y, **extras).predict_interval(NEW)
    before = set(held_keys(client))
    client.register_plugin(Traffic())
    assert_same(model.fit(X, Y, **extras, client=client).predict_interval(NEW), expected)
    table_bytes = 600 * (4 + 1 + 1) * 8
    copies = [received["gpuvar_table"] // table_bytes for received, _ in Traffic.read(client)]
    assert copies == [1, 1]
    del model
    eventually(lambda: set(held_keys(client)) <= before)


def test_dask_frames(client, local):
    rows, targets, new = (dd.from_pandas(each, npartitions=3) for each in (X, Y, NEW))
    actual = regressor().fit(rows, targets, client=client).predict_interval(new)
    assert_same(actual, local.predict_interval(NEW))


def test_dask_arrays_that_live_on_the_cluster(client):
    numbers = X[["a", "b", "c"]].to_numpy()
    rows, targets = client.persist([da.from_array(each, 250) for each in (numbers, Y.to_numpy())])
    actual = regressor().fit_predict_interval(rows, targets, rows[:5], client=client)
    assert_same(actual, regressor().fit_predict_interval(numbers, Y.to_numpy(), numbers[:5]))


def test_classifier(client):
    model, labels = gpuvar.MatchedForestClassifier(1000, engine="cpu", random_state=0), X["kind"]
    expected = clone(model).fit(X[["a", "b"]], labels).predict_interval(NEW[["a", "b"]])
    model.fit(X[["a", "b"]], labels, client=client)
    assert_same(model.predict_interval(NEW[["a", "b"]]), expected)


def test_bagging_an_estimator_from_a_script_over_text_columns(client):
    class MeanByKind(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            kinds = np.asarray(X)[:, -1]
            self.means_ = {kind: np.mean(y[kinds == kind]) for kind in set(kinds)}
            return self

        def predict(self, X):
            return np.array([self.means_[kind] for kind in np.asarray(X)[:, -1]])

    model = gpuvar.MatchedBaggingRegressor(MeanByKind(), n_estimators=40, n_jobs=1, random_state=0)
    expected = clone(model).fit(X, Y).predict_interval(NEW)
    assert_same(model.fit(X, Y, client=client).predict_interval(NEW), expected)
    assert_same(copy.deepcopy(model).predict_interval(NEW), expected)


def test_pickled_and_saved_models_outlive_a_worker_and_the_client(client, local, tmp_path):
    with Client(client.cluster, set_as_default=False) as brief:
        model = regressor().fit(X, Y, client=brief)
        kill(client, min(client.nthreads()))
        pickled = pickle.dumps(model)
        model.save(tmp_path / "model.gpuvar")
    for restored in (pickle.loads(pickled), gpuvar.load(tmp_path / "model.gpuvar")):
        assert_same(restored.predict_interval(NEW), local.predict_interval(NEW))
    with pytest.raises(RuntimeError, match="client is closed"):
        model.predict(NEW)
    client.wait_for_workers(2, timeout=60)


@pytest.mark.parametrize("kind", [gpuvar.MatchedForestRegressor, ExceedanceForest])
def test_honest_weighted_and_new_estimands_equal_the_local_ones(client, kind):
    extras = {"sample_weight": 1 + np.arange(600) % 4, "clusters": np.arange(600) // 3}
    model = kind(40, honest=True, random_state=0, store_trees=kind is ExceedanceForest)
    local, remote = (clone(model).fit(X, Y + 3, **extras, client=each) for each in (None, client))
    for name in ("pooled", "oob", *["contrast"] * hasattr(kind, "contrast")):
        assert_same(CALLS[name](remote), CALLS[name](local))
