"""A test double for RMM, on the CuPy test double's memory.

with fake_cupy.installed() as gpu, fake_rmm.installed(PoolMemoryResource(...)):
    ...   # CuPy allocates as it does after `import cudf`
"""

import sys
from collections import Counter
from contextlib import contextmanager
from enum import Enum
from types import SimpleNamespace
from unittest import mock

from tests.support.fake_cupy import cupy
from tests.support.fake_cupy_runtime import (
    GPU,
    CUDARuntimeError,
    Lease,
    MemoryPointer,
    UnownedMemory,
    driver_malloc,
    set_allocator,
)

level_enum = Enum("level_enum", "info off")
STATE = SimpleNamespace(resource=None, level=level_enum.info)


class CudaMemoryResource:
    def _take(self, size):
        try:
            return driver_malloc(size)
        except CUDARuntimeError:
            raise MemoryError("std::bad_alloc: out_of_memory") from None


class ManagedMemoryResource:
    """It never refuses, and takes nothing from the driver until the memory is used."""

    def _take(self, size):
        return Lease(Counter(), size)


class StatisticsResourceAdaptor:
    def __init__(self, upstream_mr):
        self.upstream_mr, self._used, self._total = upstream_mr, Counter(), 0

    @property
    def allocation_counts(self):
        return SimpleNamespace(current_bytes=self._used.total(), total_bytes=self._total)

    def _take(self, size):
        taken = self.upstream_mr._take(size), Lease(self._used, size)
        self._total += size
        return taken


class PoolMemoryResource:
    """Grows when it must, never shrinks, and does not say how much of it is in use."""

    def __init__(self, upstream_mr, initial_pool_size):
        self.upstream_mr = upstream_mr
        self._blocks, self._used = [upstream_mr._take(initial_pool_size)], Counter()

    def pool_size(self):
        return sum(block.size for block in self._blocks)

    def _take(self, size):
        if self._used.total() + size > self.pool_size():
            try:
                self._blocks.append(self.upstream_mr._take(size))
            except MemoryError:
                if STATE.level is not level_enum.off:
                    print("[RMM] [error] maximum pool size exceeded", file=sys.stderr)
                raise
        return Lease(self._used, size)


class DeviceBuffer:
    def __init__(self, *, size, mr=None):
        self.size, self._lease = size, (mr or STATE.resource)._take(size)


def rmm_cupy_allocator(nbytes):
    buffer = DeviceBuffer(size=nbytes)
    return MemoryPointer(UnownedMemory(id(buffer), nbytes, buffer), 0)


def statistics():
    return mock.patch.object(STATE, "resource", StatisticsResourceAdaptor(STATE.resource))


def get_statistics():
    return getattr(STATE.resource, "allocation_counts", None)


rmm = SimpleNamespace(
    DeviceBuffer=DeviceBuffer,
    allocators=SimpleNamespace(cupy=SimpleNamespace(rmm_cupy_allocator=rmm_cupy_allocator)),
    get_logging_level=lambda: STATE.level,
    level_enum=level_enum,
    mr=SimpleNamespace(
        ArenaMemoryResource=type("ArenaMemoryResource", (), {}),
        CudaAsyncMemoryResource=type("CudaAsyncMemoryResource", (), {}),
        CudaMemoryResource=CudaMemoryResource,
        ManagedMemoryResource=ManagedMemoryResource,
        PoolMemoryResource=PoolMemoryResource,
        StatisticsResourceAdaptor=StatisticsResourceAdaptor,
        get_current_device_resource=lambda: STATE.resource,
    ),
    set_logging_level=lambda level: setattr(STATE, "level", level),
    statistics=SimpleNamespace(get_statistics=get_statistics, statistics=statistics),
)


@contextmanager
def installed(resource=None):
    """By default, RMM asks the driver for every allocation."""
    modules = {
        "rmm": rmm,
        "rmm.allocators.cupy": rmm.allocators.cupy,
        "rmm.statistics": rmm.statistics,
    }
    pointers = {"MemoryPointer": MemoryPointer, "UnownedMemory": UnownedMemory}
    before = {name: sys.modules.get(name) for name in modules}
    sys.modules.update(modules)
    try:
        with (
            mock.patch.object(STATE, "resource", resource or CudaMemoryResource()),
            mock.patch.object(GPU, "allocator"),
            mock.patch.dict(vars(cupy.cuda), pointers),
        ):
            set_allocator(rmm_cupy_allocator)
            yield
    finally:
        for name, module in before.items():
            sys.modules.pop(name)
            sys.modules.update({name: module} if module else {})
