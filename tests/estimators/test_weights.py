"""Weighted forests are a ratio of averages. Scikit-learn's trees give its two parts."""

import warnings

import numpy as np
import pytest
import treelite
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.class_weight import compute_sample_weight

from gpuvar import MatchedForestClassifier, matched_variance
from gpuvar.engines.cpu import engine
from tests.support.tables import fields, forest, grid_table, smooth_table, subsamples

pytestmark = pytest.mark.filterwarnings("ignore:.*(were negative|too few)")
X, y = grid_table(240, 1)
NEW = np.linspace(0, 200, 17)[:, None] + 0.25
WEIGHTS = np.random.default_rng(0).lognormal(size=240)


def leaf_means(model, points, weights_of=lambda rows: WEIGHTS[rows], y=y):
    """(trees, points) means of w y and of w in each point's leaf."""
    tops, bottoms = [], []
    for rows in subsamples(model):
        w = weights_of(rows)
        tree = DecisionTreeRegressor(min_samples_split=6, max_depth=model.max_depth)
        shared = tree.fit(X[rows], y[rows], w).apply(points)[:, None] == tree.apply(X[rows])
        tops.append(shared @ (w * y[rows]) / shared.sum(axis=1))
        bottoms.append(shared @ w / shared.sum(axis=1))
    return np.array(tops), np.array(bottoms)


def influences(tops, bottoms):
    estimate = tops.mean(axis=0) / bottoms.mean(axis=0)
    return estimate, (tops - estimate * bottoms) / bottoms.mean(axis=0)


@pytest.mark.parametrize("trees_per_block", [3, 12, 512])
def test_the_estimate_and_its_variance_are_those_of_the_ratio(trees_per_block, monkeypatch):
    monkeypatch.setattr(engine, "MOST_TREES_PER_BLOCK", trees_per_block)
    model = forest(60, max_samples=80).fit(X, y, WEIGHTS)
    estimate, pulls = influences(*leaf_means(model, NEW))
    assert_allclose(model.predict(NEW), estimate)
    assert_allclose(model.predict_trees(NEW), estimate + pulls, atol=1e-12)
    variance = matched_variance(pulls.reshape(20, 3, -1))
    assert_allclose(model.predict_variance(NEW, "ms"), variance)
    assert_allclose(np.diag(model.predict_covariance(NEW, "ms")), variance)
    # The covariance comes from the trees' values themselves, and so checks the fourth moments.
    assert_allclose(model.predict_variance(NEW), np.diag(model.predict_covariance(NEW)))
    against_a_constant = model.contrast(NEW, NEW[:1], method="ms")
    difference = (pulls - pulls[:, :1]).reshape(20, 3, -1)
    assert_allclose(against_a_constant.estimate, estimate - estimate[0], atol=1e-12)
    assert_allclose(against_a_constant.std**2, matched_variance(difference).clip(0), atol=1e-12)
    assert_allclose(model.partial_dependence(NEW, 0, grid=NEW[:, 0]).estimate, estimate)


def test_out_of_bag_is_the_ratio_over_the_trees_that_never_saw_the_row(monkeypatch):
    monkeypatch.setattr(engine, "MOST_TREES_PER_BLOCK", 2)
    model = forest(40).fit(X, y, WEIGHTS)
    tops, bottoms = leaf_means(model, X)
    unseen = np.array([~np.isin(np.arange(240), rows) for rows in subsamples(model)])
    estimate = (tops * unseen).sum(axis=0) / (bottoms * unseen).sum(axis=0)
    pulls = (tops - estimate * bottoms) / bottoms.mean(axis=0, where=unseen)
    found = model.oob_interval()
    assert_allclose(found.estimate, estimate)
    multiple = found.std**2 / pulls.var(axis=0, where=unseen, ddof=1)
    assert_allclose(multiple, multiple[0])


def test_survey_weights_recover_a_rare_rate():
    rng = np.random.default_rng(0)
    population = rng.random((30_000, 5))
    event = rng.random(30_000) < 0.1 * population[:, 0]
    kept = event | (rng.random(30_000) < 0.1)
    model = MatchedForestClassifier(200, random_state=0)
    model.fit(population[kept], event[kept], np.where(event[kept], 1, 10))
    assert model.predict_proba(rng.random((2000, 5)))[:, 1].mean() == pytest.approx(0.05, rel=0.3)


