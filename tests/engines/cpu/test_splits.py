"""The CPU engine's trees against scikit-learn's and against enumeration."""

import os
import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from gpuvar import MatchedForestClassifier
from tests.support.tables import forest, grid_table, own_estimates


def assert_same_trees(X, y, points=None, weights=None, **rules):
    """Columns that cut a node's rows alike tie, so by default only those rows are compared."""
    model = forest(6, max_features=None, **rules).fit(X, y, sample_weight=weights)
    members = np.concatenate([model.group_indices(b) for b in range(3)])
    for tree, rows in enumerate(members):
        reference = DecisionTreeRegressor(**{"min_samples_split": 6, "random_state": 0, **rules})
        own = None if weights is None else weights[rows]
        scale = 1.0 if y.ndim == 1 else spread(y[rows], own)
        reference.fit(X[rows], y[rows] / scale, own)
        at = X[rows] if points is None else points
        expected = scale * reference.predict(at)
        np.testing.assert_allclose(own_estimates(model, at)[tree], expected, atol=1e-9)


def spread(y, weights):
    return np.sqrt(np.average((y - y.mean(axis=0)) ** 2, axis=0, weights=weights))


@pytest.mark.parametrize("n", [14, 97, 1500])
@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"min_samples_split": 2},
        {"min_samples_leaf": 5},
        {"max_depth": 3},
        {"min_samples_leaf": 0.1},
    ],
)
def test_same_partitions_as_scikit_learn(n, rules):
    assert_same_trees(*grid_table(n, 9), **rules)


@pytest.mark.parametrize("n_columns", [4, 5, 6, 20, 21])
def test_large_nodes_at_each_size_of_record(n_columns):
    X, y = grid_table(9000, n_columns)
    X[np.random.default_rng(0).random(len(X)) < 0.1, -1] = np.nan
    assert_same_trees(X, y, min_samples_leaf=60)


def test_same_thresholds_as_scikit_learn():
    points = np.arange(-2, 202, 0.25)[:, None]
    assert_same_trees(*grid_table(300, 1), points)
    new, _ = grid_table(500, 5, seed=1)
    assert_same_trees(*grid_table(3000, 5), new + 0.5, min_samples_leaf=40)


def test_several_outputs_on_different_scales():
    X, y = grid_table(400, 5)
    assert_same_trees(X, np.column_stack([y, 3 * y[::-1], X[:, 1] / 1000]))


def test_weights():
    X, y = grid_table(400, 5)
    weights = np.random.default_rng(0).lognormal(size=400)
    assert_same_trees(X, y, weights=weights)
    assert_same_trees(X, np.column_stack([y, y[::-1]]), weights=weights, min_samples_leaf=3)


def test_missing_values_take_the_better_side():
    X, y = grid_table(600, 4)
    gaps = np.random.default_rng(0).random(X.shape) < [0.3, 0.1, 0, 0.5]
    X[gaps] = np.nan
    assert_same_trees(X, y + 4 * gaps[:, 1])


def test_a_gap_unseen_in_training_follows_the_larger_child():
    assert_same_trees(*grid_table(500, 1), np.array([[np.nan]]), max_depth=2)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_classes_split_by_gini(n_classes):
    X, y = grid_table(1200, 4)
    labels = np.searchsorted(np.quantile(y, np.arange(1, n_classes) / n_classes), y)
    rules = {"max_depth": 3, "min_samples_leaf": 30}
    # Plain counts often give two splits the same gain. Uneven weights do not.
    weights = np.random.default_rng(0).uniform(1, 2, 1200)
    model = MatchedForestClassifier(2, max_features=None, random_state=0, **rules)
    model.fit(X, labels, weights)
    for tree, rows in enumerate(model.group_indices(0)):
        reference = DecisionTreeClassifier(random_state=0, **rules)
        expected = reference.fit(X[rows], labels[rows], weights[rows]).predict_proba(X)
        np.testing.assert_allclose(own_estimates(model, X)[tree], expected, atol=1e-12)


def test_a_categorical_stump_is_the_best_of_all_subsets():
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 7, 200)
    y = rng.normal(size=7)[levels] + rng.normal(size=200)
    X = pd.DataFrame({"c": pd.Categorical(levels)})
    model = forest(2, max_depth=1).fit(X, y)
    for tree, rows in enumerate(model.group_indices(0)):
        sides = [
            np.isin(levels[rows], c) for size in (1, 2, 3) for c in combinations(range(7), size)
        ]
        least = min(sum(y[rows][s].var() * s.sum() for s in (side, ~side)) for side in sides)
        error = ((model.predict_trees(X)[tree, rows] - y[rows]) ** 2).sum()
        assert error == pytest.approx(least)


def test_each_column_is_drawn_equally_often():
    X = np.random.default_rng(0).random((40, 5))
    model = forest(4000, max_features=1, max_depth=1).fit(X, X.sum(axis=1))
    ends = model.predict_trees(np.vstack([np.zeros(5), np.eye(5)]))
    np.testing.assert_allclose((ends[:, 1:] != ends[:, :1]).mean(axis=0), 0.2, atol=0.02)


def test_drawing_goes_on_past_constant_columns():
    x = np.arange(60.0)
    X = np.column_stack([np.ones((60, 7)), x])
    model = forest(20, max_features=1, min_samples_split=2).fit(X, x)
    rows = model.group_indices(3)[1]
    np.testing.assert_allclose(model.predict_trees(X[rows])[7], x[rows], atol=1e-9)


def test_sums_do_not_overflow_above_a_million_rows():
    x = np.arange(2_200_000) % 7
    y = np.where(x > 0, 1.0 + (x > 3), 0.0)
    model = forest(2, max_features=None).fit(x[:, None], y)
    np.testing.assert_allclose(model.predict_trees(np.arange(7)[:, None]), np.tile(y[:7], (2, 1)))


@pytest.mark.slow
def test_a_processor_without_vector_extensions_grows_the_same_trees(tmp_path):
    script = (
        "import sys, numpy; from tests.support.tables import forest, mixed_table; "
        "X, y = mixed_table(900); numpy.save(sys.argv[1], forest(20).fit(X, y).predict_trees(X))"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    for name, extra in {"native.npy": {}, "generic.npy": generic}.items():
        subprocess.run(
            [sys.executable, "-c", script, tmp_path / name], env=os.environ | extra, check=True
        )
    np.testing.assert_array_equal(
        np.load(tmp_path / "native.npy"), np.load(tmp_path / "generic.npy")
    )
