"""Quantiles and prediction intervals on the CUDA engine, with the table on either side."""

import importlib

import numpy as np
import pytest

from gpuvar.arrays import is_device_array, to_host
from tests.support.tables import forest, smooth_table

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


@pytest.mark.parametrize("on_device", [False, True])
def test_results_are_the_cpu_engines(device, on_device, monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    monkeypatch.setattr("gpuvar.forests.means.prediction.limits.SIZE_GROUPS", 2)
    X, y = smooth_table(80, 2)

    def results(engine, put):
        model = forest(8, min_samples_split=12).set_params(engine=engine, store_trees=on_device)
        model.fit(put(X), put(y), 1 + np.arange(80) % 3, np.arange(80) // 2)
        return model.predict_quantiles(put(X[:5])), model.oob_interval(0.8, kind="prediction")

    put = importlib.import_module("cupy").asarray if on_device else np.asarray
    for found, expected in zip(results("cuda", put), results("cpu", np.asarray), strict=True):
        assert is_device_array(found.lower) == on_device
        for name in ("estimate", "std", "lower", "upper"):
            np.testing.assert_allclose(to_host(getattr(found, name)), getattr(expected, name))
