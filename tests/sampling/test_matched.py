from math import perm

import numpy as np
import pytest
from scipy.stats import chisquare

from gpuvar import matched_samples


@pytest.mark.parametrize(("n", "k", "size"), [(2, 1, 2), (10, 3, 2), (10, 3, 3), (201, 25, 8)])
def test_the_subsamples_of_a_group_are_disjoint(n, k, size):
    groups = matched_samples(n, k, 50, size, random_state=0)
    assert groups.shape == (50, size, k)
    assert all(len(set(group.ravel()) & set(range(n))) == size * k for group in groups)


@pytest.mark.parametrize(("n", "k"), [(3, 1), (4, 2), (5, 2), (6, 3), (7, 2)])
def test_every_arrangement_is_equally_likely(n, k):
    arrangements = perm(n, 2 * k)
    groups = matched_samples(n, k, 40 * arrangements, 2, random_state=n).reshape(-1, 2 * k)
    counts = np.unique(groups, axis=0, return_counts=True)[1]
    assert len(counts) == arrangements
    assert chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("n", [70, 200, 5000])
def test_overlaps_between_groups_are_hypergeometric(n):
    k, count = n // 4, 2000
    member = np.zeros((count, n))
    np.put_along_axis(member, matched_samples(n, k, count, 2, random_state=1)[:, 0], 1, axis=1)
    overlaps = (member @ member.T)[np.triu_indices(count, 1)]
    assert overlaps.mean() == pytest.approx(k * k / n, rel=0.002)
    assert overlaps.var() == pytest.approx(k * k / n * (n - k) ** 2 / (n * (n - 1)), rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10, 6, 1), "k=6 with n=10"),
        ((10, 3, 1, 4), "group_size=4"),
        ((10, 3, 1, 1), "group_size=1"),
        ((10, 0, 1), "k=0"),
        ((10.5, 2, 1), "n=10.5"),
        ((10, 2, 0), "n_groups=0"),
        ((10, 2, 1, None, "x"), "random_state='x'"),
    ],
)
def test_bad_sizes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        matched_samples(*arguments)


def test_a_tensor_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"4,000,000\.0 GB.*n_groups"):
        matched_samples(10**9, 5 * 10**8, 10**6)
