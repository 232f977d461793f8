"""Cluster-robust (sandwich) variances, from each row's influence. Host arrays."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import ratio


def cluster_variance(influences: np.ndarray, units: np.ndarray) -> float:
    """Of the sum of the rows' influences, which has mean zero. Only clusters are independent."""
    totals = np.bincount(units, influences)
    return float(totals @ totals)


class Cells(NamedTuple):
    """For several groups of rows at once. A cell is the rows of one cluster in one group."""

    group_of_row: np.ndarray
    of_row: np.ndarray
    group: np.ndarray

    @classmethod
    def of(cls, units: np.ndarray, groups: np.ndarray) -> "Cells":
        count = units.max() + 1
        cells, of_row = np.unique(groups * count + units, return_inverse=True)
        return cls(groups, of_row, cells // count)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each group's weighted mean; and each cell's influence on that, and its leverage."""
        groups = self.group_of_row
        shares = ratio(weights, np.bincount(groups, weights)[groups])
        means = np.bincount(groups, shares * values)
        influences = np.bincount(self.of_row, shares * (values - means[groups]))
        return means, influences, np.bincount(self.of_row, shares)

    def by_group(self, of_cells: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, of_cells)


def clustered_means(
    values: np.ndarray, weights: np.ndarray, units: np.ndarray, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each group, the weighted means of (rows, columns) `values`, their variances, and the
    degrees of freedom of those. A group of one unit has none, and a variance of zero."""
    cells = Cells.of(units, 0 * units if groups is None else groups)
    found = (cells.mean(column, weights) for column in values.T)
    means, squares = np.stack([(mean, cells.by_group(own**2)) for mean, own, _ in found], axis=2)
    degrees = np.bincount(cells.group)[:, None] - 1.0
    return means, squares * ratio(degrees + 1, degrees), degrees
