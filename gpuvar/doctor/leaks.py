"""Checks that a dropped model gives back all of its device memory."""

import gc
from typing import Any

from gpuvar.doctor import jobs
from gpuvar.doctor.report import WrongResultError
from gpuvar.engines import device

OPTIONS: tuple[dict[str, Any], ...] = ({}, {"honest": True}, {"store_trees": False})
"""Each keeps other arrays between calls."""


def in_cupy_pool() -> None:
    cupy = device.cupy()
    pool = cupy.get_default_memory_pool()
    with cupy.cuda.using_allocator(pool.malloc):  # RAPIDS may have been imported already.
        _use_and_drop_models()  # What is allocated once for the process is no leak.
        before = pool.used_bytes()
        _use_and_drop_models()
        _require_none(pool.used_bytes() - before)


def in_rmm() -> None:
    """Importing cuDF has made RMM the allocator."""
    from rmm.statistics import get_statistics, statistics

    _use_and_drop_models()
    with statistics():
        _use_and_drop_models()
        counts = get_statistics()
    if not counts.total_bytes:
        raise RuntimeError("CuPy did not allocate through RMM, so nothing was measured.")
    _require_none(counts.current_bytes)


def _use_and_drop_models() -> None:
    for options in OPTIONS:
        _use_model(options)
    gc.collect()


def _use_model(options: dict[str, Any]) -> None:
    X, y, points = jobs.placed("cuda", *jobs.table())
    jobs.forest("cuda", **options).fit(X, y).predict_interval(points)


def _require_none(held: int) -> None:
    if held > 0:
        raise WrongResultError(f"{held:,} bytes are held after {len(OPTIONS)} models were dropped")
