"""Growing one batch. Unless its trees have trunks, the host waits only for their node count."""

import numpy as np

from gpuvar.engines.cuda import geometry
from gpuvar.engines.cuda.batches import SEARCH_SHARE
from gpuvar.engines.cuda.geometry import LANES, TWIG_THREADS, Tier
from gpuvar.engines.cuda.kernels import launch, launch_over, resident_blocks
from gpuvar.engines.cuda.records import LEAF, SCALE_BYTES, TASK_BYTES, Batch, KernelTable, Slices
from gpuvar.engines.cuda.tables import Prepared, on_device
from gpuvar.engines.cuda.trunks import grow_trunks, slices_of
from gpuvar.engines.device import cupy, free_bytes
from gpuvar.engines.protocol import Paths
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.format import Trees


def grow_batch(prepared: Prepared, subsamples: Subsamples, paths: Paths | None) -> Trees:
    """The trees of these subsamples, on the device."""
    return _pack(_grow(prepared, subsamples, paths), prepared.table.n_outputs)


def _grow(prepared: Prepared, subsamples: Subsamples, paths: Paths | None) -> Batch:
    table, sizes = prepared.table, np.diff(subsamples.offsets)
    trunks = [geometry.TRUNKS] if sizes.max() > geometry.TRUNKS.floor else []
    tiers = geometry.tiers_for(int(sizes.max()))
    batch = _allocate(table, subsamples, [*trunks, *tiers])

    slices, threads = slices_of(sizes), next((tier.threads for tier in trunks + tiers), LANES)
    _plant(prepared, batch, slices, threads, share_levels=bool(trunks))
    if paths is not None:
        batch = _with_riders(batch, paths, slices, threads)
    if trunks:
        grow_trunks(table, batch, int(sizes.max()))
    _grow_branches_and_twigs(table, batch, tiers, first_queue=len(trunks))
    # CuPy reuses freed memory in stream order, so packing can have the room of the ledgers.
    return batch._replace(rows=None, channels=None, tasks=None, riders=None, loads=None)


def _plant(
    prepared: Prepared, batch: Batch, slices: Slices, threads: int, share_levels: bool
) -> None:
    xp, table, n_slices = cupy(), prepared.table, len(slices.owners)
    ranges = xp.empty((n_slices, table.n_channels, 2), np.float64)
    launch("measure", n_slices, threads, table, batch, slices, ranges)
    launch("plant", n_slices, threads, table, batch, slices, ranges)
    totals = None
    if share_levels and table.n_levels:
        totals = xp.zeros((batch.n_trees, table.n_outputs + 1, table.n_levels), np.int64)
        launch("tally_levels", n_slices, threads, table, batch, slices, totals)
    blocks = batch.n_trees * len(prepared.categorical)
    launch("rank_levels", blocks, threads, table, batch, prepared.categorical, totals)


