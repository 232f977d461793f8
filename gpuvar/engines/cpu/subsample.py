"""Loading one tree's rows into the workspace. Only here does a tree read the response."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, float_bits, inlined, prefetch, recast
from gpuvar.engines.cpu.records import codes_of, origin_of
from gpuvar.engines.cpu.workspace import Scratch, Shape
from gpuvar.trees.arithmetic import GAIN_MASK, OFF_GRID, RESPONSE_BITS, SUM_BITS
from gpuvar.trees.binning import MOST_BINS, Bins
from gpuvar.trees.format import ABSENT_LEVEL

LOOKAHEAD = 24
"""How many rows ahead to ask for memory."""


class BinnedRows(NamedTuple):
    """The binned training set: arrays in Python, and pointers to them inside a kernel."""

    codes: Any
    response: Any
    weights: Any
    level_offsets: Any
    centres: Any


@inlined
def copy_rows(work: Scratch, shape: Shape, table: BinnedRows, rows: Pointer, size: int) -> float:
    """Make the records, with floats in their channels. Returns the heaviest weight."""
    codes, words, n_outputs = recast(table.codes, np.int64), shape.stride // 8, shape.n_outputs
    weighted, heaviest = shape.n_channels > n_outputs, 0.0
    for output in range(n_outputs):
        work.low[output], work.high[output] = np.inf, -np.inf
    for i in range(size):
        row, later = rows[i], rows[min(i + LOOKAHEAD, size - 1)]
        prefetch(advance(codes, later * words))
        prefetch(advance(codes, later * words + words - 1))
        prefetch(advance(table.response, later * n_outputs))
        record = advance(work.records, i * shape.width)
        reals = recast(record, np.float64)
        for output in range(n_outputs):
            value = reals[output] = table.response[row * n_outputs + output]
            work.low[output] = min(work.low[output], value)
            work.high[output] = max(work.high[output], value)
        if weighted:
            prefetch(advance(table.weights, later))
            reals[n_outputs] = table.weights[row]
            heaviest = max(heaviest, reals[n_outputs])
        for word in range(words):
            record[shape.n_channels + word] = codes[row * words + word]
        origin_of(shape, record)[0] = row
    return heaviest


@inlined
def fix_response(work: Scratch, shape: Shape, size: int, heaviest: float) -> float:
    """Rescale to integers by the range of these rows alone. Returns the value of a whole span."""
    bits = RESPONSE_BITS
    while size >> (SUM_BITS - bits):
        bits -= 1
    unit = np.floor(OFF_GRID * (1 << bits))
    widest = 0.0
    for output in range(shape.n_outputs):
        work.span[output] = work.high[output] - work.low[output]
        widest = max(widest, work.span[output])
    for output in range(shape.n_outputs):
        work.importance[output] = work.span[output] / widest if widest > 0 else 0.0

    weighted = shape.n_channels > shape.n_outputs
    for i in range(size):
        record = advance(work.records, i * shape.width)
        reals, weight = recast(record, np.float64), unit
        if weighted:
            record[shape.n_outputs] = max(int(reals[shape.n_outputs] / heaviest * unit + 0.5), 1)
            weight = record[shape.n_outputs]
        for output in range(shape.n_outputs):
            span = work.span[output]
            share = (reals[output] - work.low[output]) / span if span > 0 else 0.0
            record[output] = int(share * weight + 0.5)
    return 1.0 if weighted else unit


@inlined
def rank_levels(
    work: Scratch, shape: Shape, bins: Bins, size: int, column: int, ranks: Pointer
) -> None:
    """Order a column's levels by their mean response in this tree, and recode it by rank."""
    n_levels = bins.missing_code[column]
    codes, step = advance(codes_of(shape, work.records), column), 8 * shape.width
    sums = work.left
    for i in range((1 + shape.n_channels) * MOST_BINS):
        sums[i] = 0
    for i in range(size):
        code = codes[i * step]
        sums[code] += 1
        for channel in range(1, 1 + shape.n_channels):
            sums[channel * MOST_BINS + code] += work.records[i * shape.width + channel - 1]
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
        code = codes[i * step]
        if code < n_levels:
            codes[i * step] = ranks[code]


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
                deviation = sums[level] / weights[level] - total / weight
                deviation *= work.importance[output]
                squares += deviation * deviation * weights[level]
        spread = float_bits(squares) & GAIN_MASK
        if spread > best_spread:
            best_output, best_spread = output, spread
    return best_output
