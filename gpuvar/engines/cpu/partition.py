"""Dividing a node's records between its children, in place."""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined, prefetch
from gpuvar.engines.cpu.lanes import lowest_bit, swap_pairs
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import Shape

BLOCK = 63
"""Rows whose sides fit in the bits of a positive integer."""
LOOKAHEAD = 64


@inlined
def partition(
    shape: Shape, rows: Pointer, size: int, column: int, last_left: int, also_left: int
) -> int:
    """Put first the codes up to `last_left` and those from `also_left` on. Returns their count.

    Blocks from either end are searched, without a branch, for strays, which then change places.
    So a lopsided split moves few records.
    """
    codes, step = advance(codes_of(shape, rows), column), 8 * shape.width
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
