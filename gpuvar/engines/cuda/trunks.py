"""Splitting the nodes that are too large for one thread block each."""

import math

import numpy as np

from gpuvar.arrays import Array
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

KEPT_SHARE = 0.5
"""Of the memory that a batch leaves free, the most for the histograms kept for subtraction."""


def slices_of(sizes: np.ndarray) -> Slices:
    counts = -(-sizes // geometry.SLICE_ROWS)
    owners = np.repeat(np.arange(len(sizes)), counts)
    return Slices(on_device(owners, np.int32), on_device(np.append(0, counts.cumsum()), np.int32))


def grow_trunks(table: KernelTable, batch: Batch, largest_tree: int) -> None:
    """Empty the first queue. The host waits three times a round, which is about a level."""
    xp, histogram = cupy(), (table.n_channels + 1, MOST_BINS)
    kept = _kept_histograms(table, batch, largest_tree, histogram)
    histograms = table.max_features if kept is None else table.n_columns, *histogram
    trunk_bytes = 8 * math.prod(histograms) + 4 * table.n_columns
    most = max(1, int(SEARCH_SHARE * free_bytes()) // trunk_bytes)
    while waiting := int(batch.queues[0, QUEUED]):
        count = min(waiting, most)
        sizes = batch.tasks[waiting - count : waiting].get().view(np.int32)[:, TASK_SIZE]
        this_round = Round(
            trunks=xp.empty((count, TRUNK_BYTES), np.uint8),
            decks=xp.zeros((count, table.n_columns), np.int32),
            totals=xp.empty((count, *histograms), np.int64),
            kept=kept,
            n_unsettled=xp.empty(1, np.int32),
            n_trunks=count,
            first_draw=0,
        )
        launch_over("open_trunks", count, table, batch, this_round, np.int32(waiting - count))
        _split(table, batch, this_round, slices_of(sizes))
        del this_round  # The next one needs its room.


def _kept_histograms(
    table: KernelTable, batch: Batch, largest_tree: int, histogram: tuple[int, int]
) -> Array | None:
    """Room for subtraction, where it pays and fits."""
    floor = geometry.TRUNKS.floor
    # A smaller child has about a third of the rows, and needs every column to be subtracted.
    pays = 3 * table.max_features > table.n_columns and largest_tree > 2 * floor
    shape = batch.n_rows // floor, table.n_columns, *histogram
    fits = 8 * math.prod(shape) <= KEPT_SHARE * free_bytes()
    return cupy().zeros(shape, np.int64) if pays and fits else None


def _split(table: KernelTable, batch: Batch, this_round: Round, slices: Slices) -> None:
    n_slices, threads = len(slices.owners), geometry.TRUNKS.threads
    n_tallied = this_round.totals.shape[1]
    tallied, tally_bytes = geometry.bundle_for(threads, table, n_tallied, scans=False)
    scanned, scan_bytes = geometry.bundle_for(threads, table, table.max_features)

    def tally(kernel: str, *state: object) -> None:
        launch(kernel, n_slices, threads, *state, slices, *tallied, shared_bytes=tally_bytes)

    for first_draw in range(0, table.n_columns, table.max_features):
        state = table, batch, this_round._replace(first_draw=first_draw)
        this_round.totals.fill(0)
        this_round.n_unsettled.fill(0)
        tally("tally_trunks", *state)
        launch(
            "choose_trunks", this_round.n_trunks, threads, *state, *scanned, shared_bytes=scan_bytes
        )
        if not int(this_round.n_unsettled[0]):
            break
    launch("route_trunks", n_slices, threads, *state, slices)
    if batch.n_points:
        launch("carry_trunks", n_slices, threads, *state, slices)
    if this_round.kept is not None:
        tally("tally_smaller_children", *state)
        launch_over("subtract_histograms", this_round.totals.size, *state)
    launch_over("close_trunks", this_round.n_trunks, *state)
