"""How work is laid out on the device. Nothing here changes a tree."""

from typing import NamedTuple

from gpuvar.trees.binning import MOST_BINS

LANES = 32
MOST_THREADS = 512
TWIG_THREADS = 128
CELL_THREADS = 256
"""Block size of the kernels that give each thread one cell of an array."""
THREADS_PER_MULTIPROCESSOR = 2048
"""The most that any device keeps resident. Grids are no larger, and loop over their work."""
PLANE_WORDS = MOST_BINS + MOST_BINS // LANES
"""One 32-bit word a bin, padded against bank conflicts."""
HISTOGRAM_BYTES = 30 * 1024
"""Shared memory for the histograms of a block. Two such blocks fit on an sm_75 multiprocessor."""
SECTOR_BYTES = 32


class Tier(NamedTuple):
    """One launch, which splits the nodes of more than `floor` rows with blocks of `threads`."""

    floor: int
    threads: int


TIERS = (
    *(Tier(1 << bits, MOST_THREADS) for bits in (23, 21, 19, 17, 15, 13)),
    Tier(512, 256),
    Tier(LANES, 64),
)
"""Each tier hands its small descendants to later ones, which spreads a tree over more blocks."""


def tiers_for(largest_tree: int) -> list[Tier]:
    return [tier for tier in TIERS if tier.floor < largest_tree]


def histogram_words(n_outputs: int, weighted: bool) -> int:
    """Per column: counts, two planes of sums, two of weights and four of running squares."""
    return PLANE_WORDS * (3 + 2 * weighted + 4 * (n_outputs > 1))


def bundle_width(tier: Tier, max_features: int, words: int) -> int:
    """Columns per pass over a node's rows: at most one a warp, and spread evenly over passes."""
    most = min(tier.threads // LANES, HISTOGRAM_BYTES // (4 * words))
    passes = -(-max_features // most)
    return -(-max_features // passes)


def row_stride(n_columns: int) -> int:
    """Bytes in a row of codes, so that a row touches as few sectors as it can."""
    if n_columns <= SECTOR_BYTES:
        return 1 << (n_columns - 1).bit_length()
    return -(-n_columns // SECTOR_BYTES) * SECTOR_BYTES
