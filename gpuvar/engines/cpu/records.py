"""A tree's own copy of a row, in whole words: its channels, its codes, and its row in the table.

Channels are in fixed point, and categories are replaced by their ranks. Records move when a node
is split, so every node reads one unbroken stretch of memory.
"""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined, recast
from gpuvar.engines.cpu.workspace import Shape


@inlined
def codes_of(shape: Shape, record: Pointer) -> Pointer:
    return recast(advance(record, shape.n_channels), np.uint8)


@inlined
def origin_of(shape: Shape, record: Pointer) -> Pointer:
    return advance(recast(advance(record, shape.width), np.int32), -1)
