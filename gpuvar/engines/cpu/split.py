"""The best split of one node.

For each column, the sums left of every candidate are written to `Scratch.left` and then ranked
eight at a time. A large node gets them from a histogram. A small one compares all pairs of its
rows, which has no unpredictable branch and never touches the 256 bins.
"""

import numpy as np

from gpuvar.engines.cpu import lanes
from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import WIDTH, load, splat, store, to_floats, where_at_least
from gpuvar.engines.cpu.workspace import Scratch, Shape
from gpuvar.sampling.generator import below, derive
from gpuvar.trees.arithmetic import FIRST_DRAW, GAIN_MASK, MISSING_LEFT, NO_SPLIT, TOP_PRIORITY
from gpuvar.trees.binning import MOST_BINS, Bins
from gpuvar.trees.training import TreeRules

SMALL_NODE = 64
COUNT_BITS = 7
"""In a small node, a row count fits in one word below a sum of responses."""


@inlined
def best_split(
    work: Scratch, shape: Shape, bins: Bins, rules: TreeRules, rows: Pointer, size: int, key: int
) -> tuple[int, int]:
    """The winning column and its candidate's rank (see trees.arithmetic), or NO_SPLIT.

    As in scikit-learn, drawing goes on past `max_features` while every column has been constant.
    Among equal gains, the column drawn first wins.
    """
    best_column, best_rank = 0, NO_SPLIT
    drawn, varied = 0, False
    while drawn < shape.n_columns and (drawn < rules.max_features or not varied):
        bits = derive(np.uint64(key), np.uint64(FIRST_DRAW + drawn))
        pick = drawn + np.int64(below(bits, np.uint64(shape.n_columns - drawn)))
        column = work.columns[pick]
        work.columns[pick] = work.columns[drawn]
        work.swaps[drawn] = pick
        drawn += 1

        rank = _best_in_column(work, shape, bins, rules.min_samples_leaf, rows, size, column)
        better = (rank & GAIN_MASK) > (best_rank & GAIN_MASK)
        best_column = column if better else best_column
        best_rank = rank if better else best_rank
        if not varied:
            varied = rank != NO_SPLIT or _varies(work, shape, rows, size, column)
    for draw in range(drawn):
        work.columns[work.swaps[draw]] = work.swaps[draw]
    return best_column, best_rank


@inlined
def _varies(work: Scratch, shape: Shape, rows: Pointer, size: int, column: int) -> bool:
    codes = advance(work.codes, column)
    first = codes[rows[0] * shape.n_columns]
    i = 1
    while i < size and codes[rows[i] * shape.n_columns] == first:
        i += 1
    return i < size


@inlined
def _best_in_column(
    work: Scratch, shape: Shape, bins: Bins, min_leaf: int, rows: Pointer, size: int, column: int
) -> int:
    codes = advance(work.codes, column)
    missing_code = bins.missing_code[column]
    if size <= SMALL_NODE:
        count = size
        _sum_pairs(work, shape, codes, rows, size)
    else:
        n_codes = missing_code + bins.has_missing[column]
        count = _sum_histogram(work, shape, codes, rows, size, n_codes)
    best = _rank_candidates(work, shape, min_leaf, count, TOP_PRIORITY)
    if bins.has_missing[column] and _move_missing_left(
        work, shape, codes, rows, size, missing_code, count
    ):
        best = max(best, _rank_candidates(work, shape, min_leaf, count, TOP_PRIORITY - MISSING_LEFT))
    return best


@inlined
def _sum_pairs(work: Scratch, shape: Shape, codes: Pointer, rows: Pointer, size: int) -> None:
    """Each row is a candidate: its left side is every row whose code is no larger."""
    node_codes = work.node_codes
    for i in range(size):
        node_codes[i] = codes[rows[i] * shape.n_columns]
    # Spare lanes repeat a real candidate.
    store(node_codes, size, splat(node_codes[0]))
    for at in range(0, size, WIDTH):
        candidates = load(node_codes, at)
        both = _sum_at_or_below(candidates, node_codes, work.packed, size)
        store(work.left, at, both & splat((1 << COUNT_BITS) - 1))
        store(work.left, MOST_BINS + at, both >> splat(COUNT_BITS))
        for channel in range(1, shape.n_channels):
            values = advance(work.node_values, channel * shape.capacity)
            sums = _sum_at_or_below(candidates, node_codes, values, size)
            store(work.left, (1 + channel) * MOST_BINS + at, sums)


