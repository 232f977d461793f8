"""Cutting each column into at most 256 bins, from X alone, on either array library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.trees.training import TrainingSet

MOST_BINS = 256
SHORTLIST = 4096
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


def learn_bins(training: TrainingSet, max_bins: int, mapper: Callable[..., Any] = map) -> Bins:
    """`mapper` may spread the columns over threads."""
    features = training.features
    xp = namespace(features)
    n_rows, n_columns = features.shape
    units = training.units
    used = slice(None) if units.n_rows == n_rows else move(units.rows, xp)
    bins = Bins(
        np.full((n_columns, MOST_BINS), np.inf),
        np.full((n_columns, MOST_BINS), np.inf),
        np.zeros(n_columns, np.int64),
        np.zeros(n_columns, np.int64),
    )

    def learn(column: int) -> None:
        ordered = xp.sort(features[used, column])
        present = len(ordered) - int(xp.count_nonzero(xp.isnan(ordered)))
        bins.has_missing[column] = present < len(ordered)
        if training.n_levels[column] or not present:
            lower = upper = np.arange(training.n_levels[column], dtype=float)
        else:
            allowed = min(max_bins, MOST_BINS - int(bins.has_missing[column]))
            lower, upper = _bin_limits(ordered[:present], allowed)
        bins.missing_code[column] = len(lower)
        bins.lower[column, : len(lower)] = lower
        bins.upper[column, : len(upper)] = upper

    list(mapper(learn, range(n_columns)))
    return bins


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
    halves = ordered / 2
    kept = (namespace(ordered).diff(halves) > (halves[-1] - halves[0]) / SHORTLIST)[gaps]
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
