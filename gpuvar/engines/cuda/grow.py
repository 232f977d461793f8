"""Growing one batch. The host queues every launch at once, and waits only for the result."""

import numpy as np

from gpuvar.engines.cuda import geometry
from gpuvar.engines.cuda.batches import DECK_SHARE
from gpuvar.engines.cuda.geometry import LANES, TWIG_THREADS, Tier
from gpuvar.engines.cuda.kernels import launch, launch_over, resident_blocks
from gpuvar.engines.cuda.records import LEAF, SCALE_BYTES, TASK_BYTES, Batch, KernelTable
from gpuvar.engines.cuda.tables import Prepared, on_device
from gpuvar.engines.device import cupy, free_bytes
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.format import Trees


def grow_batch(prepared: Prepared, subsamples: Subsamples) -> Trees:
    """The trees of these subsamples, as host arrays."""
    return _pack(_grow(prepared, subsamples), prepared.table.n_outputs)


def _grow(prepared: Prepared, subsamples: Subsamples) -> Batch:
    table, categorical = prepared.table, prepared.categorical
    n_rows = len(subsamples.rows)
    tiers = geometry.tiers_for(int(np.diff(subsamples.offsets).max()))
    # A deck serves one block of a tier, or one lane of a twig.
    most_decks = max(TWIG_THREADS, int(DECK_SHARE * free_bytes()) // (4 * table.n_columns))
    tier_blocks = [
        min(resident_blocks(tier.threads), n_rows // (tier.floor + 1), most_decks) for tier in tiers
    ]
    twig_blocks = min(
        resident_blocks(TWIG_THREADS), -(-n_rows // TWIG_THREADS), most_decks // TWIG_THREADS
    )
    batch = _allocate(table, subsamples, tiers, max([*tier_blocks, twig_blocks * TWIG_THREADS]))

    threads = tiers[0].threads if tiers else LANES
    launch("plant", batch.n_trees, threads, table, batch)
    launch("rank_levels", batch.n_trees * len(categorical), threads, table, batch, categorical)
    words = geometry.histogram_words(table.n_outputs, table.weights is not None)
    for number, (tier, blocks) in enumerate(zip(tiers, tier_blocks, strict=True)):
        width = geometry.bundle_width(tier, table.max_features, words)
        arguments = table, batch, *map(np.int32, (number, width, words))
        launch("grow_branches", blocks, tier.threads, *arguments, shared_bytes=4 * width * words)
    launch("grow_twigs", twig_blocks, TWIG_THREADS, table, batch, np.int32(len(tiers)))
    # CuPy reuses freed memory in stream order, so packing can have the room of the ledger.
    return batch._replace(rows=None, channels=None, tasks=None, decks=None)


def _allocate(table: KernelTable, subsamples: Subsamples, tiers: list[Tier], n_decks: int) -> Batch:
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
        decks=xp.zeros((n_decks, table.n_columns), np.int32),
        split=xp.empty(2 * n_rows, np.int32),
        child=xp.zeros(2 * n_rows, np.int32),
        value=xp.empty(2 * n_rows, np.float64),
        leaf_values=xp.empty((n_rows * (table.n_outputs > 1), table.n_outputs), np.float64),
        n_trees=n_trees,
        n_rows=n_rows,
    )


def _pack(batch: Batch, n_outputs: int) -> Trees:
    xp = cupy()
    nodes_so_far = xp.cumsum(batch.child != 0, dtype=np.int32)
    leaves_so_far = xp.cumsum(batch.child == LEAF, dtype=np.int32) if n_outputs > 1 else None
    offsets = xp.zeros(batch.n_trees + 1, np.int64)
    offsets[1:] = nodes_so_far[2 * batch.offsets[1:] - 1]
    host_offsets = offsets.get()
    n_nodes = int(host_offsets[-1])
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
    return Trees(host_offsets, *(array.get() for array in trees[1:]))