@inlined
def _sum_at_or_below(candidates: Pointer, codes: Pointer, values: Pointer, size: int) -> Pointer:
    total = splat(0)
    for i in range(size):
        total = where_at_least(candidates, splat(codes[i]), total + splat(values[i]), total)
    return total


@inlined
def _sum_histogram(
    work: Scratch, shape: Shape, codes: Pointer, rows: Pointer, size: int, n_codes: int
) -> int:
    """Each bin is a candidate. Returns how many were written."""
    counts, sums = work.histogram, advance(work.histogram, MOST_BINS)
    for i in range(size):
        code = codes[rows[i] * shape.n_columns]
        counts[code] += 1
        sums[code] += work.node_values[i]
    _drain(counts, work.left, n_codes)
    _drain(sums, advance(work.left, MOST_BINS), n_codes)
    for channel in range(1, shape.n_channels):
        values = advance(work.node_values, channel * shape.capacity)
        for i in range(size):
            sums[codes[rows[i] * shape.n_columns]] += values[i]
        _drain(sums, advance(work.left, (1 + channel) * MOST_BINS), n_codes)
    for at in range(0, n_codes, WIDTH):
        store(work.node_codes, at, lanes.lane_numbers() + splat(at))
    return n_codes


@inlined
def _drain(histogram: Pointer, cumulative: Pointer, n_codes: int) -> None:
    carried = splat(0)
    for at in range(0, n_codes, WIDTH):
        sums = lanes.running_sum(load(histogram, at))
        store(histogram, at, splat(0))
        store(cumulative, at, sums + carried)
        carried = carried + lanes.splat_last(sums)


@inlined
def _move_missing_left(
    work: Scratch, shape: Shape, codes: Pointer, rows: Pointer, size: int, code: int, count: int
) -> bool:
    """Add the rows that lack this column to every left side. False if there are none."""
    for channel in range(1 + shape.n_channels):
        values = advance(work.node_values, max(channel - 1, 0) * shape.capacity)
        total = 0
        for i in range(size):
            total += (codes[rows[i] * shape.n_columns] == code) * (values[i] if channel else 1)
        if channel == 0 and total == 0:
            return False
        left = advance(work.left, channel * MOST_BINS)
        for at in range(0, count, WIDTH):
            store(left, at, load(left, at) + splat(total))
    return True


@inlined
def _rank_candidates(work: Scratch, shape: Shape, min_leaf: int, count: int, priority: int) -> int:
    """The gain is the fall in weighted squared error, times the node's weight.

    It is written symmetrically, so that mirrored partitions tie exactly.
    """
    weight_channel = shape.n_channels if shape.n_channels > shape.n_outputs else 0
    best = splat(NO_SPLIT)
    for at in range(0, count, WIDTH):
        weight = load(work.left, weight_channel * MOST_BINS + at)
        left_weight = to_floats(weight)
        right_weight = to_floats(splat(work.totals[weight_channel]) - weight)
        squares = splat(0.0)
        for output in range(shape.n_outputs):
            left = load(work.left, (1 + output) * MOST_BINS + at)
            right = splat(work.totals[1 + output]) - left
            contrast = to_floats(left) * right_weight - to_floats(right) * left_weight
            if shape.n_outputs > 1:
                contrast = contrast * splat(work.importance[output])
            square = contrast * contrast
            squares = squares + square if output else square
        gain = lanes.bits_of(squares / (left_weight * right_weight))
        rank = (gain & splat(GAIN_MASK)) | (splat(priority) - load(work.node_codes, at))
        left_rows = load(work.left, at)
        rank = where_at_least(left_rows, splat(min_leaf), rank, best)
        rank = where_at_least(splat(work.totals[0] - min_leaf), left_rows, rank, best)
        best = lanes.maximum(best, rank)
    return lanes.largest_lane(best)
