"""Pooled device memory, and how much of it is left, whichever allocator CuPy has been given.

Importing cuDF or cuML hands CuPy's allocations to RMM. By default RMM has no pool, so every free
waits for the device; and where it has one, the driver counts the pool's free space as used.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import Array, move
from gpuvar.engines.recycler import Recycler

TRIED_SHARES = (7 / 8, 3 / 4, 1 / 2, 3 / 8, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
MANAGED_SHARE = 1 / 2
"""Of the device, which a call may count on under managed memory: other pages make way for it."""

_thread = threading.local()


class Pool:
    """One call's memory: the current allocator if it is a CuPy pool, or a `Recycler` over it."""

    def __init__(self, cupy: ModuleType) -> None:
        self._cupy, self._cuda = cupy, cupy.cuda
        allocator = self._cuda.get_allocator()
        self._pool: Any = getattr(allocator, "__self__", None)
        if not isinstance(self._pool, self._cuda.MemoryPool):
            # It may have served until RAPIDS was imported, and nothing draws on it now.
            cupy.get_default_memory_pool().free_all_blocks()
            self._pool = Recycler(allocator, self._cuda, self.leave_room)
        self._rmm_room = _room_in_rmm(allocator, *self._cuda.runtime.memGetInfo())
        self._constants: dict[tuple[Any, ...], Array] = {}

    def free_bytes(self) -> int:
        held, limit = self._pool.total_bytes(), self._pool.get_limit()
        obtainable = self._outside()
        if limit:
            obtainable = min(obtainable, max(0, limit - held))
        return int(obtainable + self._pool.free_bytes())

    def leave_room(self) -> None:
        """Other libraries cannot use idle blocks, so those go once they are most of the room."""
        if (idle := self._pool.free_bytes()) and idle > self._outside():
            self._pool.free_all_blocks()

    def constant(self, array: np.ndarray) -> Array:
        """A small array that is only read. Equal ones are uploaded once in a call."""
        key = array.dtype, array.shape, array.tobytes()
        if (found := self._constants.get(key)) is None:
            found = self._constants[key] = move(array, self._cupy)
        return found

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """This thread allocates from it."""
        outer, _thread.pool = getattr(_thread, "pool", None), self
        try:
            with self._cuda.using_allocator(self._pool.malloc):
                yield
        finally:
            _thread.pool = outer

    def close(self) -> None:
        self._constants.clear()
        if isinstance(self._pool, Recycler):
            self._pool.close()

    def _outside(self) -> int:
        held = self._pool.total_bytes()
        return int(max(self._cuda.runtime.memGetInfo()[0], self._rmm_room - held))


def current_pool(cupy: ModuleType) -> Pool:
    return getattr(_thread, "pool", None) or Pool(cupy)


@contextmanager
def pooled(cupy: ModuleType) -> Iterator[Pool]:
    outermost, pool = getattr(_thread, "pool", None) is None, current_pool(cupy)
    try:
        with pool.in_use():
            yield pool
    finally:
        if outermost:
            pool.close()


def device_memory(xp: ModuleType) -> AbstractContextManager[Any]:
    return nullcontext() if xp is np else pooled(xp)


def _room_in_rmm(allocator: Callable[[int], Any], driver_free: int, total: int) -> int:
    """About the largest free block in RMM's pool, if the driver has less than that; else 0.

    RMM does not report it, so sizes are tried. None is one that the driver could supply, so trying
    does not grow the pool. A trial would starve other threads, so it is made before they start.
    """
    if allocator is not getattr(sys.modules.get("rmm.allocators.cupy"), "rmm_cupy_allocator", None):
        return 0
    rmm = sys.modules["rmm"]
    chain = [rmm.mr.get_current_device_resource()]
    while (upstream := getattr(chain[-1], "upstream_mr", None)) is not None:
        chain.append(upstream)
    if isinstance(chain[-1], rmm.mr.ManagedMemoryResource):
        # As under cudf.pandas and cuml.accel. Any trial would succeed, by growing the pool.
        return int(MANAGED_SHARE * total)
    # Past the adaptors, one of which would spill cuDF's columns to make room.
    pools = rmm.mr.PoolMemoryResource, rmm.mr.ArenaMemoryResource, rmm.mr.CudaAsyncMemoryResource
    if (resource := next((each for each in chain if isinstance(each, pools)), None)) is None:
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
