"""debias=True, against functions that are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvar
from tests.support.patches import force_trends, limit_rows
from tests.support.tables import fields, forest, mixed_table


def truth(X):
    return 4 * np.sin(3 * X[:, 0] * X[:, 1]) + 3 * X[:, 2] + 2 * (X[:, 3] > 0.6)


def table(n, seed=0, function=truth, noise=0.5):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 5))
    return X, function(X) + noise * rng.normal(size=n)


def debiased(n_estimators=100, **parameters):
    return forest(n_estimators, debias=True, **parameters)


def covered(intervals, values):
    return np.mean((intervals.lower <= values) & (values <= intervals.upper))


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


X, y = table(600)
NEW, NEW_Y = table(400, seed=1)


@pytest.fixture(scope="module")
def model():
    return debiased().fit(X, y)


def test_it_covers_the_function_where_the_plain_forest_does_not(model):
    ours, plain = (each.predict_interval(NEW, 0.9) for each in (model, forest().fit(X, y)))
    assert (ours.kind, plain.kind) == ("function", "confidence")
    assert covered(ours, truth(NEW)) > 0.85 > 0.8 > covered(plain, truth(NEW))
    assert rmse(ours.estimate, truth(NEW)) < rmse(plain.estimate, truth(NEW)) / 2
    assert np.mean(ours.upper - ours.lower) < np.mean(plain.upper - plain.lower)
    assert_allclose(model.predict(NEW), ours.estimate)


def test_contrasts_averages_and_dependence_follow_from_predictions_and_covariances(model):
    points = NEW[:30]
    mean, covariance = model.predict(points), model.predict_covariance(points)
    assert_allclose(np.diag(covariance), model.predict_variance(points))
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    contrast = model.contrast(points[1:], points[:1])
    assert_allclose(contrast.estimate, mean[1:] - mean[0])
    of_difference = np.diag(covariance) + covariance[0, 0] - 2 * covariance[0]
    assert_allclose(contrast.std**2, of_difference[1:], rtol=0.2)
    average = model.average(points)
    assert_allclose(average.estimate, mean.mean())
    # The allowance for bias cancels between unlike points, and stays whole between copies of one.
    assert 0.5**2 / len(y) < average.std**2 < covariance.mean()
    widest = points[np.full(30, np.diag(covariance).argmax())]
    assert_allclose(model.average(widest).std ** 2, covariance.max(), rtol=0.3)
    assert covered(average, truth(points).mean()) == 1
    curve = model.partial_dependence(points, 2, [0.1, 0.5, 0.9], simultaneous=True)
    assert covered(curve, np.mean(truth(points) - 3 * points[:, 2]) + 3 * curve.index) == 1
    assert {contrast.kind, average.kind, curve.kind} == {"function"}


def test_out_of_bag_results_are_like_those_at_new_rows(model):
    unseen = model.oob_interval(0.9)
    assert rmse(unseen.estimate, y) > 0.97 * rmse(model.predict(NEW), NEW_Y)
    assert rmse(unseen.estimate, y) > 1.05 * rmse(model.predict(X), y)
    assert covered(unseen, truth(X)) > 0.85
    assert model.oob_score_ == pytest.approx(1 - rmse(unseen.estimate, y) ** 2 / y.var())
    new = model.predict_interval(NEW, 0.9, kind="prediction")
    assert new.kind == "prediction"
    assert 0.86 < covered(new, NEW_Y) < 0.97
    assert_allclose(new.estimate, model.predict(NEW))


def corner(X):
    """Too deep for a product of three columns."""
    return 6.0 * (X > 0.2).all(axis=1)


@pytest.fixture(scope="module")
def with_trees():
    return debiased().fit(*table(500, function=corner))


def test_trees_take_over_where_splines_fail(with_trees):
    plain = forest().fit(*table(500, function=corner))
    assert with_trees._model.trends[0].forest_weight > 0.3
    errors = [rmse(each.predict(NEW), corner(NEW)) for each in (with_trees, plain)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("on_residuals", [False, True])
def test_storing_regrowing_and_threads_change_nothing(tmp_path, monkeypatch, on_residuals):
    force_trends(monkeypatch, on_residuals=on_residuals, forest_weight=0.5)
    frame, target = mixed_table(150)
    stored = debiased(20, n_jobs=1).fit(frame, target)
    regrown = debiased(20, n_jobs=2, store_trees=False).fit(frame, target)
    expected = fields(stored.predict_interval(frame))
    assert_array_equal(fields(debiased(20).fit_predict_interval(frame, target, frame)), expected)
    for model in (stored, regrown):
        model.save(tmp_path / "model")
        for copy in (model, gpuvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
            found = copy.predict_interval(frame)
            assert found.kind == "function"
            assert_allclose(fields(found), expected, rtol=1e-11)
            assert_allclose(copy.oob_interval().lower, stored.oob_interval().lower, rtol=1e-11)


def test_categories_gaps_and_several_outputs():
    frame, target = mixed_table(700)
    function = (3 * frame["size"].fillna(2) + 4 * frame["town"].isin(list("adf"))).to_numpy()
    known = frame["town"].notna()
    found = debiased().fit(frame, np.c_[target, 0 * target + 7]).predict_interval(frame[known])
    assert rmse(found.estimate[:, 0], function[known]) < 0.35
    assert np.mean(np.abs(found.estimate[:, 0] - function[known]) < 2 * found.std[:, 0]) > 0.9
    assert (fields(found)[:, :, 1].T == [7, 0, 7, 7]).all()


def test_weights_undo_a_sample_that_favours_high_responses():
    many, response = table(3000, function=lambda X: 2 * X[:, 0], noise=1.0)
    chance = np.where(response > 1, 1.0, 0.25)
    kept = np.random.default_rng(5).random(3000) < chance
    weighted = debiased().fit(many[kept], response[kept], 1 / chance[kept]).average(NEW)
    assert covered(weighted, 2 * NEW[:, 0].mean()) == 1
    assert weighted.std < 0.1 < 0.4 < response[kept].mean() - 1


def test_copies_in_clusters_and_rows_of_no_weight_add_no_certainty():
    alone = debiased().fit(X[:200], y[:200]).predict_interval(NEW)
    rows = np.repeat(np.arange(200), 4)
    copies = debiased().fit(X[rows], y[rows], clusters=rows).predict_interval(NEW)
    assert 0.75 < np.mean(copies.std) / np.mean(alone.std) < 1.5
    assert covered(copies, truth(NEW)) > 0.85
    weights = np.arange(230) < 200
    ignored = debiased().fit(X[:230], np.where(weights, y[:230], 1e9), weights)
    assert_allclose(fields(ignored.predict_interval(NEW)), fields(alone))


@pytest.mark.parametrize("scale", [1e-100, -1e100])
def test_results_scale_and_shift_with_y(scale):
    plain, scaled = (
        debiased(20).fit(X[:120], target).predict_interval(NEW)
        for target in (y[:120], scale * (y[:120] + 50))
    )
    assert_allclose(scaled.estimate / scale - 50, plain.estimate, atol=1e-5)
    assert_allclose(scaled.std / abs(scale), plain.std, rtol=1e-4)


def test_counts_are_not_predicted_below_zero():
    counts = np.random.default_rng(0).poisson(2 * np.maximum(X[:300, 0] + X[:300, 1] - 1.2, 0))
    model = debiased().fit(X[:300], counts)
    for found in (model.predict_interval(NEW), model.oob_interval()):
        assert found.lower.min() == 0
        assert (found.lower <= found.estimate).all()
    assert model.predict(NEW).min() >= 0


def test_a_large_forest_is_weighed_on_rows_that_the_splines_never_saw(monkeypatch):
    limit_rows(monkeypatch, GAM_SEARCH=60)
    large = table(3000)
    ours, plain = debiased().fit(*large), forest(100).fit(*large)
    assert rmse(ours.predict(NEW), truth(NEW)) < 1.2 * rmse(plain.predict(NEW), truth(NEW))


def test_what_cannot_work_says_so(model):
    for call in (
        lambda: model.row_weights(NEW),
        model.to_treelite,
        model.to_shap,
    ):
        with pytest.raises(ValueError, match="does not work with debias=True"):
            call()
    with pytest.raises(AttributeError, match="debias=True"):
        _ = model.feature_importances_
    with pytest.raises(ValueError, match="at least 10 clusters; got 6"):
        debiased().fit(X, y, clusters=np.arange(600) % 6)
    with pytest.raises(ValueError, match="debias must be True or False"):
        forest(debias="yes").fit(X, y)


def test_columns_that_say_nothing_or_reach_far():
    odd = pd.DataFrame({"same": 1.0, "empty": np.nan, "far": X[:60, 0] ** 40 * 1e300})
    found = debiased(20).fit(odd, y[:60]).predict_interval(odd)
    assert np.isfinite(fields(found)).all()
    assert abs(found.estimate.mean() - y[:60].mean()) < 0.5
