"""The unbiased variance of a complete U-statistic."""

from itertools import combinations
from math import comb

import numpy as np


def all_subsamples(n: int, k: int) -> np.ndarray:
    return np.array(list(combinations(range(n), k))).reshape(-1, k)


def complete_variance(values: np.ndarray, subsamples: np.ndarray, n: int) -> np.ndarray:
    """Vh - Vs, where `values` (C(n, k), outputs) has the kernel on `all_subsamples(n, k)`.

    Vh is the mean of (h(S) - h(S'))^2 / 2 over disjoint pairs, so for centred values the
    difference is minus the mean of h(S) h(S') over them. Inclusion-exclusion over the rows that a
    pair shares gives that sum in C(n, k) 2^k steps instead of C(n, k)^2.
    """
    k = subsamples.shape[1]
    centred = values - values[0]
    centred -= centred.mean(axis=0)
    disjoint_products = np.zeros(values.shape[1])
    for shared in range(1, k + 1):
        # A sorted subset's place among all those of its size, in the combinatorial number system.
        places = np.array([[comb(row, at + 1) for at in range(shared)] for row in range(n)])
        sums = np.zeros((comb(n, shared), values.shape[1]))
        for positions in combinations(range(k), shared):
            subsets = places[subsamples[:, positions], np.arange(shared)].sum(axis=1)
            np.add.at(sums, subsets, centred)
        disjoint_products += (-1) ** shared * (sums**2).sum(axis=0)
    return -disjoint_products / (comb(n, k) * comb(n - k, k))
