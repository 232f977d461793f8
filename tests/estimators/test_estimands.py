"""A new estimand needs nothing from the engines, the runners or storage."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

import gpuvar
from tests.support.estimands import LIMITS, ExceedanceForest
from tests.support.tables import fields, grid_table, subsamples

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
X, y = grid_table(400, 1)


def test_it_splits_on_its_own_target_and_fills_its_own_leaves():
    model = ExceedanceForest(6, max_depth=1, random_state=0).fit(X, y)
    for rows, found in zip(subsamples(model), model.predict_trees(X), strict=True):
        tree = DecisionTreeRegressor(max_depth=1).fit(X[rows], y[rows] > y[rows].mean())
        shared = tree.apply(X)[:, None] == tree.apply(X[rows])
        assert_allclose(found, shared @ (1.0 * (y[rows, None] > LIMITS)) / shared.sum(1)[:, None])


@pytest.mark.parametrize("options", [{}, {"honest": True}, {"honest": True, "store_trees": False}])
def test_it_survives_files_pickles_and_one_pass(options, tmp_path):
    model = ExceedanceForest(40, random_state=0, **options).fit(X, y)
    expected = fields(model.predict_interval(X[:5]))
    assert expected.shape == (4, 5, 3)
    model.save(tmp_path / "model")
    for again in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert type(again) is ExceedanceForest
        assert_array_equal(fields(again.predict_interval(X[:5])), expected)
    assert_array_equal(fields(model.fit_predict_interval(X, y, X[:5])), expected)
    assert np.all(np.diff(expected[0]) <= 0)
