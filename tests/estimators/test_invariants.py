"""The five invariants of docs/architecture.md."""

import tracemalloc

import numpy as np
import pytest

from gpuvar import matched_samples
from gpuvar.engines.cpu import engine
from tests.support.tables import fields, forest, mixed_table, own_estimates, smooth_table

METHODS = ["pooled", "ms", "ms-smooth"]
SIZES = [
    {},
    {"max_samples": 0.1},
    {"max_samples": 0.7},
    {"max_samples": 0.7, "large_subsample": "bootstrap"},
]
pytestmark = pytest.mark.filterwarnings("ignore:.*(were negative|too few)")


@pytest.mark.parametrize("honest", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_tree_learns_about_y_from_its_own_rows_alone(weighted, honest):
    X, y = mixed_table()
    weights = np.linspace(1, 2, len(y)) if weighted else None
    model = forest(8, honest=honest).fit(X, y, weights)
    rows = model.group_indices(2)[1]
    spoiled = 1e12 * np.random.default_rng(0).normal(size=len(y))
    spoiled[rows] = y[rows]
    other = forest(8, honest=honest).fit(X, spoiled, weights)
    np.testing.assert_array_equal(own_estimates(other, X)[5], own_estimates(model, X)[5])


def test_the_forest_grows_on_the_public_matched_samples():
    model = forest(60, max_samples=20, group_size=4, random_state=9).fit(*smooth_table())
    expected = matched_samples(200, 20, 15, 4, random_state=9)
    np.testing.assert_array_equal([model.group_indices(b) for b in range(15)], expected)


def test_more_trees_and_other_block_sizes_leave_each_tree_as_it_was(monkeypatch):
    X, y = mixed_table()
    first = forest(30).fit(X, y).predict_trees(X)
    monkeypatch.setattr(engine, "MOST_TREES_PER_BLOCK", 4)
    np.testing.assert_array_equal(forest(50).fit(X, y).predict_trees(X)[:30], first)


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("method", METHODS)
def test_threads_and_the_one_pass_call_change_no_bit(method, sizes):
    (X, y), (new, _) = mixed_table(), mixed_table(20, seed=1)
    expected = fields(
        forest(1600, n_jobs=1, **sizes).fit(X, y).predict_interval(new, method=method)
    )
    model = forest(1600, n_jobs=3, **sizes)
    np.testing.assert_array_equal(
        fields(model.fit(X, y).predict_interval(new, method=method)), expected
    )
    np.testing.assert_array_equal(
        fields(model.fit_predict_interval(X, y, new, method=method)), expected
    )


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("options", [*({"method": m} for m in METHODS), {"kind": "prediction"}])
@pytest.mark.parametrize("weights", [None, np.linspace(1, 9, 240)], ids=["plain", "weighted"])
def test_a_point_gets_the_same_interval_in_any_company(options, sizes, weights):
    model = forest(**sizes).fit(*mixed_table(), weights)
    new, _ = mixed_table(400, seed=1)
    together = fields(model.predict_interval(new, **options))
    for rows in ([7], [399, 3, 3], np.random.default_rng(0).permutation(400)):
        alone = fields(model.predict_interval(new.iloc[rows], **options))
        np.testing.assert_array_equal(alone, together[:, rows])


def test_scoring_never_holds_all_trees_by_all_points():
    model = forest(2000, n_jobs=2).fit(*smooth_table(60))
    points, _ = smooth_table(20_000)
    tracemalloc.start()
    model.predict_interval(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 20_000 * 8 / 10


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9), (2.0**-200, 0)])
@pytest.mark.parametrize("options", [*({"method": m} for m in METHODS), {"kind": "prediction"}])
@pytest.mark.parametrize("rounded", [False, True])
def test_results_scale_and_shift_with_y(scale, shift, options, rounded):
    (X, y), (new, _) = mixed_table(), mixed_table(30, seed=1)
    y = y.round() if rounded else y
    base = fields(forest().fit(X, y).predict_interval(new, **options))
    moved = fields(forest().fit(X, y * scale + shift).predict_interval(new, **options))
    restored = (moved - shift * np.array([[1], [0], [1], [1]])) / scale
    np.testing.assert_allclose(restored, base, atol=1e-4 if shift else 1e-9)
