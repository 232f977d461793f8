"""Pooling a variance ratio over anchor points, with its Monte Carlo error. Host arrays only.

Pilot trees come in slices, and each set of anchors is scored by several slices that never saw it.
Every quantity here has a leading axis: the estimate, then its value with each slice left out.
"""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import ratio
from gpuvar.variance.matched import Moments

NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-9
ROUNDING = 1e-10


class Calibration(NamedTuple):
    """Host float64 arrays, with one value an output."""

    correlation: np.ndarray
    """Over data sets, of two trees on independent subsamples. Where k > n/2, it is that at n/2."""
    correlation_error: np.ndarray
    growth: np.ndarray
    """Where k > n/2, the variance at k over that at n/2. Otherwise one."""
    spread_ratio: np.ndarray
    """The variance of an infinite forest over the spread of its trees."""
    low: np.ndarray
    span: np.ndarray
    """Those of `Proportions`."""
    balance: np.ndarray
    """For shares, the anchors' mean of `pooled.balance`. Otherwise zero."""
    leaf_rows: float | None = None
    """One number: the rows in a typical leaf, where that is known."""
    choice: float = 0.0
    """The variance that comes of tuning, which no pilot sees, over the spread of the trees."""


class Squares(NamedTuple):
    """A sum of squares at every anchor: with all of its set's slices, then without each in turn."""

    sums: np.ndarray
    """(1 + slices per set, sets, anchors, outputs)."""
    df: np.ndarray


class Pilot(NamedTuple):
    group_size: int
    mean: np.ndarray
    """(sets, anchors, outputs)."""
    between: Squares
    within: Squares

    @classmethod
    def of(cls, slices: list[Moments], n_sets: int) -> "Pilot":
        """Slice i belongs to anchor set i % n_sets. All have the same sizes."""
        groups, size = slices[0].n_groups, slices[0].group_size
        mean, between, within = (
            np.stack([getattr(each, field) for each in slices]).reshape(
                -1, n_sets, *slices[0].mean.shape
            )
            for field in ("mean", "between", "within")
        )
        count = len(mean)
        centre = mean[0] + (mean - mean[0]).mean(axis=0)
        apart = groups * (mean - centre) ** 2
        between_sums = _with_each_left_out(between + apart)
        between_sums[1:] -= apart / max(count - 1, 1)
        kept = groups * np.array([count] + [count - 1] * count).reshape(-1, 1, 1, 1)
        return cls(
            size,
            centre,
            Squares(size * np.maximum(between_sums, 0) * (kept > 1), np.maximum(kept - 1, 0)),
            Squares((size - 1) * _with_each_left_out(within), kept * (size - 1)),
        )

    def correlation(self) -> np.ndarray:
        """Of two trees on independent subsamples. Without evidence it is the most possible, 1/M."""
        return (1 - common_ratio(self.between, self.within, 0.0)) / self.group_size


def _with_each_left_out(terms: np.ndarray) -> np.ndarray:
    total = terms.sum(axis=0, keepdims=True)
    return np.concatenate([total, np.maximum(total - terms, 0)])


def common_ratio(top: Squares, bottom: Squares, otherwise: float) -> np.ndarray:
    """The ratio of two mean squares that all anchors share, each having a scale of its own.

    This is the normal maximum-likelihood estimate: the ratio at which the anchors' shares
    top / (top + ratio * bottom) average their expectation. Shares are bounded, so no anchor can
    dominate, and few groups cause no bias. Slices are left out by one Newton step.
    """
    totals = top.sums + bottom.sums
    # Shares ignore scale, so what is only rounding error must not count as an anchor.
    informative = totals > ROUNDING * totals[0] + ROUNDING**2 * totals[0].max(axis=(0, 1))
    expected = ratio(top.df, top.df + bottom.df) * informative

    def scores(log_ratio: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        shares = ratio(top.sums[rows], top.sums[rows] + np.exp(log_ratio) * bottom.sums[rows])
        shares *= informative[rows]
        return (shares - expected[rows]).sum(axis=2), (shares * (1 - shares)).sum(axis=2)

    log_ratio = np.zeros(top.sums.shape[-1])
    for _ in range(NEWTON_STEPS):
        score, slope = (term.sum(axis=(0, 1)) for term in scores(log_ratio, slice(1)))
        step = np.clip(ratio(score, slope, np.sign(score)), -1, 1)
        log_ratio += step
        if np.abs(step).max() < NEWTON_TOLERANCE:
            break
    by_set, _ = scores(log_ratio, slice(None))
    moves = ratio((by_set[1:] - by_set[0]).reshape(-1, len(log_ratio)), slope)
    estimates = np.exp(np.vstack([log_ratio, log_ratio + np.clip(moves, -1, 1)]))
    return np.where(informative[0].any(axis=(0, 1)), estimates, otherwise)


def jackknife_error(estimates: np.ndarray, n_sets: int) -> np.ndarray:
    """The Monte Carlo standard error, with each anchor set as a stratum."""
    left_out = estimates[1:].reshape(-1, n_sets, estimates.shape[1])
    return np.sqrt((len(left_out) - 1) * left_out.var(axis=0).sum(axis=0))
