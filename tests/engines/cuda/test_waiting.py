"""With device input, what the host does and waits for must not grow with the table."""

import importlib
from unittest import mock

import numpy as np
import pytest

import gpuvar
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda import tables
from gpuvar.ensemble import model as ensembles
from tests.support.patches import limit_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few|No tree can split)")
SMALL = {"n_estimators": 4, "max_samples": 30, "max_depth": 2, "engine": "cuda", "random_state": 0}


@pytest.fixture(autouse=True)
def few_auxiliary_trees(monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    monkeypatch.setattr("gpuvar.first_stage.cross_fit.NUISANCE_PAIRS", 2)
    # A GAM's sample is of bounded size. On a device its search would move more or less by chance.
    limit_rows(monkeypatch, GAM_SEARCH=24)
    monkeypatch.setattr("gpuvar.forests.causal.splines.engine_for_samples", lambda *_: CpuEngine())


def fitted(kind, n_rows=120, n_columns=4):
    """With the table, on the device. Columns have few values, so bins do not grow with rows."""
    rng, put = np.random.default_rng(0), importlib.import_module("cupy").asarray
    X = rng.integers(8, size=(n_rows, n_columns)) * 1.0
    y, flags = X[:, 0] + rng.random(n_rows), rng.random(n_rows) < 0.5
    forest, *arguments = {
        "regressor": (gpuvar.MatchedForestRegressor(honest=True), y),
        "classifier": (gpuvar.MatchedForestClassifier(), y > 4),
        "survival": (gpuvar.MatchedSurvivalForest(max_periods=4), np.c_[flags, y]),
        "causal": (gpuvar.MatchedCausalForest(min_samples_leaf=2), y, flags),
    }[kind]
    X, arguments = put(X), list(map(put, arguments))
    return lambda: forest.set_params(**SMALL).fit(X, *arguments), X


def cost(host, call, *arguments):
    """Launches, waits, uploads, and the bytes that cross."""
    host.reset_counts()
    result = call(*arguments)
    counts = [each.total() for each in (host.work.launches, host.work.syncs, host.work.uploads)]
    return result, np.array([*counts, host.bytes_to_host + host.bytes_to_device])


def intervals(forest, points):
    if hasattr(forest, "predict_survival"):
        return forest.predict_survival(points, [2, 4, 6], simultaneous=True)
    return forest.predict_interval(points)


@pytest.mark.parametrize("kind", ["regressor", "classifier", "survival", "causal"])
@pytest.mark.emulated
def test_a_larger_table_takes_no_more_waits_and_none_of_its_cells_cross(host, kind):
    def costs(n_rows, n_columns):
        fit, X = fitted(kind, n_rows, n_columns)
        forest, fitting = cost(host, fit)
        return np.stack([fitting, cost(host, intervals, forest, X)[1]])

    small, large, wide, large_and_wide = (costs(n, p) for p in (6, 12) for n in (100, 400))
    # More rows need deeper centring trees, and more tiles of them out of bag.
    assert (large[:, 0] <= 1.2 * small[:, 0]).all()
    assert (large[:, 1:3] <= 1.05 * small[:, 1:3]).all()
    assert large[1, 1] <= 10
    assert large[1, 3] == small[1, 3]
    # Labels, times and treatments pass through the host, but nothing for each row and column.
    for_more_rows = large[0, 3] - small[0, 3]
    assert large_and_wide[0, 3] - wide[0, 3] <= for_more_rows + 300


def test_a_causal_fit_bins_its_table_once_and_grows_one_pilot(host):
    with (
        mock.patch.object(tables, "learn_bins", wraps=tables.learn_bins) as binning,
        mock.patch.object(ensembles, "calibrate", wraps=ensembles.calibrate) as pilots,
    ):
        fitted("causal")[0]()
    assert (binning.call_count, pilots.call_count) == (1, 1)


@pytest.mark.parametrize("kind", ["regressor", "survival", "causal"])
@pytest.mark.emulated
def test_no_tile_uploads_or_waits(host, kind, monkeypatch):
    fit, X = fitted(kind)
    forest = fit()
    intervals(forest, X[:1])  # The first call finds the range of y.
    _, whole = cost(host, intervals, forest, X)
    monkeypatch.setattr("gpuvar.engines.device.LARGEST_TILE", 1)
    _, tiled = cost(host, intervals, forest, X)
    assert tiled[0] > whole[0]
    assert (tiled[1:] == whole[1:]).all()
