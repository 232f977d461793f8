"""From cuML's splits on codes to a tree on the real columns.

The tree's own rows go down it once on the device. What they show gives the thresholds, the paths
of missing values and the leaf values, by the rules of the CPU engine.
"""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.engines.cuml.subsample import Response
from gpuvar.engines.cuml.table import MISSING_HIGH, MISSING_LOW, CodedTable
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.format import (
    ALL_VALUES_GO_LEFT,
    COLUMN_SHIFT,
    IS_CATEGORICAL,
    IS_SPLIT,
    MISSING_GOES_RIGHT,
    Trees,
)


class Passage(NamedTuple):
    """Host int32 per node: what the rows that passed held in its column. Unused at leaves."""

    last_left: np.ndarray
    first_right: np.ndarray
    any_missing: np.ndarray
    lead_of_right: np.ndarray
    """How many more rows went right than left."""


def finish_tree(
    shape: Trees, table: CodedTable, codes: Array, response: Response, ranks: np.ndarray
) -> Trees:
    passage, reached = _descend(shape, codes)
    shape, passage, reached = _without_needless_splits(shape, passage, reached, response)
    split, value = _real_tests(shape, table, passage)
    totals = response.totals(reached, len(split))

    # The format sets missing values apart on the right only, so such children change places.
    order = np.arange(len(split))
    mirrored = shape.child[(split != 0) & (passage.last_left == MISSING_LOW)]
    order[mirrored], order[mirrored + 1] = mirrored + 1, mirrored
    split, child, value = split[order], shape.child[order], value[order]

    leaves = np.flatnonzero(split == 0)
    child[leaves] = leaves
    totals = totals[order[leaves]]
    if not totals[:, -1].all():
        raise RuntimeError("cuML grew a leaf that none of its rows reach. Use engine='cpu'.")
    means = response.low + response.span * np.minimum(totals[:, :-1] / totals[:, -1:], 1.0)
    several = means.shape[1] > 1
    value[leaves] = np.arange(len(leaves)) if several else means[:, 0]
    return Trees(shape.offsets, split, child, value, means if several else means[:0], ranks[None])


def _descend(shape: Trees, codes: Array) -> tuple[Passage, Array]:
    """Also returns the leaf of each row, on the device."""
    xp = namespace(codes)
    thresholds = np.where(shape.split != 0, shape.value, np.inf)
    column, child, threshold = (
        move(each, xp) for each in (shape.split >> COLUMN_SHIFT, shape.child, thresholds)
    )
    last_left, first_right, any_missing, lead = (
        xp.full(len(child), start, dtype=np.int32) for start in (MISSING_LOW, MISSING_HIGH, 0, 0)
    )
    rows, nodes = xp.arange(len(codes)), xp.zeros(len(codes), dtype=np.int32)
    for _ in _splits_by_depth(shape):
        code = codes[rows, column[nodes]].astype(np.int32)
        right = code > threshold[nodes]
        missing = (code == MISSING_LOW) | (code == MISSING_HIGH)
        xp.maximum.at(last_left, nodes, xp.where(right, np.int32(MISSING_LOW), code))
        xp.minimum.at(first_right, nodes, xp.where(right, code, np.int32(MISSING_HIGH)))
        xp.maximum.at(any_missing, nodes, missing.astype(np.int32))
        xp.add.at(lead, nodes, 2 * right.astype(np.int32) - 1)
        nodes = child[nodes] + right
    return Passage(*map(to_host, (last_left, first_right, any_missing, lead))), nodes


def _splits_by_depth(shape: Trees) -> list[np.ndarray]:
    levels, nodes = [], np.zeros(1, np.int32)
    while len(splits := nodes[shape.split[nodes] != 0]):
        levels.append(splits)
        nodes = np.concatenate([shape.child[splits], shape.child[splits] + 1])
    return levels


def _without_needless_splits(
    shape: Trees, passage: Passage, reached: Array, response: Response
) -> tuple[Trees, Passage, Array]:
    """Make a leaf of each node whose rows share one response.

    cuML has no test for that, and splits such a node whenever rounding leaves it a gain above 0.
    """
    xp, levels, nodes = namespace(reached), _splits_by_depth(shape), np.arange(len(shape.split))
    # A node is pure if every row of it has the response of one that stands for it.
    sample = xp.zeros(len(nodes), dtype=np.int32)
    xp.maximum.at(sample, reached, xp.arange(len(reached), dtype=np.int32))
    differs = (response.shares != response.shares[sample[reached]]).any(axis=1)
    mixed = xp.zeros(len(nodes), dtype=np.int32)
    xp.maximum.at(mixed, reached, differs.astype(np.int32))
    pure, shares = to_host(mixed == 0), to_host(response.shares[sample])
    for parents in reversed(levels):
        left = shape.child[parents]
        pure[parents] = pure[left] & pure[left + 1] & (shares[left] == shares[left + 1]).all(axis=1)
        shares[parents] = shares[left]

    absorber = nodes.copy()
    for parents in levels:
        needless = parents[pure[parents]]
        absorber[shape.child[needless]] = absorber[shape.child[needless] + 1] = absorber[needless]
    kept = absorber == nodes
    number = (np.cumsum(kept, dtype=np.int32) - 1)[absorber]
    pruned = shape._replace(
        offsets=np.array([0, np.count_nonzero(kept)], np.int64),
        split=np.where(pure, 0, shape.split)[kept],
        child=number[shape.child[kept]],
        value=shape.value[kept],
    )
    return pruned, Passage(*(each[kept] for each in passage)), move(number, xp)[reached]


def _real_tests(shape: Trees, table: CodedTable, passage: Passage) -> tuple[np.ndarray, np.ndarray]:
    """The `split` and `value` of each split node."""
    n_columns = len(table.n_levels)
    coded_column = shape.split >> COLUMN_SHIFT
    column = np.concatenate([np.arange(n_columns), table.twinned])[coded_column]
    lower = table.bins.upper[column, passage.last_left.clip(0, MOST_BINS - 1)]
    upper = table.bins.lower[column, passage.first_right.clip(0, MOST_BINS - 1)]
    midway = lower / 2 + upper / 2
    value = np.where((lower <= midway) & (midway < upper), midway, lower)
    missing_apart = (passage.last_left == MISSING_LOW) | (passage.first_right == MISSING_HIGH)
    value[missing_apart] = ALL_VALUES_GO_LEFT

    # Where no row was missing, missing values will follow the larger child.
    missing_right = missing_apart | np.where(
        passage.any_missing, coded_column < n_columns, passage.lead_of_right >= 0
    )
    categorical = table.n_levels[column] > 0
    flags = IS_SPLIT | MISSING_GOES_RIGHT * missing_right | IS_CATEGORICAL * categorical
    return np.where(shape.split != 0, column << COLUMN_SHIFT | flags, 0).astype(np.int32), value
