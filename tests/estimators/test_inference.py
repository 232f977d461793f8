import numpy as np
import pytest

from gpuvar import matched_variance
from tests.support.tables import fields, forest, mixed_table, smooth_table

X, y = smooth_table(300)
NEW, NEW_Y = smooth_table(60, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore:.*were negative")


@pytest.fixture(scope="module")
def model():
    return forest(1200).fit(X, y)


@pytest.mark.parametrize(
    "sizes", [{}, {"max_samples": 0.7}, {"max_samples": 0.7, "large_subsample": "bootstrap"}]
)
def test_covariances_agree_with_variances_and_contrasts(sizes):
    model = forest(1200, **sizes).fit(X, y)
    pooled = model.predict_covariance(NEW)
    np.testing.assert_allclose(np.diag(pooled), model.predict_variance(NEW))
    np.testing.assert_allclose(pooled, pooled.T)
    assert np.linalg.eigvalsh(pooled).min() > -1e-12
    np.testing.assert_allclose(model.predict_covariance(NEW[[3, 9]])[0, 1], pooled[3, 9])

    raw = model.predict_covariance(NEW, "ms")
    np.testing.assert_allclose(np.diag(raw), model.predict_variance(NEW, "ms"))
    of_difference = np.maximum(np.diag(raw) + raw[0, 0] - 2 * raw[0], 0)
    np.testing.assert_allclose(
        model.contrast(NEW, NEW[:1], method="ms").std ** 2, of_difference, atol=1e-12
    )


def test_a_contrast_is_the_matched_estimator_on_tree_differences(model):
    differences = model.predict_trees(NEW[:30]) - model.predict_trees(NEW[30:])
    result = model.contrast(NEW[:30], NEW[30:], method="ms")
    np.testing.assert_allclose(result.estimate, differences.mean(axis=0))
    variance = matched_variance(differences.reshape(600, 2, 30))
    np.testing.assert_allclose(result.std**2, np.maximum(variance, 0))


def test_near_points_contrast_more_sharply_than_their_own_bars_suggest(model):
    assert not fields(model.contrast(NEW, NEW)).any()
    near = model.contrast(NEW, NEW + np.array([0, 0.05, 0, 0]))
    assert np.median(near.std / model.predict_interval(NEW).std) < 0.3
    with pytest.raises(ValueError, match="got 60 and 2"):
        model.contrast(NEW, NEW[:2])


def test_partial_dependence_is_the_mean_prediction_with_a_column_set(model):
    curve = model.partial_dependence(NEW, 0, grid=[0.2, 0.8])
    trees = np.array(
        [model.predict_trees(np.c_[np.full(60, v), NEW[:, 1:]]).mean(axis=1) for v in (0.2, 0.8)]
    )
    np.testing.assert_allclose(curve.estimate, trees.mean(axis=1))
    np.testing.assert_allclose(
        curve.std**2, matched_variance(trees.T.reshape(600, 2, 2)), rtol=0.05
    )
    assert curve.to_frame().index.tolist() == [0.2, 0.8]


def test_a_simultaneous_band_lies_between_pointwise_and_bonferroni(model):
    pointwise, band, bonferroni = (
        model.partial_dependence(NEW, 0, **options).upper
        for options in ({}, {"simultaneous": True}, {"level": 1 - 0.05 / 20})
    )
    assert (pointwise < band).all()
    assert (band < bonferroni).all()


def test_grids_are_in_the_columns_own_terms():
    frame, target = mixed_table()
    model = forest().fit(frame, target)
    towns = model.partial_dependence(frame, "town").to_frame()["estimate"]
    assert set(towns.nlargest(3).index) == set("adf")
    assert model.partial_dependence(frame, "listed", grid_resolution=3).index.year[0] == 2020
    with pytest.raises(ValueError, match="Unknown feature 'x'"):
        model.partial_dependence(frame, "x")


def test_importance_of_two_rows_is_the_loss_from_swapping_them(model):
    """Two rows are either swapped or not, so each repeat adds the full rise or nothing."""
    rows, truth = NEW[:2], NEW_Y[:2]
    rises = []
    for column in range(4):
        swapped = rows.copy()
        swapped[:, column] = rows[::-1, column]
        after, before = (((model.predict_trees(at) - truth) ** 2).mean() for at in (swapped, rows))
        rises.append(after - before)
    shares = model.permutation_importance(rows, truth, n_repeats=40).estimate / rises
    np.testing.assert_allclose(shares, np.round(40 * shares[0]) / 40)
    assert 0.3 < shares[0] < 0.7


def test_importance_tells_signal_from_noise(model):
    table = model.permutation_importance(NEW, NEW_Y).to_frame()
    assert table["lower"][["x0", "x3"]].min() > table["upper"][["x1", "x2"]].max()


@pytest.mark.parametrize("max_samples", [0.2, 0.5, 0.8])
def test_out_of_bag_estimates_use_the_trees_that_never_saw_the_row(max_samples):
    model = forest(600, max_samples=max_samples).fit(X, y)
    members = np.concatenate([model.group_indices(b) for b in range(model.n_groups_)])
    unseen = np.array([~np.isin(np.arange(300), rows) for rows in members])
    result = model.oob_interval()
    np.testing.assert_allclose(result.estimate, model.predict_trees(X).mean(axis=0, where=unseen))
    assert np.median(result.std) == pytest.approx(
        np.median(model.predict_interval(NEW).std), rel=0.25
    )


def test_too_few_trees_for_out_of_bag_is_an_error():
    with pytest.raises(ValueError, match="Raise n_estimators"):
        forest(2).fit(X, y).oob_interval()


def test_prediction_intervals_cover_new_observations_and_follow_the_noise():
    rng = np.random.default_rng(0)
    X = rng.random((5000, 3))
    noisy = X[:, 1] > 0.5
    y = 5 * X[:, 0] + np.where(noisy, 2, 0.5) * rng.normal(size=5000)
    model = forest(300).fit(X[:1500], y[:1500])
    result = model.predict_interval(X[1500:], 0.9, kind="prediction")
    covered, width = (
        (result.lower <= y[1500:]) & (y[1500:] <= result.upper),
        result.upper - result.lower,
    )
    for side, noise in ((noisy[1500:], 2), (~noisy[1500:], 0.5)):
        assert 0.86 < covered[side].mean() < 0.94
        assert np.median(width[side]) == pytest.approx(3.29 * noise, rel=0.2)
    one_pass = forest(300).fit_predict_interval(
        X[:1500], y[:1500], X[1500:], 0.9, kind="prediction"
    )
    np.testing.assert_array_equal(fields(one_pass), fields(result))
