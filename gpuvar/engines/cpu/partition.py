"""Dividing a node's records between its children, in place."""

import numpy as np

from gpuvar.engines.cpu import lanes
from gpuvar.engines.cpu.compile import Pointer, advance, inlined, prefetch
from gpuvar.engines.cpu.lanes import WIDTH, lowest_bit, splat, swap_pairs, where_at_least
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import Shape
from gpuvar.trees.binning import MOST_BINS

BLOCK = 63
"""Rows whose sides fit in the bits of a positive integer."""
LOOKAHEAD = 64


@inlined
def partition(
    shape: Shape,
    rows: Pointer,
    size: int,
    column: int,
    last_left: int,
    also_left: int,
    missing: int,
) -> tuple[int, int, bool]:
    """Put first the codes up to `last_left` and those from `also_left` on.

    Returns their count, the lowest code on the right, and whether the code `missing` is there.
    """
    codes, step = advance(codes_of(shape, rows), column), 8 * shape.width
    if size <= BLOCK:
        return _partition_block(shape, rows, size, codes, last_left, also_left, missing)
    n_left, first_right = _swap_strays(shape, rows, size, codes, last_left, also_left), MOST_BINS
    # Both searches usually end within a few hundred rows.
    for i in range(n_left, size):
        first_right = min(first_right, codes[i * step])
        if first_right == last_left + 1:
            break
    for i in range(n_left, size if missing < MOST_BINS else 0):
        if codes[i * step] == missing:
            return n_left, first_right, True
    return n_left, first_right, False


@inlined
def _partition_block(
    shape: Shape,
    rows: Pointer,
    size: int,
    codes: Pointer,
    last_left: int,
    also_left: int,
    missing: int,
) -> tuple[int, int, bool]:
    """In two loops, since in a small node each loop's end is a mispredicted branch."""
    step, right, missing_lanes = 8 * shape.width, 0, 0
    lowest = splat(-MOST_BINS)  # Negated, to be found by a maximum.
    for at in range(0, size, WIDTH):
        found = lanes.gather_bytes(advance(codes, at * step), step)
        # Spare lanes, and missing values that go left, count as the lowest code.
        found = where_at_least(lanes.lane_numbers(), splat(size - at), splat(0), found)
        found = where_at_least(found, splat(also_left), splat(0), found)
        right |= lanes.lanes_at_least(found, splat(last_left + 1)) << at
        missing_lanes |= lanes.lanes_at_least(found, splat(missing))
        lower = lanes.maximum(lowest, splat(0) - found)
        lowest = where_at_least(splat(last_left), found, lowest, lower)
    n_left = size - lanes.count_bits(right)
    early, late = right & (1 << n_left) - 1, ~right >> n_left
    while early:
        _swap(rows, shape.width, lowest_bit(early), n_left + lowest_bit(late))
        early, late = early & early - 1, late & late - 1
    return n_left, -lanes.largest_lane(lowest), missing_lanes != 0


@inlined
def _swap_strays(
    shape: Shape, rows: Pointer, size: int, codes: Pointer, last_left: int, also_left: int
) -> int:
    """Blocks from either end are searched, without a branch, for strays, which then change places.
    So a lopsided split moves few records."""
    step = 8 * shape.width
    front, back = 0, size
    # A bit for each stray in the last block of either end. Bit 0 is the nearest to the middle.
    early = late = 0
    while front < back:
        if not early:
            count = min(BLOCK, back - front)
            early = _right_bits(advance(codes, front * step), step, count, last_left, also_left)
            front += count
        if not late:
            count = min(BLOCK, back - front)
            late = _right_bits(
                advance(codes, (back - 1) * step), -step, count, last_left, also_left
            )
            late ^= (1 << count) - 1
            back -= count
        while (early != 0) & (late != 0):
            _swap(rows, shape.width, front - 1 - lowest_bit(early), back + lowest_bit(late))
            early, late = early & early - 1, late & late - 1
    # One end may have strays left, and the border moves past them.
    border = front
    while early:
        border -= 1
        _swap(rows, shape.width, front - 1 - lowest_bit(early), border)
        early &= early - 1
    while late:
        _swap(rows, shape.width, back + lowest_bit(late), border)
        border += 1
        late &= late - 1
    return border


@inlined
def _right_bits(codes: Pointer, step: int, count: int, last_left: int, also_left: int) -> int:
    bits, n_right = 0, np.uint64(also_left - last_left - 1)
    for _ in range(count):
        prefetch(advance(codes, LOOKAHEAD * step))
        # Unsigned, so that one comparison tests both ends of the range.
        bits += bits + bool(np.uint64(codes[0] - last_left - 1) < n_right)
        codes = advance(codes, step)
    return bits


@inlined
def _swap(rows: Pointer, width: int, one: int, other: int) -> None:
    for word in range(0, width, 2):
        swap_pairs(advance(rows, one * width + word), advance(rows, other * width + word))