def _with_riders(batch: Batch, paths: Paths, slices: Slices, threads: int) -> Batch:
    xp, (points, fillers) = cupy(), paths
    offsets = np.zeros(batch.n_trees + 1, np.int64) if fillers is None else fillers.offsets
    n_riders = batch.n_trees * len(points) + int(offsets[-1])
    batch = batch._replace(
        points=on_device(points, np.float64),
        riders=xp.empty((2, n_riders), np.int32),
        loads=xp.empty((batch.n_rows // LANES + 1, 2), np.int32),
        n_points=len(points),
        n_riders=n_riders,
        honest=fillers is not None,
    )
    rows = None if fillers is None else on_device(fillers.rows, np.int32)
    launch(
        "seat_riders",
        len(slices.owners),
        threads,
        batch,
        slices,
        rows,
        on_device(offsets, np.int32),
    )
    return batch


def _grow_branches_and_twigs(
    table: KernelTable, batch: Batch, tiers: list[Tier], first_queue: int
) -> None:
    # A deck serves one block of a tier, or one lane of a twig.
    most_decks = max(TWIG_THREADS, int(SEARCH_SHARE * free_bytes()) // (4 * table.n_columns))
    tier_blocks = [
        min(resident_blocks(tier.threads), batch.n_rows // (tier.floor + 1), most_decks)
        for tier in tiers
    ]
    twig_blocks = min(
        resident_blocks(TWIG_THREADS), -(-batch.n_rows // TWIG_THREADS), most_decks // TWIG_THREADS
    )
    n_decks = max([*tier_blocks, twig_blocks * TWIG_THREADS])
    batch = batch._replace(decks=cupy().zeros((n_decks, table.n_columns), np.int32))
    for queue, (tier, blocks) in enumerate(zip(tiers, tier_blocks, strict=True), first_queue):
        bundle, shared_bytes = geometry.bundle_for(tier.threads, table, table.max_features)
        arguments = table, batch, np.int32(queue), *bundle
        launch("grow_branches", blocks, tier.threads, *arguments, shared_bytes=shared_bytes)
    launch(
        "grow_twigs", twig_blocks, TWIG_THREADS, table, batch, np.int32(first_queue + len(tiers))
    )


def _allocate(table: KernelTable, subsamples: Subsamples, tiers: list[Tier]) -> Batch:
    xp = cupy()
    n_trees, n_rows = len(subsamples.keys), len(subsamples.rows)
    queues = np.zeros((len(tiers) + 1, 4), np.int32)
    queues[:-1, 0] = [tier.floor for tier in tiers]
    # The nodes of one queue share no row.
    queue_ends = np.cumsum(n_rows // (queues[:, 0] + 1))
    queues[1:, 1] = queue_ends[:-1]
    rows = xp.empty((2, n_rows), np.int32)
    rows[0] = subsamples.rows
    return Batch(
        offsets=on_device(subsamples.offsets, np.int32),
        keys=on_device(subsamples.keys, np.uint64),
        rows=rows,
        channels=xp.empty((table.n_channels, 2, n_rows), np.int64),
        scales=xp.empty((n_trees, table.n_outputs, SCALE_BYTES), np.uint8),
        ranks=xp.empty((n_trees, table.n_levels), np.uint8),
        queues=on_device(queues, np.int32),
        tasks=xp.empty((int(queue_ends[-1]), TASK_BYTES), np.uint8),
        decks=None,
        split=xp.empty(2 * n_rows, np.int32),
        child=xp.zeros(2 * n_rows, np.int32),
        value=xp.empty(2 * n_rows, np.float64),
        leaf_values=xp.empty((n_rows * (table.n_outputs > 1), table.n_outputs), np.float64),
        points=None,
        riders=None,
        loads=None,
        n_trees=n_trees,
        n_rows=n_rows,
        n_points=0,
        n_riders=0,
        honest=False,
    )


def _pack(batch: Batch, n_outputs: int) -> Trees:
    xp = cupy()
    nodes_so_far = xp.cumsum(batch.child != 0, dtype=np.int32)
    leaves_so_far = xp.cumsum(batch.child == LEAF, dtype=np.int32) if n_outputs > 1 else None
    offsets = xp.zeros(batch.n_trees + 1, np.int64)
    offsets[1:] = nodes_so_far[2 * batch.offsets[1:] - 1]
    n_nodes = int(offsets[-1])
    n_leaves = (n_nodes + batch.n_trees) // 2
    trees = Trees(
        offsets,
        xp.empty(n_nodes, np.int32),
        xp.empty(n_nodes, np.int32),
        xp.empty(n_nodes, np.float64),
        xp.empty((n_leaves * (n_outputs > 1), n_outputs), np.float64),
        batch.ranks,
    )
    launch_over(
        "pack", 2 * batch.n_rows, batch, nodes_so_far, leaves_so_far, np.int32(n_outputs), trees
    )
    return trees
