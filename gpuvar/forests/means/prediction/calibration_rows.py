"""The training rows that prediction intervals are calibrated on, and how much each counts."""

from typing import NamedTuple

import numpy as np

from gpuvar.sampling.design import Units, shuffle
from gpuvar.sampling.generator import U
from gpuvar.trees.training import TrainingSet

LIGHTEST_WEIGHT = 1e-9
TAIL_FOR_DEPENDENCE = 0.2


class CalibrationRows(NamedTuple):
    """On the host, unit by unit."""

    rows: np.ndarray
    units: np.ndarray
    """Each row's, in the training table."""
    weights: np.ndarray
    """Clusters count alike whatever their size, as the next row will come from a new one."""

    @classmethod
    def of(cls, training: TrainingSet, most: int, seed: int) -> "CalibrationRows":
        rows = _sample(training.units, most, seed)
        units, given = training.units.of_rows(training.n_rows)[rows], training.relative_weights
        _, places, sizes = np.unique(units, return_inverse=True, return_counts=True)
        weights = (1.0 if given is None else given[rows]) / sizes[places]
        return cls(rows, units, np.maximum(weights / weights.max(), LIGHTEST_WEIGHT))

    def as_units(self) -> Units:
        is_clustered = (self.units[1:] == self.units[:-1]).any()
        return Units.of(len(self.rows), None, self.units if is_clustered else None)

    def renumbered(self, units: np.ndarray) -> np.ndarray:
        """From the training table's units to those of `as_units`, or -1."""
        known = np.unique(self.units)
        places = np.minimum(np.searchsorted(known, units), len(known) - 1)
        return np.where(known[places] == units, places, -1)

    def effective_count(self, scores: np.ndarray) -> float:
        """How many independent rows of equal weight would tell as much of the scores' tails."""
        places, shares = self.renumbered(self.units), self.weights / self.weights.sum()
        n_units, count = int(places.max()) + 1, float(len(scores))
        if n_units == count:
            return min(round(1 / float((shares * shares).sum()), 6), count)
        cuts = [TAIL_FOR_DEPENDENCE, 1 - TAIL_FOR_DEPENDENCE]
        low, high = np.quantile(scores, cuts, weights=shares, method="inverted_cdf")
        for outside in (scores < low, scores > high):
            share = shares[outside].sum()
            totals = np.bincount(places, shares * (outside - share))
            if variance := float((totals * totals).sum()) * n_units / (n_units - 1):
                count = min(count, share * (1 - share) / variance)
        return count


def _sample(units: Units, most: int, seed: int) -> np.ndarray:
    """Clusters give a row each in turn, so that a huge one cannot crowd out the others."""
    if units.starts is None or units.rows is None or units.n_rows <= most:
        return units.sample_of_rows(most, seed)
    n, cluster = units.n_rows, np.repeat(np.arange(units.count), np.diff(units.starts))
    mixed = shuffle(np.array([seed], U), n, n)[0]
    order = np.argsort(cluster[mixed], kind="stable")
    turns = (np.arange(n) - units.starts[cluster]) * n + order
    return units.rows[np.sort(mixed[order[np.argpartition(turns, most)[:most]]])]
