from itertools import permutations, product
from math import comb

import numpy as np
import pytest

from gpuvar import matched_samples, matched_variance
from gpuvar.variance.matched import Moments


@pytest.fixture
def values():
    return np.random.default_rng(0).normal(size=(12, 3, 5, 2))


def test_it_is_the_papers_formula(values):
    within = values.var(axis=1, ddof=1).mean(axis=0)
    spread = values.reshape(36, 5, 2).var(axis=0, ddof=1)
    np.testing.assert_allclose(matched_variance(values), within - 35 / 36 * spread)
    np.testing.assert_allclose(Moments.of(values).spread, spread)


def test_merged_moments_equal_those_of_the_whole(values):
    merged = Moments.of(values[:5]).merge(Moments.of(values[5:]))
    for ours, whole in zip(merged, Moments.of(values), strict=True):
        np.testing.assert_allclose(ours, whole)


def test_it_is_exactly_unbiased_over_every_data_set_and_every_draw():
    groups = np.array(list(permutations(range(4)))).reshape(-1, 2, 2)
    draws = groups[list(product(range(24), repeat=2))]
    data = np.array(list(product([0.0, 1.0, 5.0], repeat=4)))
    values = data[:, draws].max(axis=-1).transpose(2, 3, 0, 1)
    assert matched_variance(values).mean() == pytest.approx(values.mean(axis=(0, 1)).var())


@pytest.mark.parametrize(("k", "size"), [(15, 2), (6, 2), (6, 5)])
def test_mean_kernel_matches_its_closed_form(k, size):
    n, n_groups = 30, 10
    data = np.random.default_rng(k).normal(size=(4000, n))
    groups = matched_samples(n, k, 4000 * n_groups, size, 0).reshape(4000, -1)
    values = np.take_along_axis(data, groups, 1).reshape(4000, n_groups, size, k).mean(axis=3)
    estimates = matched_variance(values.transpose(1, 2, 0))
    truth = (1 - 1 / n_groups) / n + 1 / (k * size * n_groups)
    assert abs(estimates.mean() - truth) < 3 * estimates.std() / np.sqrt(4000)


def test_nearest_neighbour_kernel_matches_its_closed_form():
    """With pure noise, the infinite forest has the variance sum(w^2), where w is the chance that
    the i-th nearest row is the nearest in a subsample."""
    n, k, size, n_groups = 24, 6, 4, 15
    weights = np.array([comb(n - 1 - i, k - 1) / comb(n, k) for i in range(n)])
    truth = (1 - 1 / n_groups) * (weights**2).sum() + 1 / (size * n_groups)
    noise = np.random.default_rng(0).normal(size=(4000, n))
    nearest = matched_samples(n, k, 4000 * n_groups, size, 1).min(axis=2).reshape(4000, -1)
    values = np.take_along_axis(noise, nearest, 1).reshape(4000, n_groups, size)
    estimates = matched_variance(values.transpose(1, 2, 0))
    assert abs(estimates.mean() - truth) < 3 * estimates.std() / np.sqrt(4000)


def test_a_large_offset_costs_no_precision_and_the_input_is_untouched(values):
    shifted = values + 1e9
    before = shifted.copy()
    np.testing.assert_allclose(matched_variance(shifted), matched_variance(values), atol=1e-6)
    np.testing.assert_array_equal(shifted, before)


@pytest.mark.parametrize(
    ("bad", "message"),
    [(np.ones(5), r"shape \(5,\)"), (np.ones((5, 1)), "M >= 2"), ([[1, np.nan]], "finite")],
)
def test_bad_values_are_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        matched_variance(bad)
