"""engine="cuda", as users reach it."""

import numpy as np
import pandas as pd
import pytest

import gpuvar
from tests.support.estimands import ExceedanceForest
from tests.support.tables import own_estimates

SETTINGS = {"n_estimators": 12, "min_samples_split": 12, "random_state": 3, "verbose": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*trees:UserWarning")


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"size": random.normal(size=80), "kind": random.choice(list("abc"), 80)})
    y = X["size"] + (X["kind"] == "b") + random.normal(size=80)
    X.loc[::9, "size"] = np.nan
    return X, y


def assert_same_intervals(found, expected):
    # The trees are the same, but a device adds their predictions in another order.
    for name in ("estimate", "std", "lower", "upper"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-12
        )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (gpuvar.MatchedForestRegressor, {}),
        (gpuvar.MatchedForestRegressor, {"honest": True, "min_samples_split": 4}),
        (gpuvar.MatchedForestClassifier, {"class_weight": "balanced_subsample"}),
        (ExceedanceForest, {}),
    ],
)
@pytest.mark.emulated
def test_forests_give_the_cpu_engines_results(device, table, kind, options):
    X, y = table
    y = np.digitize(y, [0, 1]) if kind is gpuvar.MatchedForestClassifier else y + 3
    extras = {"sample_weight": 1 + np.arange(80) % 3, "clusters": np.arange(80) // 2}
    cuda, cpu = (
        kind(engine=engine, **SETTINGS | options).fit(X, y, **extras) for engine in ("cuda", "cpu")
    )
    assert cuda.engine_ == "cuda"
    np.testing.assert_array_equal(own_estimates(cuda, X), own_estimates(cpu, X), strict=True)
    assert_same_intervals(cuda.predict_interval(X[:9]), cpu.predict_interval(X[:9]))


def test_one_pass_gives_the_cpu_engines_results(device, table):
    X, y = table
    cuda, cpu = (
        gpuvar.MatchedForestRegressor(engine=engine, **SETTINGS).fit_predict_interval(X, y, X[:9])
        for engine in ("cuda", "cpu")
    )
    assert_same_intervals(cuda, cpu)
