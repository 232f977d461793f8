"""Honest forests, against trees grown on one half, pruned by hand and filled from the other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

from gpuvar import MatchedForestClassifier
from tests.support.tables import forest, grid_table, mixed_table, smooth_table, subsamples

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


def honest_prediction(tree, X, y, x, node=0):
    """The mean of the rows that go where x goes, ignoring splits that leave a side without any."""
    if tree.children_left[node] < 0:
        return y.mean()
    left = X[:, tree.feature[node]] <= tree.threshold[node]
    go_left = left.all() or (left.any() and x[tree.feature[node]] <= tree.threshold[node])
    child = (tree.children_left if go_left else tree.children_right)[node]
    return honest_prediction(tree, X[left == go_left], y[left == go_left], x, child)


@pytest.mark.parametrize("n", [10, 63, 500])
def test_one_half_splits_and_the_other_fills(n):
    X, y = grid_table(n, 1)
    model = forest(6, honest=True, min_samples_split=2).fit(X, y)
    for rows, found in zip(subsamples(model), model.predict_trees(X), strict=True):
        first, second = np.split(rows, [len(rows) // 2])
        tree = DecisionTreeRegressor().fit(X[first], y[first]).tree_
        assert_allclose(found, [honest_prediction(tree, X[second], y[second], x) for x in X])


@pytest.mark.parametrize("table", [smooth_table(3000), mixed_table(1200)], ids=["binned", "mixed"])
def test_every_leaf_is_the_mean_of_the_second_halfs_rows_in_it(table):
    X, y = table
    model = forest(4, honest=True).fit(X, y)
    for rows, found in zip(subsamples(model), model.predict_trees(X), strict=True):
        second = rows[len(rows) // 2 :]
        values, leaf = np.unique(found[second], return_inverse=True)
        assert_allclose(values, np.bincount(leaf, y[second]) / np.bincount(leaf))
        assert len(values) > 20
        assert np.isin(found, values).all()


@pytest.mark.parametrize("large_subsample", ["scaled", "bootstrap"])
def test_halves_respect_clusters(large_subsample):
    """A tree that saw a cluster in both halves would find its own response again."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(60), rng.integers(2, 9, 60)))
    X, y = rng.random((60, 1))[labels], 2.0 ** (np.arange(60) / 7)[labels]
    model = forest(20, honest=True, max_samples=41, large_subsample=large_subsample)
    model.set_params(min_samples_split=2).fit(X, y, clusters=labels)
    for rows, found in zip(subsamples(model), model.predict_trees(X), strict=True):
        order = labels[rows][np.sort(np.unique(labels[rows], return_index=True)[1])]
        first, second = (rows[np.isin(labels[rows], half)] for half in np.split(order, [20]))
        tree = DecisionTreeRegressor().fit(X[first], y[first]).tree_
        expected = [honest_prediction(tree, X[second], y[second], x) for x in X[second]]
        assert_allclose(found[second], expected)


def test_pure_noise_is_not_fitted():
    X, _ = smooth_table(2000)
    noise = np.random.default_rng(1).normal(size=2000)
    for honest, (low, high) in {True: (-0.1, 0.1), False: (0.6, 1)}.items():
        model = forest(2, honest=honest).fit(X, noise)
        first = model.group_indices(0)[0][:500]
        assert low < np.corrcoef(model.predict_trees(X[first])[0], noise[first])[0, 1] < high


def test_classes_and_weights():
    X, y = smooth_table(400)
    labels, weights = np.digitize(y, [2, 5]), np.linspace(1, 5, 400)
    model = MatchedForestClassifier(2, honest=True, min_samples_split=999, random_state=0)
    second = model.fit(X, labels, weights).group_indices(0)[:, 100:].ravel()
    shares = np.bincount(labels[second], weights[second]) / weights[second].sum()
    assert_allclose(model.predict_proba(X[:1])[0], shares)


def test_the_smallest_subsamples():
    X, y = smooth_table(5)
    with pytest.raises(ValueError, match=r"honest=True halves.*max_samples=1"):
        forest(honest=True, max_samples=1).fit(X, y)
    for k in (2, 3, 4):
        intervals = forest(200, honest=True, max_samples=k).fit(X, y).predict_interval(X)
        assert_array_equal(intervals.lower < intervals.upper, True)
