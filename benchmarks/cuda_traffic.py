"""Bytes and passes that the CUDA kernels spend on a tree, here and at an earlier commit.

    python -m benchmarks.cuda_traffic

These are counts, not timings: the shipped source runs on host threads, with every load and store
watched. It needs g++ and the test extra, and takes about 25 minutes. Each table grows one tree on
half of its rows. Unless it is grown in full, nodes of up to 2,048 rows are leaves.
"""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.release import ROOT, Version
from gpuvar.engines.cuda import grow, trunks
from gpuvar.engines.cuda.geometry import Tier
from gpuvar.engines.cuda.records import TASK_SIZE, Batch, KernelTable, Round, Slices
from gpuvar.sampling.design import Subsamples
from tests.support.fake_cupy import buffer

BEFORE = "a06eacf"
"""Histograms had 30 KiB of shared memory on every device, and were never subtracted."""
USUAL = {"n": 200_000, "columns": ("normal",) * 20, "min_samples_split": 2049}
TABLES: dict[str, dict[str, Any]] = {
    "200,000 x 100": {"columns": ("normal",) * 100},
    "200,000 x 100, ten drawn": {"columns": ("normal",) * 100, "max_features": 10},
    "200,000 x 8": {"columns": ("normal",) * 8},
    "200,000 x 20, weighted, all drawn": {"weighted": True, "max_features": 20},
    "200,000 x 12, mixed, three classes": {
        "columns": ("normal", "category", "ties") * 4,
        "response": "classes",
        "missing": 0.1,
    },
    "20,000 x 20, grown in full": {"n": 20_000, "min_samples_split": 2},
    "1,000,000 x 20": {"n": 1_000_000},
}


def without_subtraction() -> AbstractContextManager[Any]:
    return mock.patch.object(trunks, "KEPT_SHARE", 0)


def in_table_order() -> AbstractContextManager[Any]:
    """What sorted roots and a stable partition would give if they were free: the host sorts.

    Only trunks need it, since the order within one block does not change its count.
    """
    allocate, split = grow._allocate, trunks._split

    def sorted_root(table: KernelTable, subsamples: Subsamples, tiers: list[Tier]) -> Batch:
        buffer(subsamples.rows).sort()
        return allocate(table, subsamples, tiers)

    def sorted_trunks(table: KernelTable, batch: Batch, this_round: Round, slices: Slices) -> None:
        rows, channels = buffer(batch.rows), buffer(batch.channels)
        tasks = buffer(this_round.trunks).view(np.int32)
        for depth, start, size in tasks[:, TASK_SIZE - 2 : TASK_SIZE + 1]:
            stretch = np.s_[..., depth % 2, start : start + size]
            order = rows[stretch].argsort()
            rows[stretch], channels[stretch] = rows[stretch][order], channels[stretch][:, order]
        split(table, batch, this_round, slices)

    patches = ExitStack()
    patches.enter_context(mock.patch.object(grow, "_allocate", sorted_root))
    patches.enter_context(mock.patch.object(trunks, "_split", sorted_trunks))
    return patches


VARIANTS = {
    "T4, no subtraction": ("T4", without_subtraction),
    "T4": ("T4", nullcontext),
    "A100": ("A100", nullcontext),
    "A100, table order": ("A100", in_table_order),
}


def count(problem: dict[str, Any], device: dict[str, str], checkout: str) -> str:
    """One line's cells. An earlier commit has its own test doubles, and borrows the counter."""
    import tests.support

    tests.support.__path__ = [*tests.support.__path__, f"{checkout}/tests/support"]
    from tests.support.host_cuda_cases import make_case
    from tests.support.host_cuda_traffic import traffic_of

    k = problem["n"] // 2
    found = traffic_of(make_case(**problem, k=k, group_size=1), **device)
    read, written = found.read.total() / k, found.written.total() / k
    return f"{read:,.0f} | {written:,.0f} | {found.passes(k):.1f} | {found.launches.total()}"


def main() -> None:
    print("| table | variant | bytes read a row | bytes written a row | passes | launches |")
    print("|---|---|---|---|---|---|")
    with Version(BEFORE) as before:
        for table, changes in TABLES.items():
            problem = USUAL | changes
            print(f"| {table} | {BEFORE} | {before(count, problem, {}, str(ROOT))} |")
            for name, (model, change) in VARIANTS.items():
                with change():
                    cells = count(problem, {"model": model}, str(ROOT))
                print(f"| {table} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
