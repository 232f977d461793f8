"""debias, on more rows than the search for terms takes."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gpuvar
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.auxiliary import in_this_process
from gpuvar.execution.protocol import Functional, RunSettings
from gpuvar.first_stage import refit
from gpuvar.first_stage.debias import is_large
from gpuvar.first_stage.gam.basis import column_bases
from gpuvar.first_stage.gam.observations import Observations
from gpuvar.first_stage.gam.ridge import Ridge
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.trend import Items
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet
from tests.support.cluster import local_client
from tests.support.fake_cupy import cupy
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double
from tests.support.patches import limit_rows
from tests.support.tables import fields, forest

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
NEW = np.random.default_rng(1).random((300, 3))


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    limit_rows(monkeypatch, GAM_SEARCH=150)
    monkeypatch.setattr("gpuvar.first_stage.debias.FEWEST_UNITS_IN_A_LARGE_TABLE", 50)
    monkeypatch.setattr("gpuvar.tuning.trials.MOST_PAIRS", 4)


def smooth(X):
    return 3 * X[:, 0] + np.sin(4 * X[:, 1])


def table(n_rows, truth=smooth, noise=1.0):
    rng = np.random.default_rng(0)
    X = rng.random((n_rows, 3))
    return X, truth(X) + noise * rng.normal(size=n_rows)


def both(**parameters):
    return forest(20, debias=True, tune=True, **parameters)


@pytest.mark.parametrize("cluster_size", [1, 20])
def test_a_refitted_line_is_weighted_least_squares_with_its_sandwich(cluster_size, monkeypatch):
    monkeypatch.setattr("gpuvar.first_stage.gam.evaluation.HOST_TILE_CELLS", 1)
    monkeypatch.setattr(refit, "MOST_BATCHES", 4000)
    rng, clusters = np.random.default_rng(0), np.arange(4000) // cluster_size
    x, weights = rng.random(4000), rng.exponential(size=4000) * (np.arange(4000) % 9 > 0)
    y = 1e9 + 40 * x + x * rng.normal(size=4000) + rng.normal(size=4000)[clusters]
    units = Units.of(4000, weights, clusters)
    training = TrainingSet(x[:, None], y[:, None], np.zeros(1), weights, units)
    batches = refit.Batches.of(training, 0)
    line = column_bases(0, x, False)["line"]
    start = Spline([(line,)], np.array([1e9 + 20, 11 * np.sign(line.values[0, -2])]), np.eye(2))
    splines = refit.refitted(start, training, 0, batches, in_this_process(RunSettings(2, False)))

    design, at = np.c_[np.ones(4000), x], np.array([[1, 0.1], [1, 0.8]])
    found, residuals = Items.of(splines, Functional(at[:, 1:].copy())), np.zeros(4000)
    for fold, values in enumerate(found.values):
        weighted = design.T * weights * (batches.folds != fold)
        line = np.linalg.solve(weighted @ design, weighted @ (y - 1e9))
        assert_allclose(values - 1e9, at @ line, atol=1e-3)
        residuals += (batches.folds == fold) * (y - 1e9 - design @ line)
    influence = at @ np.linalg.solve(design.T * weights @ design, design.T * weights * residuals)
    variance = [np.sum(np.bincount(clusters, each) ** 2) for each in influence]
    assert_allclose(found.within, variance, rtol=2e-3)
    assert (batches.folds[weights == 0] == -1).all()
    assert pd.Series(batches.folds)[weights > 0].groupby(clusters[weights > 0]).nunique().max() == 1


def test_intervals_narrow_with_the_root_of_the_rows_and_hold_the_truth():
    small, large = (both().fit(*table(n)).predict_interval(NEW, 0.9) for n in (1000, 16_000))
    assert 0.15 < large.std.mean() / small.std.mean() < 0.4
    assert np.mean((large.lower < smooth(NEW)) & (smooth(NEW) < large.upper)) > 0.8


def test_a_line_with_little_noise_is_not_bent_by_its_penalties():
    X, y = table(5000, lambda X: 3 * X[:, 0], 1e-3)
    X[:, 0], y = X[:, 0].round(1), y + 3 * (X[:, 0].round(1) - X[:, 0])
    found = both().fit(X, y).predict_interval(X[:200], 0.99)
    assert np.mean((found.lower < 3 * X[:200, 0]) & (3 * X[:200, 0] < found.upper)) > 0.85


def test_few_clusters_or_a_few_heavy_rows_keep_the_five_searches():
    X, y = table(1000)
    heavy = np.where(np.arange(1000) < 5, 1e5, 1)
    for given in ({"clusters": np.arange(1000) % 20}, {"sample_weight": heavy}):
        assert not is_large(both().fit(X, y, **given)._model.training)


def test_trees_add_what_splines_cannot_fit():
    def board(X):
        return np.sin(30 * X[:, 0] * X[:, 1])

    model = both().fit(*table(8000, board, 0.3))
    (trend,) = model._model.trends
    errors = [each - board(NEW) for each in (model.predict(NEW), trend.predict(NEW, 1))]
    assert np.mean(errors[0] ** 2) < 0.7 * np.mean(errors[1] ** 2)


def test_an_event_that_the_search_never_saw_still_has_an_error():
    X, y = table(20_000, lambda X: 0 * X[:, 0], 0)
    assert_array_equal(fields(both().fit(X, y + 0.1).predict_interval(NEW[:2]))[0], 0.1)
    y[7] = 1
    assert (both().fit(X, y).predict_interval(NEW).std > 1e-5).all()


def test_one_pass_grows_the_forest_once_and_only_along_the_paths(tmp_path):
    X, y = table(2000)
    y, extras = (
        np.c_[y, X[:, 2]],
        {"sample_weight": np.arange(2000) % 3, "clusters": X[:, 2] // 0.01},
    )
    model = both(n_jobs=1).fit(X, y, **extras)
    expected, grow, paths = fields(model.predict_interval(NEW[:1])), CpuEngine.grow, []

    def spy(self, prepared, subsamples, control, riders=None):
        own = model._model.ensemble.plan.forest.subsamples(range(10), model._model.training.units)
        paths.extend(riders is not None for key in subsamples.keys if key in own.keys)
        return grow(self, prepared, subsamples, control, riders)

    with mock.patch.object(CpuEngine, "grow", spy):
        found = both(n_jobs=2).fit_predict_interval(X, y, NEW[:1], **extras)
    assert_allclose(fields(found), expected)
    assert paths == [True] * 20
    model.save(tmp_path / "model")
    for copy in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(fields(copy.oob_interval()), fields(model.oob_interval()))


def test_a_dask_table_gives_the_local_results():
    X, y = table(900)
    frame = pd.DataFrame(X, columns=list("abc"))
    local = both().fit(frame, y)
    with local_client() as client:
        remote = clone(local).fit(dd.from_pandas(frame, 3), y, client=client)
        assert_allclose(*(fields(each.predict_interval(frame[:5])) for each in (remote, local)))


def test_a_table_in_memory_goes_to_the_workers_once_and_they_do_the_work(monkeypatch):
    X, y = table(3000)
    treated, sent, scatter = np.arange(3000) % 2, [], Client.scatter

    def weighed(self, data, *others, **options):
        (key,) = data
        sent.append(key.partition("-")[0])
        assert X[:-1].tobytes() not in data[key] or "table" not in key
        return scatter(self, data, *others, **options)

    def fits(**where):
        causal = gpuvar.MatchedCausalForest(8, tune=True, random_state=0)
        models = both().fit(X, y, **where), causal.fit(X, y, treated, **where)
        found = [each.predict_interval(NEW[:5]) for each in models]
        found += [models[0].predict_interval(NEW[:5], kind="prediction")]
        found += [models[0].predict_quantiles(NEW[:5]), models[1].targeting_curve()]
        return np.concatenate(
            [*(np.ravel(fields(e)) for e in found), models[1].test_heterogeneity()]
        )

    limit_rows(monkeypatch, TUNING=500, STACKING=500, STACKING_OF_EFFECTS=500)
    limit_rows(monkeypatch, PREDICTION_INTERVALS=300, QUANTILES_OF_RESIDUALS=300, HETEROGENEITY=140)
    monkeypatch.setattr("gpuvar.first_stage.cross_fit.NUISANCE_PAIRS", 4)
    expected = fits()
    with local_client() as client:
        monkeypatch.setattr(Client, "scatter", weighed)
        # Only this process is patched, and it must neither grow a tree nor solve for a GAM.
        monkeypatch.setattr(CpuEngine, "grow", None)
        monkeypatch.setattr(Ridge, "offer", None)
        monkeypatch.setattr(refit._Scores, "tiles", None)
        assert_allclose(fits(client=client), expected, rtol=1e-7)
    assert sent.count("gpuvar_features") == 2, "once for each fit"


@pytest.mark.parametrize("clusters", [None, np.arange(6000) // 3])
def test_a_host_table_is_searched_and_refitted_on_the_engines_device(monkeypatch, clusters):
    limit_rows(monkeypatch, STACKING=200, TUNING=200)
    X, y = table(6000, lambda X: smooth(X) + 5 * X[:, 0] * X[:, 1])
    X[::11, 2] = np.nan
    expected = both().fit(X, y, clusters=clusters).predict_interval(NEW[:5])
    seen, offer, tiles = set(), Ridge.offer, refit._Scores.tiles
    monkeypatch.setattr(Ridge, "offer", lambda s, *a: seen.add(type(s.design)) or offer(s, *a))
    monkeypatch.setattr(refit._Scores, "tiles", lambda *a: seen.add(type(a[1])) or tiles(*a))
    with cpu_engine_on_the_test_double():
        found = both(engine="cuml").fit(X, y, clusters=clusters).predict_interval(NEW[:5])
    assert seen == {cupy.ndarray}
    assert_allclose(fields(found), fields(expected), rtol=1e-6)


def test_a_causal_forests_gams_are_searched_for_on_the_engines_device(monkeypatch):
    (X, y), treated, seen, offer = table(400), np.arange(400) % 2, set(), Ridge.offer

    def effects(engine):
        model = gpuvar.MatchedCausalForest(8, engine=engine, random_state=0)
        return fields(model.fit(X, y + treated * 4 * X[:, 2], treated).predict_interval(NEW[:5]))

    expected = effects("cpu")
    monkeypatch.setattr(Ridge, "offer", lambda s, *a: seen.add(type(s.design)) or offer(s, *a))
    with cpu_engine_on_the_test_double():
        assert_allclose(effects("cuml"), expected, rtol=1e-6)
    assert seen == {cupy.ndarray}


def test_the_search_gives_up_on_a_rival_that_is_out_of_reach():
    X, y = table(
        3000, lambda X: np.sin(30 * X[:, 0] * X[:, 1]) + np.sin(9 * X[:, 1] * X[:, 2]), 0.1
    )
    rows = Observations.of(X, y, np.ones(3000), np.arange(3000))
    whole, hopeful, hopeless = (
        Spline.fit(rows, np.zeros(3), r) for r in (np.inf, y.var(), -y.var())
    )
    assert_array_equal(hopeful.coefficients, whole.coefficients)
    assert len(hopeless.coefficients) < len(whole.coefficients)
    assert not hopeless.spare_terms


def test_tiles_and_threads_do_not_change_the_search(monkeypatch):
    X, y = table(3000, lambda X: smooth(X) + 5 * X[:, 0] * X[:, 1])
    rows = Observations.of(X, y, 1 + X[:, 2], np.arange(3000) // 7)
    whole = Spline.fit(rows, np.zeros(3)).coefficients
    monkeypatch.setattr("gpuvar.first_stage.gam.observations.ROWS_IN_A_TILE", 250)
    tiled = Spline.fit(rows, np.zeros(3)).coefficients
    assert_allclose(tiled, whole, atol=1e-7)
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(Spline.fit(rows._replace(mapper=pool.map), np.zeros(3))[1], tiled)


def test_auto_sizes_the_forest_for_the_whole_interval(monkeypatch):
    monkeypatch.setattr("gpuvar.ensemble.sizing.CHEAP_ROWS", 0)

    def sized(truth, n_estimators="auto"):
        model = forest(n_estimators, debias=True).fit(*table(4000, truth, 0.5))
        return model.n_estimators_, model.predict_interval(NEW).std.mean()

    def board(X):
        return np.sin(30 * X[:, 0] * X[:, 1])

    (few, of_few), (more, of_more) = sized(smooth), sized(board)
    assert few == 30 < more
    assert of_few < 1.1 * sized(smooth, 1000)[1]
    assert of_more < 1.1 * sized(board, 1000)[1]


def test_a_device_table_is_refitted_on_the_device(monkeypatch):
    limit_rows(monkeypatch, STACKING=200, TUNING=200)
    X, y = table(6000)
    weights = 1 + np.arange(6000) % 2
    expected = both().fit(X, y, weights).predict_interval(NEW[:5])
    with cpu_engine_on_the_test_double():
        model = both(engine="cuml").fit(cupy.asarray(X), cupy.asarray(y), weights)
        assert_allclose(fields(model.predict_interval(NEW[:5])), fields(expected), rtol=1e-6)
