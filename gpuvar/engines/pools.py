"""Pooled device memory, and how much of it is left, whichever allocator CuPy has been given.

Importing cuDF or cuML hands CuPy's allocations to RMM. By default RMM has no pool, so every free
waits for the device; and where it has one, the driver counts the pool's free space as used.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

CUDA_OUT_OF_MEMORY = 2
TRIED_SHARES = (7 / 8, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)

_thread = threading.local()


class Pool:
    """The current allocator if it is a CuPy pool; otherwise a new pool that draws on it."""

    def __init__(self, cupy: ModuleType) -> None:
        self._cuda = cupy.cuda
        allocator = self._cuda.get_allocator()
        owner: Any = getattr(allocator, "__self__", None)
        self._is_ours = not isinstance(owner, self._cuda.MemoryPool)
        if self._is_ours:
            owner = self._cuda.MemoryPool(partial(_allocate, allocator, self._cuda))
        self._pool = owner
        self._rmm_room = _room_in_rmm(allocator, *self._cuda.runtime.memGetInfo())

    def free_bytes(self) -> int:
        held, limit = self._pool.total_bytes(), self._pool.get_limit()
        obtainable = max(self._cuda.runtime.memGetInfo()[0], self._rmm_room - held)
        if limit:
            obtainable = min(obtainable, max(0, limit - held))
        return int(obtainable + self._pool.free_bytes())

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """This thread allocates from it."""
        outer, _thread.pool = getattr(_thread, "pool", None), self
        try:
            with self._cuda.using_allocator(self._pool.malloc):
                yield
        finally:
            _thread.pool = outer

    def release(self) -> None:
        """Give back what other libraries could not otherwise reach."""
        if self._is_ours:
            self._pool.free_all_blocks()


def current_pool(cupy: ModuleType) -> Pool:
    return getattr(_thread, "pool", None) or Pool(cupy)


@contextmanager
def pooled(cupy: ModuleType) -> Iterator[Pool]:
    pool = current_pool(cupy)
    try:
        with pool.in_use():
            yield pool
    finally:
        pool.release()


def _allocate(allocator: Callable[[int], Any], cuda: Any, size: int) -> Any:
    try:
        return allocator(size)
    except MemoryError as error:
        # Only on this error does a CuPy pool give back its idle blocks and try again.
        raise cuda.runtime.CUDARuntimeError(CUDA_OUT_OF_MEMORY) from error


def _room_in_rmm(allocator: Callable[[int], Any], driver_free: int, total: int) -> int:
    """About the largest free block in RMM's pool, if the driver has less than that; else 0.

    RMM does not report it, so sizes are tried. None is one that the driver could supply, so trying
    does not grow the pool. A trial would starve other threads, so it is made before they start.
    """
    if allocator is not getattr(sys.modules.get("rmm.allocators.cupy"), "rmm_cupy_allocator", None):
        return 0
    rmm = sys.modules["rmm"]
    pools = rmm.mr.PoolMemoryResource, rmm.mr.ArenaMemoryResource, rmm.mr.CudaAsyncMemoryResource
    resource = rmm.mr.get_current_device_resource()
    # Past the adaptors, one of which would spill cuDF's columns to make room.
    while not isinstance(resource, pools):
        if (resource := getattr(resource, "upstream_mr", None)) is None:
            return 0
    most = total - driver_free
    if isinstance(resource, rmm.mr.PoolMemoryResource):
        most = min(most, resource.pool_size())
    level = rmm.get_logging_level()
    rmm.set_logging_level(rmm.level_enum.off)  # It would print each refusal.
    try:
        sizes = (int(share * most) for share in TRIED_SHARES if share * most > driver_free)
        return next(filter(partial(_can_allocate, rmm, resource), sizes), 0)
    finally:
        rmm.set_logging_level(level)


def _can_allocate(rmm: ModuleType, resource: Any, size: int) -> bool:
    try:
        rmm.DeviceBuffer(size=size, mr=resource)
    except MemoryError:
        return False
    return True
