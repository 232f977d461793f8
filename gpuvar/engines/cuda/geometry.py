"""How work is laid out on the device. Nothing here changes a tree."""

from typing import NamedTuple

import numpy as np

from gpuvar.engines.cuda.records import KernelTable
from gpuvar.engines.device import cupy
from gpuvar.trees.binning import MOST_BINS

LANES = 32
MOST_THREADS = 896
"""They have a multiprocessor's registers, at 72 each. With 64, CUDA 13 spills."""
TWIG_THREADS = 128
CELL_THREADS = 256
"""Block size of the kernels that give each thread one cell of an array."""
THREADS_PER_MULTIPROCESSOR = 2048
"""The most that any device keeps resident. Grids are no larger, and loop over their work."""
PLANE_WORDS = MOST_BINS + MOST_BINS // LANES
"""One 32-bit word a bin, padded against bank conflicts."""
STATIC_SHARED_BYTES = 2048
"""Set aside for a block's shared variables, beside its histograms."""
SECTOR_BYTES = 32


class Tier(NamedTuple):
    """The nodes of more than `floor` rows that fit no earlier tier, and the size of its blocks."""

    floor: int
    threads: int


SLICE_ROWS = 1 << 14
"""The most rows that one block takes of a node."""
TRUNKS = Tier(SLICE_ROWS, MOST_THREADS)
"""Each of these nodes is shared between blocks, so that a few trees can fill a device."""
TIERS = (Tier(1 << 13, MOST_THREADS), Tier(512, 256), Tier(LANES, 64))
"""One launch each, with a block to a node. A tier hands its small descendants to later ones, which
spreads a tree over more blocks."""


def tiers_for(largest_tree: int) -> list[Tier]:
    return [tier for tier in TIERS if tier.floor < largest_tree]


def histogram_bytes(blocks: int = 1) -> int:
    """The dynamic shared memory that each can have, if so many blocks share a multiprocessor."""
    device = cupy().cuda.Device().attributes
    share = device["MaxSharedMemoryPerMultiprocessor"] // blocks
    usable = share - device["ReservedSharedMemoryPerBlock"]
    return int(min(usable, device["MaxSharedMemoryPerBlockOptin"])) - STATIC_SHARED_BYTES


def bundle_for(
    threads: int, table: KernelTable, n_columns: int, scans: bool = True
) -> tuple[tuple[np.int32, np.int32], int]:
    """The columns in a pass over a node's rows and the words of each; then their shared bytes."""
    # Counts, two planes of sums, two of weights and, to scan several outputs, four of squares.
    planes = 3 + 2 * (table.weights is not None) + 4 * (scans and table.n_outputs > 1)
    words = PLANE_WORDS * planes
    # A block takes its threads' share of the memory, or up to half if a warp would have no column.
    own, half = (histogram_bytes(blocks) // (4 * words) for blocks in (MOST_THREADS // threads, 2))
    passes = -(-n_columns // max(own, min(threads // LANES, half)))
    width = -(-n_columns // passes)
    return (np.int32(width), np.int32(words)), 4 * width * words


def row_stride(n_columns: int) -> int:
    """Bytes in a row of codes, so that a row touches as few sectors as it can."""
    if n_columns <= SECTOR_BYTES:
        return 1 << (n_columns - 1).bit_length()
    return -(-n_columns // SECTOR_BYTES) * SECTOR_BYTES
