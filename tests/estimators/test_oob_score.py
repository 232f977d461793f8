import inspect
import pickle
from unittest import mock

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import accuracy_score, r2_score

import gpuvar
from gpuvar.forests.means import families
from tests.support.tables import forest, smooth_table, subsamples

X, Y = smooth_table(90)
WEIGHTS = np.random.default_rng(1).integers(0, 4, 90).astype(float)


def unseen_by_trees(model):
    return np.array([~np.isin(np.arange(len(X)), rows) for rows in subsamples(model)])


def out_of_bag(model):
    """From each tree's predictions and rows."""
    unseen = unseen_by_trees(model)
    values = model.predict_trees(X).reshape(*unseen.shape, -1)
    return (values * unseen[:, :, None]).sum(axis=0) / unseen.sum(axis=0).clip(1)[:, None]


@pytest.mark.parametrize(
    ("model", "y", "clusters"),
    [
        (forest(20), Y, None),
        (forest(20, honest=True, store_trees=False), Y, np.arange(90) // 3),
        (forest(40, max_samples=0.7), np.column_stack([Y, X[:, 1]]), None),
        (gpuvar.MatchedBaggingRegressor(Ridge(), 6, n_jobs=1, random_state=0), Y, None),
    ],
)
def test_it_is_the_r2_of_the_trees_that_never_saw_a_row(model, y, clusters):
    model.fit(X, y, clusters=clusters)
    assert model.oob_score_ == pytest.approx(r2_score(y, out_of_bag(model)))


@pytest.mark.parametrize("limits", [[4], [3, 5]])
def test_for_classes_it_is_accuracy(limits):
    labels = np.array(list("abc"))[np.digitize(Y, limits)]
    model = gpuvar.MatchedForestClassifier(42, random_state=0).fit(X, labels)
    winners = model.classes_[out_of_bag(model).argmax(axis=1)]
    assert model.oob_score_ == pytest.approx(accuracy_score(labels, winners))


@pytest.mark.filterwarnings("ignore:.*too few")
def test_rows_count_by_their_weights():
    model = forest(20).fit(X, np.where(WEIGHTS > 0, Y, 1e9), WEIGHTS)
    expected = r2_score(Y, model.oob_interval().estimate, sample_weight=WEIGHTS)
    assert model.oob_score_ == pytest.approx(expected)


def test_rows_that_every_tree_saw_are_left_out():
    model = forest(4, max_samples=0.9).fit(X, Y)
    scored = unseen_by_trees(model).any(axis=0)
    with pytest.warns(UserWarning, match=f"leaves out {(~scored).sum()} of 90"):
        score = model.oob_score_
    assert score == pytest.approx(r2_score(Y[scored], out_of_bag(model)[scored]))


def test_it_is_computed_once_for_each_fit_and_only_when_asked_for(tmp_path):
    model = forest(20)
    with pytest.raises(NotFittedError):
        _ = model.oob_score_
    with mock.patch.object(
        families, "predict_out_of_bag", wraps=families.predict_out_of_bag
    ) as passes:
        inspect.getmembers(model.fit(X, Y))
        model._repr_html_()
        assert passes.call_count == 0
        assert model.oob_score_ == model.oob_score_ > 0.4
        assert passes.call_count == 1
    assert model.fit(X, Y[::-1]).oob_score_ < 0.1
    model.save(tmp_path / "model")
    for copy in (gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.oob_score_ == model.oob_score_
