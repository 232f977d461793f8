"""Sending binned training rows down trees.

A worker may hold nothing of a row but its bins, so each bin stands at its centre. The rows that
grew a tree then follow their own paths. Other rows do so once the thresholds avoid the bins.
"""

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.binning import MOST_BINS, Bins
from gpuvar.trees.format import (
    ABSENT_LEVEL,
    ALL_VALUES_GO_LEFT,
    COLUMN_SHIFT,
    IS_CATEGORICAL,
    IS_SPLIT,
    MISSING_GOES_RIGHT,
    Trees,
    level_offsets,
)

CODES = MOST_BINS + 1
"""With one beyond the bins, where an engine may put missing values."""


def bin_centres(bins: Bins) -> np.ndarray:
    """(columns, CODES): the value that stands for each code. NaN beyond a column's last bin."""
    centres = np.full((len(bins.lower), CODES), np.nan)
    used = np.arange(MOST_BINS) < bins.missing_code[:, None]
    centres[:, :-1][used] = np.clip(bins.lower / 2 + bins.upper / 2, bins.lower, bins.upper)[used]
    return centres


def bin_borders(bins: Bins) -> np.ndarray:
    """(columns, MOST_BINS): the threshold between each bin and the next."""
    below, above = bins.upper[:, :-1], bins.lower[:, 1:]
    midway = below / 2 + above / 2
    borders = np.where((below <= midway) & (midway < above), midway, below)
    last = np.full((len(borders), 1), ALL_VALUES_GO_LEFT)
    return np.hstack([np.where(np.isfinite(above), borders, ALL_VALUES_GO_LEFT), last])


def between_bins(trees: Trees, centres: Array, borders: Array) -> Trees:
    """Move each numeric threshold to the border between the bins whose centres it separates."""
    xp = namespace(trees.value)
    nodes = xp.flatnonzero(trees.split & (IS_SPLIT | IS_CATEGORICAL) == IS_SPLIT)
    column, threshold = (trees.split[nodes] >> COLUMN_SHIFT).astype(np.int64), trees.value[nodes]
    flat, last_left = centres.reshape(-1), column * CODES
    for shift in range(7, -1, -1):
        last_left += (flat[1 << shift :].take(last_left) <= threshold) * (1 << shift)
    value = trees.value.copy()
    value[nodes] = borders.reshape(-1)[last_left - column * (CODES - MOST_BINS)]
    return trees._replace(value=value)


def at_bin_centres(points: Array, centres: Array, borders: Array) -> Array:
    """Points that go down trees as `points` go down the same trees after `between_bins`."""
    xp = namespace(points)
    moved = points.copy()
    for column in range(points.shape[1]):
        values = xp.ascontiguousarray(points[:, column])
        codes = xp.searchsorted(borders[column], values)
        moved[:, column] = xp.where(xp.isnan(values), values, centres[column][codes])
    return moved


def descend(
    trees: Trees, cells: Array, bins: Bins | None, n_levels: np.ndarray, subsamples: Subsamples
) -> Array:
    """The leaf of each row in its own tree, as a position in the node arrays. The table's `cells`
    are codes of these `bins` or, without any, its values."""
    xp = namespace(cells)
    centres, levels = bins and move(bin_centres(bins), xp), move(level_offsets(n_levels), xp)
    tree = subsamples.tree_of_rows()
    nodes = trees.offsets[tree]
    moving = xp.flatnonzero(trees.split[nodes])
    while len(moving):
        node, own = nodes[moving], tree[moving]
        split = trees.split[node]
        column = split >> COLUMN_SHIFT
        x = cells[subsamples.rows[moving], column]
        x = x if centres is None else centres[column, x.astype(np.int64)]
        if n_levels.any():
            ranked = (split & IS_CATEGORICAL != 0) & ~xp.isnan(x)
            level = xp.where(ranked, levels[column] + x, 0.0).astype(np.int64)
            rank = trees.ranks[own, level].astype(np.float64)
            x = xp.where(ranked, xp.where(rank == ABSENT_LEVEL, np.nan, rank), x)
        right = xp.where(xp.isnan(x), split & MISSING_GOES_RIGHT != 0, x > trees.value[node])
        nodes[moving] = node = trees.offsets[own] + trees.child[node] + right
        moving = moving[trees.split[node] != 0]
    return nodes
