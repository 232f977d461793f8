"""Cutting a block of groups into batches that fit in free device memory."""

from collections.abc import Iterator

import numpy as np

from gpuvar.arrays import require_current
from gpuvar.engines.cuda.records import SCALE_BYTES, TASK_BYTES, KernelTable
from gpuvar.engines.cuda.tables import shuffle
from gpuvar.engines.device import cupy, free_bytes
from gpuvar.engines.residence import make_room
from gpuvar.sampling.design import Design, Subsamples, Units
from gpuvar.trees.format import BYTES_PER_NODE

MOST_ROWS_PER_BATCH = 1 << 29
"""Over all its trees, so that twice a row's position fits in an int."""
BATCH_SHARE = 0.7
SEARCH_SHARE = 0.1
"""Shares of free memory: for a batch's rows and nodes; for draws of columns and histograms."""
DRAW_BYTES_PER_ROW = 64
"""The peak of `Design.subsamples`, whose draws with replacement and clusters use int64."""


def bytes_per_row(table: KernelTable) -> int:
    """The larger of the two peaks, growing and packing, if every row became a leaf."""
    leaf_values = 8 * table.n_outputs * (table.n_outputs > 1)
    nodes = 2 * BYTES_PER_NODE + leaf_values
    ledger = 2 * (4 + 8 * table.n_channels)
    # The queues of the larger nodes add at most a sixteenth to the queue of twigs.
    growing = ledger + TASK_BYTES + TASK_BYTES // 16
    packing = nodes + 2 * (4 + 4)
    return nodes + max(growing, packing)


def bytes_per_tree(table: KernelTable) -> int:
    return SCALE_BYTES * table.n_outputs + table.n_levels + 32


def batches(
    table: KernelTable, units: Units, design: Design, groups: range
) -> Iterator[Subsamples]:
    """Runs of trees, in order. Each is sized when the one before it has been dealt with."""
    require_current(table.codes)
    rows_per_group = design.group_size * -(-design.k * units.n_rows // units.count)
    step = max(1, int(BATCH_SHARE * free_bytes()) // (DRAW_BYTES_PER_ROW * rows_per_group))
    for first in range(0, len(groups), step):
        drawn = design.subsamples(groups[first : first + step], units, cupy(), shuffle)
        start = 0
        while start < len(drawn.keys):
            stop = start + _trees_that_fit(table, drawn.offsets[start:] - drawn.offsets[start])
            yield drawn.section(start, stop)
            start = stop


def _trees_that_fit(table: KernelTable, offsets: np.ndarray) -> int:
    if offsets[1] > MOST_ROWS_PER_BATCH:
        raise ValueError(
            f"engine='cuda' grows trees of at most {MOST_ROWS_PER_BATCH:,} rows; "
            f"got one of {offsets[1]:,}. Lower max_samples, or use engine='cpu'."
        )
    costs = offsets * bytes_per_row(table) + np.arange(len(offsets)) * bytes_per_tree(table)
    free = make_room(costs[1] / BATCH_SHARE)
    if costs[1] > BATCH_SHARE * free:
        raise MemoryError(
            f"One tree of {offsets[1]:,} rows needs about {costs[1] / BATCH_SHARE / 1e6:,.1f} MB "
            f"of GPU memory, and {free / 1e6:,.1f} MB is free. "
            "Lower max_samples, or use engine='cpu'."
        )
    fitting = (costs <= BATCH_SHARE * free) & (offsets <= MOST_ROWS_PER_BATCH)
    return int(np.count_nonzero(fitting)) - 1
