"""Third moments, merged in any way, against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import moment

from gpuvar.variance.matched import Moments
from gpuvar.variance.out_of_bag import PartialMoments
from gpuvar.variance.ratio import PartialRatioSums, RatioSums

RNG = np.random.default_rng(0)


def moment_ratio(values):
    return moment(values, 3) / moment(values, 2)


def ratio_of_influences(values, weights):
    shares = weights / weights.mean(axis=0)
    influences = shares * (values - np.average(values, 0, weights))
    return moment_ratio(influences) - 4 * np.mean(influences * shares, axis=0)


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("scale", [1.0, 1e135, 1e-140])
def test_of_all_trees(size, scale):
    values, weights = RNG.lognormal(size=(2, 11, size, 3, 1))
    flat, parts = [each.reshape(-1, 3, 1) for each in (values, weights)], [slice(3), slice(3, None)]
    plain = Moments.merge(*(Moments.of(scale * values[part]) for part in parts))
    assert_allclose(plain.moment_ratio / scale, moment_ratio(flat[0]))
    ratios = RatioSums.merge(*(RatioSums.of(scale * values[at], weights[at]) for at in parts))
    assert_allclose(ratios.moments().moment_ratio / scale, ratio_of_influences(*flat))


def test_of_some_trees():
    values, weights = RNG.lognormal(size=(2, 30, 4, 1))
    included, parts = RNG.random((30, 4)) < 0.6, [slice(1), slice(1, None)]
    plain = PartialMoments.merge(*(PartialMoments.of(values[at], included[at]) for at in parts))
    sums = [PartialRatioSums.of(values[at], weights[at], included[at]) for at in parts]
    ratios = PartialRatioSums.merge(*sums).moments()
    for point, kept in enumerate(included.T):
        own = values[kept, point], weights[kept, point]
        assert_allclose(plain.moment_ratio[point], moment_ratio(own[0]))
        assert_allclose(ratios.moment_ratio[point], ratio_of_influences(*own))
