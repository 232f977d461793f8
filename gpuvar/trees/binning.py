"""Cutting each column into at most 256 bins, from X alone, on either array library."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.trees.training import TrainingSet

MOST_BINS = 256
SHORTLIST = 4096
RUN = 1 << 20
"""Values handled at once, so that a long column has few temporary copies."""
MASS_RESOLUTION = 2.0**30


class Bins(NamedTuple):
    """Host tables. A value's code is the first bin whose `upper` is not below it."""

    lower: np.ndarray
    """(columns, 256) float64: the smallest training value in each bin."""
    upper: np.ndarray
    """(columns, 256) float64: the largest. Both tables are padded with infinity."""
    missing_code: np.ndarray
    """int64 per column: the count of value bins, which is also the code of a missing value."""
    has_missing: np.ndarray
    """int64 per column: 0 or 1."""

    @classmethod
    def joined(cls, parts: Sequence["Bins"]) -> "Bins":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class BinnedFeatures(NamedTuple):
    """All that a worker holds of a Dask table. Engines take it in place of the features."""

    codes: Array
    """uint8, as `room_for` makes it."""
    bins: Bins

    @staticmethod
    def room_for(n_rows: int, n_columns: int, xp: ModuleType = np) -> Array:
        """Rows are padded to whole words, which is how the CPU engine reads them."""
        return xp.zeros((n_rows, -(-n_columns // 8) * 8), dtype=np.uint8)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), len(self.bins.upper)


def learn_bins(training: TrainingSet, max_bins: int, mapper: Callable[..., Any] = map) -> Bins:
    """`mapper` may spread the columns over threads."""

    def learn(column: int) -> Bins:
        values = training.sampled(training.features[:, column])
        return column_bins(values, training.n_levels[column], max_bins)

    return Bins.joined(list(mapper(learn, range(len(training.n_levels)))))


def column_bins(values: Array, n_levels: int, max_bins: int) -> Bins:
    xp = namespace(values)
    ordered = xp.sort(values)
    present = len(ordered) - int(xp.count_nonzero(xp.isnan(ordered)))
    has_missing = int(present < len(ordered))
    if n_levels or not present:
        lower = upper = np.arange(n_levels, dtype=float)
    else:
        lower, upper = _bin_limits(ordered[:present], min(max_bins, MOST_BINS - has_missing))
    limits = np.full((2, 1, MOST_BINS), np.inf)
    limits[:, 0, : len(lower)] = lower, upper
    return Bins(limits[0], limits[1], np.array([len(lower)]), np.array([has_missing]))


def column_codes(values: Array, bins: Bins) -> Array:
    """uint8 codes by the bins of one column. Only a row of weight zero can lie beyond them."""
    xp = namespace(values)
    upper, runs = move(bins.upper[0, :-1], xp), range(0, len(values), RUN)
    codes = xp.concatenate(
        [xp.searchsorted(upper, values[at : at + RUN]).astype(np.uint8) for at in runs]
    )
    return xp.where(xp.isnan(values), np.uint8(bins.missing_code[0] % MOST_BINS), codes)


def _bin_limits(ordered: Array, max_bins: int) -> tuple[np.ndarray, np.ndarray]:
    xp = namespace(ordered)
    cuts = xp.flatnonzero(ordered[1:] != ordered[:-1])
    if len(cuts) >= 2 * SHORTLIST:
        cuts = _shortlist(ordered, cuts)
    if len(cuts) >= max_bins:
        cuts = cuts[_spread_evenly(_gap_mass(ordered, cuts), max_bins - 1)]
    lower = xp.concatenate([ordered[:1], ordered[cuts + 1]])
    upper = xp.concatenate([ordered[cuts], ordered[-1:]])
    return to_host(lower), to_host(upper)


def _shortlist(ordered: Array, gaps: Array) -> Array:
    """A few thousand of the gaps: evenly spaced ones, those in either tail, and the widest."""
    xp, wide = namespace(ordered), (ordered[-1] / 2 - ordered[0] / 2) / SHORTLIST
    runs = (ordered[at : at + RUN + 1] for at in range(0, len(ordered) - 1, RUN))
    kept = xp.concatenate([xp.diff(run / 2) > wide for run in runs])[gaps]
    kept[:: len(gaps) // SHORTLIST] = True
    kept[:MOST_BINS] = kept[-MOST_BINS:] = True
    return gaps[kept]


def _gap_mass(ordered: Array, gaps: Array) -> Array:
    """How much each gap between distinct values deserves a cut, as integers.

    Plain quantiles lump the tails, where a heavy-tailed column varies most. So two thirds of the
    mass follows the arcsine of the rank, which is dense at both ends, and one third the square
    root of the gap's width, which finds outliers and the space between modes. Integer sums keep
    the result the same on every device.
    """
    xp = namespace(ordered)
    n = len(ordered)
    below = (gaps + 1).astype(np.float64)
    ends = xp.concatenate([xp.zeros(1), below, xp.full(1, float(n))])
    rows = ends[2:] - ends[:-2]
    halves = xp.concatenate([ordered[:1], ordered[gaps + 1]]) / 2
    width = xp.diff(halves) / (halves[-1] - halves[0])
    by_rank = (rows / xp.sqrt(below * (n - below)) * MASS_RESOLUTION).astype(np.int64)
    by_width = (xp.sqrt(width * rows) * MASS_RESOLUTION).astype(np.int64)
    balance = int(by_rank.sum()) / max(1, 2 * int(by_width.sum()))
    return by_rank + (by_width * balance).astype(np.int64) + 1


def _spread_evenly(mass: Array, count: int) -> Array:
    """At most `count` gaps, at even steps of cumulative mass."""
    xp = namespace(mass)
    # A gap can take only one cut, so mass beyond one step is handed back to the others.
    for _ in range(8):
        step = int(mass.sum()) // count
        if int(mass.max()) <= step:
            break
        mass = xp.minimum(mass, step)
    total = xp.cumsum(mass)
    targets = (2 * xp.arange(count) + 1) * int(total[-1]) // (2 * count)
    return xp.unique(xp.searchsorted(total, targets))
