"""The row count and channel sums left of each candidate split of one column.

A large node gets them from a histogram. A small one compares all pairs of its rows, which has no
unpredictable branch and never touches the 256 bins. `rows` is the node's stretch of the ledger.
"""

from gpuvar.engines.cpu import lanes
from gpuvar.engines.cpu.compile import Pointer, advance, inlined, prefetch
from gpuvar.engines.cpu.lanes import (
    WIDTH,
    Vector,
    count_and_add,
    load,
    splat,
    store,
    where_at_least,
)
from gpuvar.engines.cpu.workspace import HISTOGRAM, LOOKAHEAD, Scratch, Shape
from gpuvar.trees.binning import MOST_BINS, Bins

SMALL_NODE = 48
COUNT_BITS = 7
"""In a small node, a row count fits in one word below a sum of responses."""


@inlined
def pack_small_node(work: Scratch, shape: Shape, rows: Pointer, size: int) -> None:
    """Put a count of one below each value, and pad with zeros to whole vectors."""
    for channel in range(shape.n_channels):
        values = advance(rows, (1 + channel) * shape.capacity)
        for at in range(0, size, WIDTH):
            both = load(values, at) << splat(COUNT_BITS) | splat(1)
            store(work.packed, channel * MOST_BINS + at, lanes.keep_first(both, size - at))


@inlined
def sum_pairs(work: Scratch, shape: Shape, rows: Pointer, size: int, column: int) -> None:
    """Each row is a candidate, and its left side is every row whose code is no larger.

    Spare lanes hold codes of other nodes. They repeat a real partition, and lose the tie to it.
    """
    codes = advance(work.codes, column)
    for at in range(0, size, WIDTH):
        store(work.candidates, at, lanes.gather_bytes(codes, advance(rows, at)))
    for channel in range(shape.n_channels):
        packed = advance(work.packed, channel * MOST_BINS)
        for at in range(0, size, WIDTH):
            both = _sum_at_or_below(load(work.candidates, at), work.candidates, packed, size)
            store(work.left, at, both & splat((1 << COUNT_BITS) - 1))
            store(work.left, (1 + channel) * MOST_BINS + at, both >> splat(COUNT_BITS))


@inlined
def _sum_at_or_below(limits: Vector, codes: Pointer, values: Pointer, size: int) -> Vector:
    total = splat(0)
    for at in range(0, size, WIDTH):
        for lane in range(WIDTH):
            i = at + lane
            total = where_at_least(limits, splat(codes[i]), total + splat(values[i]), total)
    return total


@inlined
def fill_histograms(
    work: Scratch, shape: Shape, rows: Pointer, size: int, columns: Pointer, count: int
) -> None:
    """Count rows and sum the first channel, for up to BUNDLE columns in one pass."""
    values = advance(rows, shape.capacity)
    first, second = advance(work.codes, columns[0]), advance(work.codes, columns[1])
    third, fourth = advance(work.codes, columns[2]), advance(work.codes, columns[3])
    pairs = work.histograms
    for i in range(size):
        row, value = rows[i], values[i]
        prefetch(advance(first, rows[i + LOOKAHEAD]))
        count_and_add(pairs, first[row], value)
        if count > 1:
            count_and_add(advance(pairs, HISTOGRAM), second[row], value)
        if count > 2:
            count_and_add(advance(pairs, 2 * HISTOGRAM), third[row], value)
        if count > 3:
            count_and_add(advance(pairs, 3 * HISTOGRAM), fourth[row], value)


@inlined
def _take(pairs: Pointer, at: int) -> Vector:
    found = load(pairs, at)
    store(pairs, at, splat(0))
    return found


@inlined
def sum_histogram(
    work: Scratch, shape: Shape, bins: Bins, rows: Pointer, size: int, column: int, slot: int
) -> int:
    """Each occupied bin is a candidate. Returns their count, and empties the histogram."""
    n_codes = bins.missing_code[column] + bins.has_missing[column]
    pairs = advance(work.histograms, slot * HISTOGRAM)
    occupied = 0
    for channel in range(shape.n_channels):
        if channel:
            codes = advance(work.codes, column)
            values = advance(rows, (1 + channel) * shape.capacity)
            for i in range(size):
                count_and_add(pairs, codes[rows[i]], values[i])
        sums = advance(work.left, (1 + channel) * MOST_BINS)
        occupied = 0
        for at in range(0, n_codes, WIDTH):
            low, high = _take(pairs, 2 * at), _take(pairs, 2 * at + WIDTH)
            counts = lanes.even_lanes(low, high)
            mask = lanes.lanes_at_least(counts, splat(1))
            order = lanes.set_bits_first(mask)
            store(work.candidates, occupied, order + splat(at))
            store(work.left, occupied, lanes.rearrange(counts, order))
            store(sums, occupied, lanes.rearrange(lanes.odd_lanes(low, high), order))
            occupied += lanes.count_bits(mask)
        _accumulate(sums, occupied)
    _accumulate(work.left, occupied)
    return occupied


@inlined
def _accumulate(values: Pointer, count: int) -> None:
    """Running sums. Spare lanes get the total, which leaves no row on the right, so they lose."""
    carried = splat(0)
    for at in range(0, count, WIDTH):
        sums = lanes.running_sum(lanes.keep_first(load(values, at), count - at))
        store(values, at, sums + carried)
        carried = carried + lanes.splat_last(sums)


@inlined
def move_missing_left(
    work: Scratch, shape: Shape, rows: Pointer, size: int, column: int, code: int, count: int
) -> bool:
    """Add the rows that lack this column to every left side. False if there are none."""
    codes = advance(work.codes, column)
    for channel in range(1 + shape.n_channels):
        values = advance(rows, channel * shape.capacity)
        total = 0
        for i in range(size):
            total += (codes[rows[i]] == code) * (values[i] if channel else 1)
        if channel == 0 and total == 0:
            return False
        left = advance(work.left, channel * MOST_BINS)
        for at in range(0, count, WIDTH):
            store(left, at, load(left, at) + splat(total))
    return True
