"""The row count and channel sums left of each candidate split of one column.

A large node gets them from a histogram. A small one compares all pairs of its rows, which has no
unpredictable branch and never touches the 256 bins. `rows` is the node's stretch of the records.
"""

from gpuvar.engines.cpu import lanes
from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import WIDTH, Vector, load, splat, store, where_at_least
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import CANDIDATES, PLANE, Scratch, Shape, count_planes
from gpuvar.trees.binning import MOST_BINS

SMALL_NODE = 48
COUNT_BITS = 7
"""In a small node, a row count fits in one word below a sum of responses."""


@inlined
def pack_small_node(work: Scratch, shape: Shape, rows: Pointer, size: int) -> None:
    """Put a count of one below each value, and pad with zeros to whole vectors."""
    for channel in range(shape.n_channels):
        packed = advance(work.packed, channel * MOST_BINS)
        for i in range(size):
            packed[i] = rows[i * shape.width + channel] << COUNT_BITS | 1
        store(packed, size, splat(0))


@inlined
def sum_pairs(work: Scratch, shape: Shape, rows: Pointer, size: int, column: int) -> None:
    """Each row is a candidate, and its left side is every row whose code is no larger.

    Spare lanes hold codes of other nodes. They repeat a real partition, and lose the tie to it.
    """
    codes, step = advance(codes_of(shape, rows), column), 8 * shape.width
    for at in range(0, size, WIDTH):
        store(work.candidates, at, lanes.gather_bytes(advance(codes, at * step), step))
    for channel in range(shape.n_channels):
        packed = advance(work.packed, channel * MOST_BINS)
        for at in range(0, size, WIDTH):
            both = _sum_at_or_below(load(work.candidates, at), work.candidates, packed, size)
            store(work.left, at, both & splat((1 << COUNT_BITS) - 1))
            store(work.left, (1 + channel) * CANDIDATES + at, both >> splat(COUNT_BITS))


@inlined
def _sum_at_or_below(limits: Vector, codes: Pointer, values: Pointer, size: int) -> Vector:
    total = splat(0)
    for at in range(0, size, WIDTH):
        for lane in range(WIDTH):
            i = at + lane
            total = where_at_least(limits, splat(codes[i]), total + splat(values[i]), total)
    return total


@inlined
def sum_histogram(work: Scratch, shape: Shape, histogram: Pointer, n_codes: int, size: int) -> int:
    """Each occupied bin is a candidate. Returns their count."""
    count = 0
    for plane in range(count_planes(shape.n_channels)):
        pairs, left = advance(histogram, plane * PLANE), advance(work.left, 2 * plane * CANDIDATES)
        count = one = other = 0
        for start in range(0, n_codes, 64):
            occupied = _occupied_bins(advance(histogram, 2 * start), min(64, n_codes - start))
            while occupied:
                code = start + lanes.lowest_bit(occupied)
                occupied &= occupied - 1
                one, other = one + pairs[2 * code], other + pairs[2 * code + 1]
                work.candidates[count], left[count], left[CANDIDATES + count] = code, one, other
                count += 1
    # Spare lanes leave no row on the right, so they lose.
    store(work.left, count, splat(size))
    return count


@inlined
def _occupied_bins(pairs: Pointer, n_bins: int) -> int:
    bits = 0
    for at in range(0, n_bins, WIDTH):
        counts = lanes.even_lanes(load(pairs, 2 * at), load(pairs, 2 * at + WIDTH))
        bits |= lanes.lanes_at_least(counts, splat(1)) << at
    return bits


@inlined
def move_missing_left(work: Scratch, shape: Shape, totals: Pointer, code: int, count: int) -> bool:
    """Add the rows whose code is the missing one to every left side. False if none or all are."""
    fullest = splat(0)
    for at in range(0, count, WIDTH):
        both = load(work.left, at) << splat(8) | lanes.lane_numbers() + splat(at)
        both = where_at_least(lanes.lane_numbers(), splat(count - at), splat(0), both)
        both = where_at_least(load(work.candidates, at), splat(code), splat(0), both)
        fullest = lanes.maximum(fullest, both)
    present, last = divmod(lanes.largest_lane(fullest), 1 << 8)
    if present == 0 or present == totals[0]:
        return False
    for channel in range(1 + shape.n_channels):
        left = advance(work.left, channel * CANDIDATES)
        missing = splat(totals[channel] - left[last])
        for at in range(0, count, WIDTH):
            store(left, at, load(left, at) + missing)
    return True
