"""The best split of one node. trees.arithmetic explains how candidates are ranked."""

import numpy as np

from gpuvar.engines.cpu import candidates, histograms, lanes
from gpuvar.engines.cpu.candidates import SMALL_NODE
from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.inheritance import kept_at, totals_at
from gpuvar.engines.cpu.lanes import WIDTH, Vector, load, splat, to_floats, where_at_least
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import BUNDLE, CANDIDATES, Pending, Scratch, Shape
from gpuvar.sampling.generator import below, derive
from gpuvar.trees.arithmetic import (
    DRAW_SHIFT,
    FIRST_DRAW,
    GAIN_MASK,
    MISSING_LEFT,
    NO_SPLIT,
    TOP_PRIORITY,
)
from gpuvar.trees.binning import Bins
from gpuvar.trees.training import TreeRules


@inlined
def best_split(
    work: Scratch,
    shape: Shape,
    bins: Bins,
    rules: TreeRules,
    rows: Pointer,
    now: Pending,
    place: int,
) -> int:
    """The winner's rank, or NO_SPLIT. `work.drawn` holds the column of each draw.

    As in scikit-learn, drawing goes on past `max_features` while every column has been constant.
    """
    size, totals = now.size, totals_at(work, shape, place)
    words, small = histograms.histogram_words(shape), size <= SMALL_NODE
    if small:
        candidates.pack_small_node(work, shape, rows, size)
    best = splat(NO_SPLIT)
    start, stop = 0, rules.max_features
    while True:
        _draw_columns(work, shape, now.key, start, stop)
        for draw in range(start, stop):
            column = work.drawn[draw]
            if small:
                count = size
                candidates.sum_pairs(work, shape, rows, size, column)
            else:
                if now.has_histograms:
                    histogram = advance(kept_at(work, shape, place), column * words)
                else:
                    slot = (draw - start) % BUNDLE
                    histogram = advance(work.histograms, slot * words)
                    if slot == 0:
                        bundle, count = advance(work.drawn, draw), min(BUNDLE, stop - draw)
                        histograms.add_drawn(shape, rows, size, bundle, count, histogram)
                n_codes = bins.missing_code[column] + bins.has_missing[column]
                count = candidates.sum_histogram(work, shape, histogram, n_codes, size)
                if not now.has_histograms:
                    histograms.empty(shape, histogram, n_codes)
            priority = TOP_PRIORITY - (draw << DRAW_SHIFT)
            best = _rank_candidates(
                work, shape, totals, rules.min_samples_leaf, count, priority, best
            )
            if bins.has_missing[column] and candidates.move_missing_left(
                work, shape, totals, bins.missing_code[column], count
            ):
                priority -= MISSING_LEFT
                best = _rank_candidates(
                    work, shape, totals, rules.min_samples_leaf, count, priority, best
                )
        rank = lanes.largest_lane(best)
        if (
            rank != NO_SPLIT
            or stop == shape.n_columns
            or _any_varies(work, shape, rows, size, start, stop)
        ):
            break
        start, stop = stop, stop + 1
    for draw in range(stop):
        work.columns[work.swaps[draw]] = work.swaps[draw]
    return rank


@inlined
def _draw_columns(work: Scratch, shape: Shape, key: int, start: int, stop: int) -> None:
    """Steps of a Fisher-Yates shuffle, which the caller undoes from `work.swaps`."""
    for draw in range(start, stop):
        bits = derive(np.uint64(key), np.uint64(FIRST_DRAW + draw))
        pick = draw + np.int64(below(bits, np.uint64(shape.n_columns - draw)))
        work.swaps[draw], work.drawn[draw] = pick, work.columns[pick]
        work.columns[pick] = work.columns[draw]


@inlined
def _any_varies(
    work: Scratch, shape: Shape, rows: Pointer, size: int, start: int, stop: int
) -> bool:
    for draw in range(start, stop):
        codes = advance(codes_of(shape, rows), work.drawn[draw])
        for i in range(1, size):
            if codes[8 * shape.width * i] != codes[0]:
                return True
    return False


@inlined
def _rank_candidates(
    work: Scratch,
    shape: Shape,
    totals: Pointer,
    min_leaf: int,
    count: int,
    priority: int,
    best: Vector,
) -> Vector:
    """The gain is the fall in weighted squared error, times the node's weight.

    It is written symmetrically, so that mirrored partitions tie exactly.
    """
    for at in range(0, count, WIDTH):
        left_rows = load(work.left, at)
        right_rows = splat(totals[0]) - left_rows
        fewer = where_at_least(left_rows, right_rows, right_rows, left_rows)
        if not lanes.lanes_at_least(fewer, splat(min_leaf)):
            continue
        if shape.n_channels > shape.n_outputs:
            weight = load(work.left, shape.n_channels * CANDIDATES + at)
            left_weight = to_floats(weight)
            right_weight = to_floats(splat(totals[shape.n_channels]) - weight)
        else:
            left_weight = lanes.counts_to_floats(left_rows)
            right_weight = splat(float(totals[0])) - left_weight
        squares = splat(0.0)
        for output in range(shape.n_outputs):
            left = load(work.left, (1 + output) * CANDIDATES + at)
            right = splat(totals[1 + output]) - left
            contrast = to_floats(left) * right_weight - to_floats(right) * left_weight
            if shape.n_outputs > 1:
                contrast = contrast * splat(work.importance[output])
            square = contrast * contrast
            squares = squares + square if output else square
        gain = lanes.bits_of(squares / (left_weight * right_weight))
        rank = (gain & splat(GAIN_MASK)) | (splat(priority) - load(work.candidates, at))
        best = lanes.maximum(best, where_at_least(fewer, splat(min_leaf), rank, splat(NO_SPLIT)))
    return best
