from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import gpuvar
from tests.support.exported import rows_in_nodes, treelite_trees
from tests.support.fake_cupy_engines import cpu_engine_on_the_test_double
from tests.support.tables import forest, grid_table, mixed_table, smooth_table, subsamples

X, Y = grid_table(300, 4)
WEIGHTS = np.random.default_rng(1).exponential(size=300) * (np.arange(300) % 7 > 0)
CLASSES = np.digitize(Y, [3, 5.5])
RULES = {"max_features": None, "max_depth": 2, "min_samples_leaf": 10, "random_state": 0}
VERSION_1 = Path(__file__).parents[1] / "storage" / "version_1"


@pytest.mark.parametrize(
    ("y", "weights", "settings"),
    [
        (Y, None, {}),
        (Y, WEIGHTS, {}),
        (np.column_stack([Y, X[:, 1] / 50]), None, {}),
        (CLASSES, WEIGHTS, {}),
        (CLASSES > 1, None, {"class_weight": "balanced_subsample"}),
    ],
)
def test_they_are_those_of_scikit_learns_trees_on_the_same_rows(y, weights, settings):
    ours, theirs = gpuvar.MatchedForestRegressor, DecisionTreeRegressor(**RULES)
    if y.dtype.kind != "f":
        ours = gpuvar.MatchedForestClassifier
        theirs = DecisionTreeClassifier(**RULES, class_weight="balanced" if settings else None)
    model = ours(6, **RULES, **settings).fit(X, y, weights)
    each = []
    for rows in subsamples(model):
        own = y[rows] if y.ndim == 1 else y[rows] / y[rows].std(axis=0)
        theirs.fit(X[rows], own, None if weights is None else weights[rows])
        each.append(theirs.feature_importances_)
    assert_allclose(model.feature_importances_, np.mean(each, axis=0), atol=1e-12)


def by_definition(model):
    training, total = model._model.training, 0
    weights = np.ones(training.n_rows) if training.weights is None else training.weights

    def error(rows):
        values = training.response[rows]
        return (weights[rows] @ (values - np.average(values, 0, weights[rows])) ** 2).sum()

    for tree, rows in zip(treelite_trees(model), subsamples(model), strict=True):
        held, falls = rows_in_nodes(tree, training.features, rows), np.zeros(model.n_features_in_)
        for node in np.flatnonzero(tree.left >= 0):
            below = error(held[tree.left[node]]) + error(held[tree.right[node]])
            falls[tree.column[node]] += error(held[node]) - below
        total += falls / (falls.sum() or 1)
    return total / total.sum()


@pytest.mark.parametrize(
    ("settings", "clusters"),
    [
        ({}, None),
        ({"honest": True, "max_bins": 8}, np.arange(240) // 3),
        ({"max_samples": 0.8}, None),
    ],
)
def test_categories_gaps_and_honest_trees(settings, clusters, tmp_path):
    table, y = mixed_table()
    model = forest(4, **settings).fit(table, y, WEIGHTS[:240], clusters)
    assert_allclose(model.feature_importances_, by_definition(model))
    regrown = forest(4, store_trees=False, **settings).fit(table, y, WEIGHTS[:240], clusters)
    for each in (model, regrown):
        each.save(tmp_path / "model")
        for copy in (each, gpuvar.load(tmp_path / "model")):
            assert_array_equal(copy.feature_importances_, model.feature_importances_)


@pytest.mark.filterwarnings("ignore:.*weighted model")
@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_files_of_the_first_version(name):
    model = gpuvar.load(VERSION_1 / f"{name}.gpuvar")
    assert_allclose(model.feature_importances_, by_definition(model))
    assert -1 < model.oob_score_ <= 1


def test_threads_and_the_scale_of_y_change_nothing():
    X, y = smooth_table(3000)
    models = [forest(200, max_depth=2, n_jobs=count).fit(X, y) for count in (1, 2)]
    assert len(models[0]._model.forest.blocks) > 2
    expected = models[0].feature_importances_
    assert_array_equal(models[1].feature_importances_, expected)
    for moved in (y * 1e-140, y * 1e130 + 1e135):
        assert_allclose(models[0].fit(X, moved).feature_importances_, expected, atol=1e-9)


def test_each_fit_has_its_own():
    model = forest(4, max_features=None)
    with pytest.raises(NotFittedError):
        _ = model.feature_importances_
    model.fit(X, X[:, 0] > 99).feature_importances_[:] = 7
    assert model.feature_importances_.tolist() == [1, 0, 0, 0]
    assert model.fit(X[:, 1:], X[:, 2] > 99).feature_importances_.tolist() == [0, 1, 0]
    assert model.fit(X, np.ones(300)).feature_importances_.tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("selector", [SelectFromModel(forest(20)), RFE(forest(20))])
def test_selectors_find_the_features_that_matter(selector):
    assert selector.fit(X, Y).get_support(indices=True).tolist() == [0, 3]


@pytest.mark.parametrize("store_trees", [True, False])
def test_on_a_device(store_trees):
    expected = forest(4).fit(X, Y, WEIGHTS)
    with cpu_engine_on_the_test_double():
        import cupy

        model = forest(4, engine="cuml", store_trees=store_trees)
        model.fit(*map(cupy.asarray, (X, Y, WEIGHTS)))
        assert_allclose(model.feature_importances_, expected.feature_importances_)
        assert model.oob_score_ == pytest.approx(expected.oob_score_)
        assert_array_equal(treelite_trees(model)[3].size, treelite_trees(expected)[3].size)
