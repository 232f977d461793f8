import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

from gpuvar import MatchedForestClassifier
from tests.support.tables import fields, forest, smooth_table

X, SCORE = smooth_table(300)


def classifier(**parameters):
    return MatchedForestClassifier(600, engine="cpu", random_state=0, **parameters)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
def test_defaults_are_level_with_scikit_learn_and_do_not_warn(load):
    X, y = load(return_X_y=True)
    train, test, y_train, y_test = train_test_split(X, y, random_state=0, stratify=y)
    ours = MatchedForestClassifier(random_state=0).fit(train, y_train)
    theirs = RandomForestClassifier(random_state=0).fit(train, y_train)
    assert ours.score(test, y_test) >= theirs.score(test, y_test) - 0.03
    intervals = ours.predict_interval(test)
    np.testing.assert_allclose(intervals.estimate.sum(axis=1), 1)
    assert (intervals.lower < intervals.upper).all()


@pytest.mark.parametrize(
    "labels", [["no", "yes"], [False, True], [-5, 7], pd.to_datetime(["2020", "2021"]).to_numpy()]
)
def test_two_classes_of_any_type_mirror_a_forest_on_zero_and_one(labels):
    codes = (SCORE > 4).astype(int)
    model = classifier().fit(X, np.array(labels)[codes])
    np.testing.assert_array_equal(model.classes_, labels)
    ours, single = (
        fields(model.predict_interval(X)),
        fields(forest(600).fit(X, codes).predict_interval(X)),
    )
    np.testing.assert_allclose(ours[:, :, 1], single)
    np.testing.assert_allclose(
        ours[:, :, 0], [1 - single[0], single[1], 1 - single[3], 1 - single[2]]
    )
    np.testing.assert_array_equal(model.predict(X), np.array(labels)[(single[0] > 0.5).astype(int)])


@pytest.mark.filterwarnings("ignore:.*(were negative|too few)")
@pytest.mark.parametrize("method", ["pooled", "ms", "ms-smooth"])
def test_a_class_that_most_subsamples_lack_keeps_its_column(method):
    y = np.where(SCORE > 4, "high", "low").astype(object)
    y[0] = "lone"
    model = classifier(max_samples=0.1, min_samples_split=2).fit(X, y)
    intervals = model.predict_interval(X, method=method)
    assert intervals.estimate[:, 1].argmax() == 0
    assert list(intervals.to_frame().columns.unique(0)) == ["high", "lone", "low"]
    assert (
        np.diff([0 * intervals.lower, intervals.lower, intervals.estimate, intervals.upper], axis=0)
        >= 0
    ).all()
    assert intervals.upper.max() <= 1


def test_a_unanimous_forest_still_has_some_width():
    model = classifier(max_features=None).fit(X, X[:, 0] > 0.5)
    intervals = model.predict_interval(np.zeros((1, 4)))
    assert intervals.estimate.tolist() == [[1, 0]]
    assert 0 < intervals.upper[0, 1] < 0.03


@pytest.mark.parametrize("n_classes", [1, 2, 3])
def test_inference_has_a_trailing_axis_of_classes(n_classes):
    y = np.argsort(np.argsort(SCORE)) * n_classes // 300
    model = classifier().fit(X, y)
    assert model.oob_interval().lower.shape == (300, n_classes)
    assert model.predict_covariance(X[:4]).shape == (4, 4, n_classes)
    assert model.partial_dependence(X[:30], 0, simultaneous=True).lower.shape == (20, n_classes)
    assert model.permutation_importance(X[:30], y[:30]).lower.shape == (4,)
    expected = model.predict_proba(X[:5]) - model.predict_proba(X[5:10])
    np.testing.assert_allclose(model.contrast(X[:5], X[5:10]).estimate, expected, atol=1e-12)


def test_prediction_intervals_and_unseen_test_labels_are_refused():
    model = classifier().fit(X, SCORE > 4)
    with pytest.raises(ValueError, match="is for regression"):
        model.predict_interval(X, kind="prediction")
    with pytest.raises(ValueError, match="unseen in fit"):
        model.permutation_importance(X, np.arange(300) % 3 + 5)
