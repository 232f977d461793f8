from itertools import product
from math import comb
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvar
from gpuvar.export import shap as exporting
from gpuvar.trees.training import TrainingSet
from tests.support.exported import goes_left, rows_in_nodes, treelite_trees
from tests.support.tables import forest, grid_table, mixed_table, subsamples

shap = pytest.importorskip("shap")
pytestmark = pytest.mark.filterwarnings("ignore:.*(too few|weighted model|times as large)")
TABLE, Y = mixed_table()
WEIGHTS = np.random.default_rng(1).exponential(size=240)
VERSION_1 = Path(__file__).parents[1] / "storage" / "version_1"


def total(model, points, *background, **options):
    explained = shap.TreeExplainer(model.to_shap(**options), *background)(points)
    return explained.values.sum(axis=1) + explained.base_values


def categories(n_levels):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(n_levels, size=200), rng.integers(5, size=200), rng.random(200)
    table = pd.DataFrame({"a": pd.Categorical(a), "b": pd.Categorical(b), "x": x})
    y = np.sin(9 * a) * (1 + b % 2) + 2 * x * (b == 2) + rng.normal(size=200) / 4
    return table.mask(rng.random(table.shape) < 0.1), y


@pytest.mark.parametrize(
    ("y", "settings"),
    [
        (Y, {}),
        (Y + 1e6, {"honest": True, "store_trees": False}),
        (np.column_stack([Y, Y**2]), {"max_samples": 0.7}),
        (np.ones(240), {}),
        (Y > 3, {}),
        (np.digitize(Y, [2, 5]), {}),
    ],
)
def test_values_add_up_to_the_prediction(y, settings):
    kind = gpuvar.MatchedForestRegressor if y.dtype.kind == "f" else gpuvar.MatchedForestClassifier
    model = kind(4, random_state=0, **settings).fit(TABLE, y)
    new = mixed_table(40, seed=1)[0]
    points, expected = (
        model.schema_.encode(new),
        getattr(model, "predict_proba", model.predict)(new),
    )
    assert_allclose(total(model, points), expected, rtol=0, atol=1e-8)
    assert_allclose(total(model, points, points[:5]), expected, rtol=0, atol=1e-4)


def shapley_values(tree, point):
    """By enumeration. A hidden feature's branches are averaged by their sizes."""

    def worth(known, node=0):
        left, right, column = tree.left[node], tree.right[node], tree.column[node]
        if left < 0:
            return tree.field("leaf_value")[node]
        if known[column]:
            return worth(known, left if goes_left(tree, node, point[column]) else right)
        return sum(tree.size[at] * worth(known, at) for at in (left, right)) / tree.size[node]

    count, values = len(point), np.zeros(len(point))
    for known in product([False, True], repeat=count):
        size = sum(known)
        shares = [1 / comb(count - 1, size - 1) if k else -1 / comb(count - 1, size) for k in known]
        values += worth(known) * np.array(shares) / count
    return values


@pytest.mark.parametrize("n_levels", [2, 9, 60])
def test_unfolded_categories_keep_the_shapley_values_of_the_tree(n_levels):
    table, y = categories(n_levels)
    model = forest(2, max_features=2).fit(table, y)
    explainer, points = shap.TreeExplainer(model.to_shap()), model.schema_.encode(table)
    trees = treelite_trees(model)
    expected = [np.mean([shapley_values(tree, x) for tree in trees], axis=0) for x in points[:25]]
    assert_allclose(explainer.shap_values(points[:25]), expected, atol=1e-9)
    assert explainer.expected_value == pytest.approx(y.mean())

    codes = [[*range(count or 1), np.nan] for count in model.schema_.n_levels]
    every = np.array(list(product(*codes)))
    predicted = pytest.importorskip("treelite").gtil.predict(model.to_treelite(), every)
    assert_allclose(explainer.model.predict(every), predicted.ravel(), atol=1e-12)


def test_a_weighted_forest_is_explained_as_a_ratio():
    model = forest(4).fit(TABLE, Y, WEIGHTS)
    with pytest.raises(ValueError, match=r"cannot add up.*ratio=True"):
        model.to_shap()
    top, bottom = total(model, model.schema_.encode(TABLE[:20]), ratio=True).T
    assert_allclose(top / bottom, model.predict(TABLE[:20]))


@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_files_of_the_first_version(name):
    model = gpuvar.load(VERSION_1 / f"{name}.gpuvar")
    points = model._model.training.features[:20]
    expected = gpuvar.ensemble.score.predict(model._model, points, model._settings())
    assert_allclose(total(model, points), model._family.public(expected, "level"), atol=1e-9)


def test_many_categories_warn_and_too_many_are_refused(monkeypatch):
    table, y = categories(120)
    model = forest(2).fit(table.assign(b=table["a"][::-1].array), y)
    with pytest.warns(UserWarning, match="times as large.*OrdinalEncoder"):
        model.to_shap()
    monkeypatch.setattr(exporting, "available_bytes", lambda: 50_000)
    with pytest.raises(MemoryError, match=r"too large for shap.*OrdinalEncoder"):
        model.to_shap()


@pytest.mark.parametrize("settings", [{}, {"honest": True, "max_bins": 8, "store_trees": False}])
def test_treelite_nodes_count_the_rows_of_their_tree(settings):
    model = forest(4, **settings).fit(TABLE, Y, WEIGHTS, np.arange(240) // 3)
    features = model.schema_.encode(TABLE)
    for tree, rows in zip(treelite_trees(model), subsamples(model), strict=True):
        expected = list(map(len, rows_in_nodes(tree, features, rows)))
        assert min(expected) > 0
        assert_array_equal(tree.size, expected)
        assert_array_equal(tree.field("sum_hess"), expected)


def test_an_export_fetches_no_table():
    model = forest(4).fit(TABLE, Y)
    with mock.patch.object(TrainingSet, "all_features", side_effect=MemoryError):
        trees = treelite_trees(model)
    assert [tree.size[0] for tree in trees] == [model.subsample_size_] * 4


def test_the_treelite_export_can_be_explained_too():
    exporter = pytest.importorskip("treelite.sklearn")
    X, y = grid_table(100, 3)
    model = forest(4).fit(X, y)
    through_treelite = shap.TreeExplainer(exporter.export_model(model.to_treelite()))
    assert_allclose(through_treelite(X).values, shap.TreeExplainer(model.to_shap())(X).values)
