"""What is held on the device during a call and after it, when CuPy allocates through RMM."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpuvar.engines import device
from gpuvar.engines.streams import rapids_stream
from gpuvar.execution.threads import Threads
from tests.support import fake_rmm, host_cuda
from tests.support.fake_cupy import cupy, installed

MIB = 2**20
ROOT = Path(__file__).parents[2]


@pytest.fixture
def gpu():
    with installed() as gpu, fake_rmm.installed():
        gpu.free_bytes = 16 * MIB
        yield gpu


def mebibytes(count):
    return cupy.empty(count * MIB, np.uint8)


@pytest.mark.rapids
@host_cuda.needs_compiler
@pytest.mark.parametrize("allocator", ["cupy", "rmm"])
def test_models_leave_nothing_held_on_the_real_pool_and_pointers(allocator):
    command = [sys.executable, "-m", "tests.support.real_pool", allocator]
    held = json.loads(subprocess.check_output(command, cwd=ROOT))
    assert min(held["fitted"]) > 0
    assert held["predicted"] == held["fitted"]
    assert held["dropped"] == [0, 0, 0]


def test_an_array_that_outlives_its_call_holds_only_its_own_memory_until_it_goes(gpu):
    with Threads(1, cupy):
        mebibytes(4)
        kept = mebibytes(1)
    assert gpu.free_bytes == 15 * MIB
    del kept
    assert gpu.free_bytes == 16 * MIB


def test_a_block_is_reused_only_when_idle_and_on_its_own_stream(gpu):
    with Threads(1, cupy):
        view = mebibytes(1)[5:]
        mebibytes(1)
        assert gpu.driver_allocations == 2
        del view
        both = mebibytes(1), cupy.empty(MIB - 1000, np.uint8)
        assert gpu.driver_allocations == 2
        del both
        with cupy.cuda.Stream(non_blocking=True):
            mebibytes(1)
        assert gpu.driver_allocations == 3


def test_threads_do_not_share_blocks_of_their_own_default_streams(gpu):
    def work(_):
        with rapids_stream(cupy):
            mebibytes(1)

    with Threads(1, cupy) as threads:
        work(0)
        list(threads.map(work, range(3)))
    assert gpu.driver_allocations == 2


def test_a_nested_call_leaves_the_outer_one_its_blocks(gpu):
    with Threads(1, cupy):
        for _ in range(3):
            with Threads(1, cupy):
                mebibytes(1)
    assert gpu.driver_allocations == 1


def test_idle_blocks_make_way_for_rapids_own_allocations(gpu):
    with Threads(1, cupy):
        mebibytes(12)
        with rapids_stream(cupy):
            assert gpu.free_bytes == 16 * MIB


@pytest.mark.parametrize("unpooled", [False, True])
def test_running_out_is_a_memory_error_once_garbage_has_been_collected(gpu, unpooled):
    if unpooled:
        cupy.cuda.set_allocator(None)
    with Threads(1, cupy):
        cycle = [mebibytes(10)]
        cycle.append(cycle)
        with pytest.raises(MemoryError):
            mebibytes(12)
        del cycle
        assert mebibytes(12).nbytes == 12 * MIB


def test_what_cupys_pool_held_before_rapids_was_imported_is_given_back():
    with installed() as gpu:
        gpu.free_bytes = 16 * MIB
        mebibytes(12)
        with fake_rmm.installed():
            assert device.free_bytes() == 16 * MIB


def test_managed_memory_is_not_tried_and_does_not_look_full():
    pool = fake_rmm.PoolMemoryResource(fake_rmm.ManagedMemoryResource(), 8 * MIB)
    with installed() as gpu, fake_rmm.installed(fake_rmm.StatisticsResourceAdaptor(pool)):
        theirs, gpu.free_bytes = mebibytes(8), 0
        assert device.free_bytes() == gpu.total_bytes // 2
        assert pool.pool_size() == theirs.nbytes


@pytest.mark.rapids
def test_real_cupy_arrays_keep_their_blocks_for_as_long_as_any_view():
    script = """
import weakref
from gpuvar.engines.recycler import Recycler
from tests.support.real_pool import cupy_that_sees_a_device
cupy, owners = cupy_that_sees_a_device(), weakref.WeakSet()
class Owner: ...
def allocate(size):
    owners.add(owner := Owner())
    return cupy.cuda.MemoryPointer(cupy.cuda.UnownedMemory(id(owner) << 9, size, owner, 0), 0)
recycler = Recycler(allocate, cupy.cuda, lambda: None)
with cupy.cuda.using_allocator(recycler.malloc):
    view = cupy.empty((30, 30))[3:].T
    first, second = (cupy.empty(900).data.ptr for _ in range(2))
    print(first == second != view.base.data.ptr, len(owners))
recycler.close()
print(len(owners))
del view
print(len(owners))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert output.split() == ["True", "2", "1", "0"]