def test_a_light_region_is_as_precise_as_a_heavy_one():
    far = X[:, 0] > 100
    stepped = np.where(far, 1e3, 0) + y
    model = forest(20, max_depth=1).fit(X, stepped, np.where(far, 1e-9, 1) * WEIGHTS)
    scaled = forest(20, max_depth=1).fit(X, stepped, np.where(far, 1e191, 1e200) * WEIGHTS)
    assert_allclose(scaled.predict(NEW), model.predict(NEW), rtol=1e-12)
    constant = forest(20).fit(X, np.full(240, 0.1), np.where(far, 1e-300, 1e300))
    assert_array_equal(fields(constant.predict_interval(NEW[:1])), [[0.1], [0], [0.1], [0.1]])


@pytest.mark.parametrize(("scale", "shift"), [(1e-130, 0), (1e130, 0), (1, 1e9)])
def test_results_scale_and_shift_with_y(scale, shift):
    base = fields(forest().fit(X, y, WEIGHTS).predict_interval(NEW))
    moved = fields(forest().fit(X, y * scale + shift, WEIGHTS).predict_interval(NEW))
    restored = (moved - shift * np.array([[1], [0], [1], [1]])) / scale
    assert_allclose(restored, base, atol=1e-4 if shift else 1e-9)


def test_one_pass_grows_each_tree_once(monkeypatch):
    grown, grow = [], engine.CpuEngine.grow

    def counting(self, prepared, subsamples, *rest):
        grown.append(len(subsamples.keys))
        return grow(self, prepared, subsamples, *rest)

    expected = forest().fit(X, y, WEIGHTS).predict_interval(NEW, method="ms")
    monkeypatch.setattr(engine.CpuEngine, "grow", counting)
    once = forest().fit_predict_interval(X, y, NEW, method="ms", sample_weight=WEIGHTS)
    assert_array_equal(fields(once), fields(expected))
    assert sum(grown) == 400


@pytest.mark.parametrize("options", [{}, {"method": "ms-smooth"}, {"kind": "prediction"}])
@pytest.mark.parametrize("weights", [np.ones(300), np.linspace(1, 3, 300)])
def test_a_row_of_weight_zero_has_no_effect(options, weights):
    (table, target), (new, _) = smooth_table(300), smooth_table(20, seed=1)
    kept = np.arange(300) % 7 > 0
    expected = forest().fit(table[kept], target[kept], weights[kept])
    table[~kept], target[~kept] = 50 * table[~kept], 1e200
    model = forest().fit(table, target, weights * kept)
    assert_array_equal(
        *(fields(each.predict_interval(new, **options)) for each in (model, expected))
    )


def test_the_export_is_the_ratio_or_says_that_it_is_not():
    model = forest(20).fit(X, y, WEIGHTS)
    with warnings.catch_warnings(action="error"):
        parts = treelite.gtil.predict(model.to_treelite(ratio=True), NEW)[:, 0]
    assert_allclose(parts[:, 0] / parts[:, 1], model.predict(NEW))
    with pytest.warns(UserWarning, match=r"does not give `predict`.*ratio=True"):
        own = treelite.gtil.predict(model.to_treelite(), NEW).ravel()
    tops, bottoms = leaf_means(model, NEW)
    assert_allclose(own, (tops / bottoms).mean(axis=0))


LABELS = np.array(["common", "rare"])[(y > 6).astype(int)]


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 7}, {"rare": 2, "common": 0.5}])
def test_class_weight_is_scikit_learns(class_weight):
    model = MatchedForestClassifier(20, random_state=0, class_weight=class_weight).fit(X, LABELS)
    same = MatchedForestClassifier(20, random_state=0)
    same.fit(X, LABELS, compute_sample_weight(class_weight, LABELS))
    assert_allclose(model.predict_proba(NEW), same.predict_proba(NEW))


def test_balancing_within_each_tree():
    model = MatchedForestClassifier(
        20, max_depth=1, random_state=0, class_weight="balanced_subsample"
    ).fit(X, LABELS, WEIGHTS)
    rare = 1.0 * (LABELS == "rare")

    def balanced(rows):
        totals = np.bincount(rare[rows].astype(int), WEIGHTS[rows])
        return WEIGHTS[rows] / totals[rare[rows].astype(int)]

    estimate, _ = influences(*leaf_means(model, NEW, balanced, rare))
    assert_allclose(model.predict_proba(NEW)[:, 1], estimate)


@pytest.mark.parametrize(
    ("class_weight", "cause"),
    [
        ("even", "class_weight='even'"),
        ([1, 2], "must be None"),
        ({"Rare": 2}, r"names \['Rare'\]"),
        ({"rare": -1}, "non-negative"),
        ({"rare": 0, "common": 0}, "weight zero"),
    ],
)
def test_a_bad_class_weight_says_why(class_weight, cause):
    with pytest.raises(ValueError, match=cause):
        MatchedForestClassifier(20, class_weight=class_weight).fit(X, LABELS)
