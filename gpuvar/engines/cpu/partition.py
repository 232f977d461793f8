"""Dividing a node's rows between its children, eight at a time and without a branch."""

from gpuvar.engines.cpu import lanes
from gpuvar.engines.cpu.compile import Pointer, advance, inlined
from gpuvar.engines.cpu.lanes import WIDTH, load, splat, store, where_at_least
from gpuvar.engines.cpu.workspace import Shape
from gpuvar.trees.binning import MOST_BINS


@inlined
def partition(
    shape: Shape,
    codes: Pointer,
    rows: Pointer,
    children: Pointer,
    size: int,
    last_left: int,
    also_left: int,
) -> tuple[int, int, int]:
    """Left rows fill `children` from the front, and right rows from the back.

    Codes up to `last_left` go left, and so do those from `also_left` on. Returns the count on the
    left, the lowest code on the right, and the highest code of all.
    """
    # The odd rows go first, so that whole vectors always fit in the gap between the two sides.
    n_left, first_right, highest = 0, MOST_BINS, 0
    odd = size % WIDTH
    for i in range(odd):
        code = int(codes[rows[i]])
        for channel in range(1 + shape.n_channels):
            target = advance(children, channel * shape.capacity + n_left)
            target[0] = target[size - 1 - i] = rows[channel * shape.capacity + i]
        goes_left = (code <= last_left) | (code >= also_left)
        n_left += goes_left
        first_right = min(first_right, code + goes_left * MOST_BINS)
        highest = max(highest, code)

    # Negated, so that one operation finds both extremes.
    lowest_right, highests = splat(-first_right), splat(highest)
    for at in range(odd, size, WIDTH):
        found = lanes.gather_bytes(codes, advance(rows, at))
        highests = lanes.maximum(highests, found)
        found = where_at_least(found, splat(also_left), splat(0), found)
        lower = lanes.maximum(lowest_right, splat(0) - found)
        lowest_right = where_at_least(splat(last_left), found, lowest_right, lower)
        mask = lanes.lanes_at_least(splat(last_left), found)
        order = lanes.set_bits_first(mask)
        for channel in range(1 + shape.n_channels):
            values = lanes.rearrange(load(rows, channel * shape.capacity + at), order)
            target = advance(children, channel * shape.capacity + n_left)
            store(target, 0, values)
            store(target, size - WIDTH - at, values)
        n_left += lanes.count_bits(mask)
    return n_left, -lanes.largest_lane(lowest_right), lanes.largest_lane(highests)
