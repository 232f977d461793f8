"""A new estimand needs nothing from the engines, the runners or storage."""

import pickle
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor

import gpuvar
from gpuvar.estimands import ESTIMANDS
from gpuvar.forests.base.forest import FORESTS
from tests.support.estimands import LIMITS, Exceedance, ExceedanceForest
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


def test_a_new_kind_has_only_the_methods_that_it_chooses():
    model = ExceedanceForest(6, random_state=0).fit(X, y)
    assert not {"permutation_importance", "oob_score_", "to_shap", "score"} & set(dir(type(model)))
    assert "debias" not in model.get_params()
    with pytest.raises(ValueError, match="does not predict y"):
        model.predict_interval(X, kind="prediction")


def test_a_regressor_that_was_given_another_estimand_refuses_what_needs_y():
    class Changed(gpuvar.MatchedForestRegressor):
        def _estimand(self, training):
            return Exceedance((4.0,))

    model = Changed(20, random_state=0).fit(X, y)
    assert model.predict_interval(X).estimate.max() <= 1
    for call in (
        lambda: model.predict_interval(X, kind="prediction"),
        model.permutation_importance,
        lambda: Changed(20, debias=True).fit(X, y),
    ):
        with pytest.raises(ValueError, match="estimates 'exceedance'"):
            call()
    assert not hasattr(model, "oob_score_")


def test_the_manuals_example_is_right_in_every_method():
    """Where there is only one split to pick, it must be the classifier of y > 150."""
    page = (Path(gpuvar.__file__).parents[1] / "docs" / "architecture.md").read_text()
    names = {"__name__": __name__}
    with mock.patch.dict(ESTIMANDS), mock.patch.dict(FORESTS):
        exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1].split("X, y = ")[0], names)
    table, amounts = np.arange(400)[:, None] % 2, 30 * y + 40 * (np.arange(400) % 2)
    settings = {"random_state": 0, "min_samples_split": 2}
    weights, points = 1 + np.arange(400) % 3, table[:2]
    ours = names["ExceedanceForest"](100, **settings).fit(table, amounts, weights)
    theirs = gpuvar.MatchedForestClassifier(100, **settings).fit(table, amounts > 150, weights)
    for call in (
        lambda each: each.predict_interval(points),
        lambda each: each.oob_interval(),
        lambda each: each.contrast(points, points[::-1]),
        lambda each: each.average(table),
        lambda each: each.partial_dependence(table, 0),
    ):
        assert_allclose(fields(call(ours)), fields(call(theirs))[..., 1], atol=1e-12)
    assert_allclose(ours.row_weights(points) @ (amounts > 150), ours.predict(points))


def test_a_name_that_stored_models_would_confuse_is_refused():
    with pytest.raises(TypeError, match="Below needs a name of its own"):
        type("Below", (Exceedance,), {})
    with pytest.raises(TypeError, match="MatchedForestRegressor is 'regression'"):
        type("Mine", (ExceedanceForest,), {"_task": "regression"})


def test_a_kind_with_its_own_constructor_opens_once_it_is_known(tmp_path):
    with mock.patch.dict(FORESTS):

        class Small(ExceedanceForest):
            _task = "small"

            def __init__(self, depth=2):
                super().__init__(10, max_depth=depth, random_state=0)
                self.depth = depth

        Small(3).fit(X, y).save(tmp_path / "model")
        assert gpuvar.load(tmp_path / "model").depth == 3
    with pytest.raises(ValueError, match=r"unknown kind of forest, 'small'\. Upgrade"):
        gpuvar.load(tmp_path / "model")
