"""A node's row count and channel sums in each bin of a column.

A histogram is a run of planes, each with two sums per bin: the count and the first channel, then
the other channels in twos.
"""

from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import WIDTH, add_to_pairs, splat, store
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import BUNDLE, PLANE, Shape, count_planes

CHUNK = 4096
"""Rows that stay in the second-level cache while one bundle after another reads them."""


@inlined
def histogram_words(shape: Shape) -> int:
    return count_planes(shape.n_channels) * PLANE


@inlined
def add_drawn(
    shape: Shape, rows: Pointer, size: int, drawn: Pointer, count: int, out: Pointer
) -> None:
    """Add rows to the histograms of up to BUNDLE drawn columns."""
    columns = drawn[0], drawn[1], drawn[2], drawn[3], drawn[4]
    _add_bundle(shape, rows, size, 0, columns, count, 1, out)


@inlined
def add_to_all(shape: Shape, rows: Pointer, size: int, sign: int, out: Pointer) -> None:
    """Add rows to the histograms of every column, or with a sign of -1 take them away."""
    for start in range(0, size, CHUNK):
        chunk, length = advance(rows, start * shape.width), min(CHUNK, size - start)
        for first in range(0, shape.n_columns, BUNDLE):
            bundle, count = advance(out, first * histogram_words(shape)), shape.n_columns - first
            _add_bundle(shape, chunk, length, first, (0, 1, 2, 3, 4), count, sign, bundle)


@inlined
def _add_bundle(
    shape: Shape,
    rows: Pointer,
    size: int,
    first: int,
    columns: tuple[int, ...],
    count: int,
    sign: int,
    out: Pointer,
) -> None:
    """The columns are counted from `first`."""
    a, b, c, d, e = columns
    for plane in range(count_planes(shape.n_channels)):
        record, pairs = rows, advance(out, plane * PLANE)
        for _ in range(size):
            one, other = sign * (record[2 * plane - 1] if plane else 1), sign * record[2 * plane]
            row = advance(codes_of(shape, record), first)
            # All are read before any sum is written, or each read might wait for the last write.
            codes = row[a], row[b], row[c], row[d], row[e]
            add_to_pairs(pairs, histogram_words(shape), codes, count, one, other)
            record = advance(record, shape.width)


@inlined
def empty(shape: Shape, histogram: Pointer, n_codes: int) -> None:
    for plane in range(count_planes(shape.n_channels)):
        for at in range(0, 2 * n_codes, WIDTH):
            store(histogram, plane * PLANE + at, splat(0))
