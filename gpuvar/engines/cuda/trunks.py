"""Splitting the nodes that are too large for one thread block each."""

import numpy as np

from gpuvar.engines.cuda import geometry
from gpuvar.engines.cuda.batches import SEARCH_SHARE
from gpuvar.engines.cuda.kernels import launch, launch_over
from gpuvar.engines.cuda.records import (
    QUEUED,
    TASK_SIZE,
    TRUNK_BYTES,
    Batch,
    KernelTable,
    Round,
    Slices,
)
from gpuvar.engines.cuda.tables import on_device
from gpuvar.engines.device import cupy, free_bytes
from gpuvar.trees.binning import MOST_BINS


def slices_of(sizes: np.ndarray) -> Slices:
    counts = -(-sizes // geometry.SLICE_ROWS)
    owners = np.repeat(np.arange(len(sizes)), counts)
    return Slices(on_device(owners, np.int32), on_device(np.append(0, counts.cumsum()), np.int32))


def grow_trunks(table: KernelTable, batch: Batch) -> None:
    """Empty the first queue. The host waits three times a round, which is about a level."""
    xp = cupy()
    histograms = table.max_features, table.n_channels + 1, MOST_BINS
    trunk_bytes = 8 * int(np.prod(histograms)) + 4 * table.n_columns
    most = max(1, int(SEARCH_SHARE * free_bytes()) // trunk_bytes)
    while waiting := int(batch.queues[0, QUEUED]):
        count = min(waiting, most)
        sizes = batch.tasks[waiting - count : waiting].get().view(np.int32)[:, TASK_SIZE]
        this_round = Round(
            trunks=xp.empty((count, TRUNK_BYTES), np.uint8),
            decks=xp.zeros((count, table.n_columns), np.int32),
            totals=xp.empty((count, *histograms), np.int64),
            n_unsettled=xp.empty(1, np.int32),
            n_trunks=count,
            first_draw=0,
        )
        launch_over("open_trunks", count, table, batch, this_round, np.int32(waiting - count))
        _split(table, batch, this_round, slices_of(sizes))
        del this_round  # The next one needs its room.


def _split(table: KernelTable, batch: Batch, this_round: Round, slices: Slices) -> None:
    n_slices, threads = len(slices.owners), geometry.TRUNKS.threads
    bundle, shared_bytes = geometry.bundle_for(threads, table, table.max_features)
    for first_draw in range(0, table.n_columns, table.max_features):
        state = table, batch, this_round._replace(first_draw=first_draw)
        this_round.totals.fill(0)
        this_round.n_unsettled.fill(0)
        launch(
            "tally_trunks", n_slices, threads, *state, slices, *bundle, shared_bytes=shared_bytes
        )
        launch(
            "choose_trunks",
            this_round.n_trunks,
            threads,
            *state,
            *bundle,
            shared_bytes=shared_bytes,
        )
        if not int(this_round.n_unsettled[0]):
            break
    launch("route_trunks", n_slices, threads, table, batch, this_round, slices)
    if batch.n_points:
        launch("carry_trunks", n_slices, threads, table, batch, this_round, slices)
    launch_over("close_trunks", this_round.n_trunks, table, batch, this_round)
