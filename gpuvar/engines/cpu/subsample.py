"""Loading one tree's rows into the workspace. Only here does a tree read the response."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, as_words, float_bits, inlined, prefetch
from gpuvar.engines.cpu.workspace import LOOKAHEAD, Scratch, Shape
from gpuvar.trees.arithmetic import GAIN_MASK, OFF_GRID, RESPONSE_BITS, SUM_BITS
from gpuvar.trees.binning import MOST_BINS, Bins
from gpuvar.trees.format import ABSENT_LEVEL


class BinnedRows(NamedTuple):
    """The binned training set: arrays in Python, and pointers to them inside a kernel."""

    codes: Any
    response: Any
    weights: Any
    level_offsets: Any
    centres: Any


@inlined
def copy_codes(work: Scratch, shape: Shape, table: BinnedRows, rows: Pointer, size: int) -> None:
    source, target, words = as_words(table.codes), as_words(work.codes), shape.stride // 8
    for i in range(size):
        prefetch(advance(source, rows[min(i + LOOKAHEAD, size - 1)] * words))
        row = advance(source, rows[i] * words)
        for word in range(words):
            target[i * words + word] = row[word]
        work.ledger[i] = i * shape.stride


@inlined
def fix_response(work: Scratch, shape: Shape, table: BinnedRows, rows: Pointer, size: int) -> float:
    """Rescale to integers by the range of these rows alone. Returns the value of a whole span."""
    bits = RESPONSE_BITS
    while size >> (SUM_BITS - bits):
        bits -= 1
    unit = np.floor(OFF_GRID * (1 << bits))
    weighted = shape.n_channels > shape.n_outputs
    weights = advance(work.ledger, shape.n_channels * shape.capacity)
    if weighted:
        heaviest = 0.0
        for i in range(size):
            heaviest = max(heaviest, table.weights[rows[i]])
        for i in range(size):
            weights[i] = max(int(table.weights[rows[i]] / heaviest * unit + 0.5), 1)

    widest = 0.0
    for output in range(shape.n_outputs):
        response = advance(table.response, output)
        low = high = response[rows[0] * shape.n_outputs]
        for i in range(size):
            value = work.reals[i] = response[rows[i] * shape.n_outputs]
            low, high = min(low, value), max(high, value)
        span = high - low
        work.low[output], work.span[output] = low, span
        widest = max(widest, span)
        fixed = advance(work.ledger, (1 + output) * shape.capacity)
        for i in range(size):
            share = (work.reals[i] - low) / span if span > 0 else 0.0
            fixed[i] = int(share * (weights[i] if weighted else unit) + 0.5)
    for output in range(shape.n_outputs):
        work.importance[output] = work.span[output] / widest if widest > 0 else 0.0
    return 1.0 if weighted else unit


@inlined
def rank_levels(
    work: Scratch, shape: Shape, bins: Bins, size: int, column: int, ranks: Pointer
) -> None:
    """Order a column's levels by their mean response in this tree, and recode it by rank."""
    n_levels = bins.missing_code[column]
    codes = advance(work.codes, column)
    sums = work.left
    for i in range((1 + shape.n_channels) * MOST_BINS):
        sums[i] = 0
    for i in range(size):
        code = codes[i * shape.stride]
        sums[code] += 1
        for channel in range(1, 1 + shape.n_channels):
            sums[channel * MOST_BINS + code] += work.ledger[channel * shape.capacity + i]
    weights = advance(sums, MOST_BINS * shape.n_channels * (shape.n_channels > shape.n_outputs))
    chosen = advance(sums, (1 + _most_telling_output(work, shape, weights, n_levels)) * MOST_BINS)

    means = work.candidates
    for level in range(n_levels):
        if weights[level]:
            means[level] = (float_bits(chosen[level] / weights[level]) & GAIN_MASK) | level
        else:
            means[level] = np.iinfo(np.int64).max
    for level in range(n_levels):
        rank = 0
        for other in range(n_levels):
            rank += means[other] < means[level]
        ranks[level] = rank if weights[level] else ABSENT_LEVEL
    for i in range(size):
        code = codes[i * shape.stride]
        if code < n_levels:
            codes[i * shape.stride] = ranks[code]


@inlined
def _most_telling_output(work: Scratch, shape: Shape, weights: Pointer, n_levels: int) -> int:
    """The output with the largest sum of squares between levels."""
    best_output, best_spread = 0, -1
    for output in range(shape.n_outputs):
        sums = advance(work.left, (1 + output) * MOST_BINS)
        total = weight = 0
        for level in range(n_levels):
            total += sums[level]
            weight += weights[level]
        squares = 0.0
        for level in range(n_levels):
            if weights[level]:
                gap = (sums[level] / weights[level] - total / weight) * work.importance[output]
                squares += gap * gap * weights[level]
        spread = float_bits(squares) & GAIN_MASK
        if spread > best_spread:
            best_output, best_spread = output, spread
    return best_output
