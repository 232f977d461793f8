import numpy as np
import pytest
from scipy import stats

from gpuvar.variance.calibration import Pilot, jackknife_error
from gpuvar.variance.estimate import Estimate, Proportions, two_sided_quantile
from gpuvar.variance.matched import Moments
from gpuvar.variance.pooled import bounded_mean, pooled, unpooled


def normal_trees(rng, correlation, shape):
    """Given the data, a group's mean varies less than independent trees' would, by 1 - M rho."""
    values = rng.normal(size=shape)
    means = values.mean(axis=1, keepdims=True)
    return values - means + means * np.sqrt(1 - shape[1] * correlation)


@pytest.mark.parametrize(("size", "groups", "n_sets"), [(2, 1, 1), (2, 10, 4), (5, 3, 2)])
def test_the_pooled_correlation_is_unbiased_and_its_error_is_honest(size, groups, n_sets):
    rng, correlation = np.random.default_rng(0), 0.2 / size
    scales = rng.lognormal(0, 2, (300, 1))
    # Each of the 400 outputs is an independent repetition.
    slices = [
        Moments.of(scales * normal_trees(rng, correlation, (groups, size, 300, 400)))
        for _ in range(4 * n_sets)
    ]
    estimates = Pilot.of(slices, n_sets).correlation()
    assert estimates[0].mean() == pytest.approx(correlation, rel=0.05)
    reported = np.sqrt(np.mean(jackknife_error(estimates, n_sets) ** 2))
    assert 0.85 < reported / estimates[0].std() < 1.35


def test_pooling_is_positive_where_the_plain_estimate_is_not():
    moments = Moments.of(normal_trees(np.random.default_rng(1), 0.02, (200, 2, 2000, 1)))
    assert (moments.matched_variance < 0).mean() > 0.2
    truth = 0.02 * 199 / 200 + 1 / 400
    estimate = pooled(moments, np.array([0.02]), np.array([0.002]))
    assert estimate.variance.min() > 0
    assert estimate.variance.mean() == pytest.approx(truth, rel=0.1)
    assert unpooled(moments).variance.min() > 0


def test_a_point_unlike_the_anchors_keeps_most_of_its_own_variance():
    moments = Moments.of(normal_trees(np.random.default_rng(2), 0.4, (1000, 2, 200, 1)))
    assert pooled(moments, np.array([0.05]), np.array([0.005])).variance.mean() > 0.3


@pytest.mark.parametrize("value", [-0.2, 0.0, 0.1, 0.55])
def test_bounded_mean_is_the_truncated_normals(value):
    exact = stats.truncnorm((0.01 - value) / 0.1, (0.5 - value) / 0.1, value, 0.1)
    mean, variance = bounded_mean(np.array([value]), np.array([0.1]), 0.01, 0.5)
    np.testing.assert_allclose([mean[0], variance[0]], [exact.mean(), exact.var()], rtol=0.02)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.999])
def test_the_tabulated_quantile_is_students(level):
    df = np.array([3, 4.5, 20, 1e3, 1e9])
    np.testing.assert_allclose(
        two_sided_quantile(level, 1 / df), stats.t.ppf((1 + level) / 2, df), 1e-4
    )


@pytest.mark.parametrize("successes", [0, 3, 20, 40])
def test_shares_get_wilsons_interval(successes):
    share = np.array([successes / 40])
    shares = Proportions(np.array([2.0]), np.array([10.0]))
    estimate = Estimate(2 + 10 * share, 100 * share * (1 - share) / 40, None, None, shares, 40)
    expected = stats.binomtest(successes, 40).proportion_ci(0.9, "wilson")
    np.testing.assert_allclose(np.ravel(estimate.limits(0.9)[2:]), 2 + 10 * np.array(expected))
