"""A node's row count and channel sums in each bin of a column.

A histogram is a run of planes, each with two sums per bin: the count and the first channel, then
the other channels in twos. Sums are integers, so subtracting a child from its parent is exact.
"""

from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import WIDTH, add_to_pairs, load, splat, store
from gpuvar.engines.cpu.records import codes_of
from gpuvar.engines.cpu.workspace import BUNDLE, PLANE, Scratch, Shape

CHUNK = 4096
"""Rows that stay in the second-level cache while one bundle after another reads them."""


@inlined
def histogram_words(shape: Shape) -> int:
    return (1 + shape.n_channels // 2) * PLANE


@inlined
def kept_at(work: Scratch, shape: Shape, place: int) -> Pointer:
    return advance(work.kept, place * shape.n_columns * histogram_words(shape))


@inlined
def add_drawn(
    shape: Shape, rows: Pointer, size: int, drawn: Pointer, count: int, out: Pointer
) -> None:
    """Add rows to the histograms of up to BUNDLE drawn columns."""
    columns = drawn[0], drawn[1], drawn[2], drawn[3], drawn[4]
    _add_bundle(shape, rows, size, 0, columns, count, 1, out)


@inlined
def _add_all(shape: Shape, rows: Pointer, size: int, sign: int, out: Pointer) -> None:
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
    for plane in range(1 + shape.n_channels // 2):
        record, pairs = rows, advance(out, plane * PLANE)
        for _ in range(size):
            one, other = sign * (record[2 * plane - 1] if plane else 1), sign * record[2 * plane]
            row = advance(codes_of(shape, record), first)
            # All are read before any sum is written, or each read might wait for the last write.
            codes = row[a], row[b], row[c], row[d], row[e]
            add_to_pairs(pairs, histogram_words(shape), codes, count, one, other)
            record = advance(record, shape.width)


@inlined
def keep(work: Scratch, shape: Shape, rows: Pointer, size: int, place: int) -> None:
    kept = kept_at(work, shape, place)
    for at in range(0, shape.n_columns * histogram_words(shape), WIDTH):
        store(kept, at, splat(0))
    _add_all(shape, rows, size, 1, kept)


@inlined
def bequeath(
    work: Scratch,
    shape: Shape,
    max_features: int,
    rows: Pointer,
    smaller: int,
    larger: int,
    place: int,
) -> tuple[bool, bool]:
    """Turn a parent's histograms into its larger child's, by reading the smaller child's `rows`.

    Returns whether the smaller child now has histograms, and whether the larger has.
    """
    parent = kept_at(work, shape, place)
    if smaller >= shape.keeps_from:
        keep(work, shape, rows, smaller, place + 1)
        child = kept_at(work, shape, place + 1)
        for at in range(0, shape.n_columns * histogram_words(shape), WIDTH):
            store(parent, at, load(parent, at) - load(child, at))
        return True, True
    if larger >= shape.keeps_from or smaller * shape.n_columns < larger * max_features:
        _add_all(shape, rows, smaller, -1, parent)
        return False, True
    return False, False


@inlined
def empty(shape: Shape, histogram: Pointer, n_codes: int) -> None:
    for plane in range(1 + shape.n_channels // 2):
        for at in range(0, 2 * n_codes, WIDTH):
            store(histogram, plane * PLANE + at, splat(0))
