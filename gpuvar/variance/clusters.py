"""The sampling variance of a mean over rows that come in clusters. Host arrays."""

import numpy as np

from gpuvar.arrays import ratio


def clustered_means(
    values: np.ndarray, weights: np.ndarray, units: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each group, the weighted means of (rows, columns) `values`, their variances, and the
    degrees of freedom of those. A group of one unit has none, and a variance of zero."""

    def totals(labels: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(labels, column) for column in terms.T], axis=1)

    shares = (weights / np.bincount(groups, weights)[groups])[:, None]
    means, count = totals(groups, shares * values), units.max() + 1
    cells, cell = np.unique(groups * count + units, return_inverse=True)
    influences = totals(cell, shares * (values - means[groups]))
    degrees = np.bincount(cells // count)[:, None] - 1.0
    return means, totals(cells // count, influences**2) * ratio(degrees + 1, degrees), degrees
