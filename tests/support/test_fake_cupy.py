import inspect
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpuvar.sampling.design import Design, Units
from tests.support import fake_cupy, fake_rmm
from tests.support.fake_cupy import buffer, cupy, installed
from tests.support.fake_cupy_runtime import DeviceFault

REFUSED = {
    "device + host": lambda xp, a: a + np.ones(3),
    "host + device": lambda xp, a: np.ones(3) + a,
    "host += device": lambda xp, a: np.ones(3).__iadd__(a),
    "device + list": lambda xp, a: a + [1, 2, 3],  # noqa: RUF005
    "conversion": lambda xp, a: np.asarray(a),
    "host[device]": lambda xp, a: np.ones(3)[a.astype(int)],
    "device[:] = host": lambda xp, a: a.__setitem__(slice(None), np.ones(3)),
    "ufunc of host": lambda xp, a: xp.sqrt(np.ones(3)),
    "where with host": lambda xp, a: xp.where(a > 0, a, np.ones(3)),
    "joining host": lambda xp, a: xp.concatenate([a, np.ones(3)]),
    "joining a list": lambda xp, a: xp.concatenate([[0], a]),
    "NumPy-only argument": lambda xp, a: a.sum(where=a > 0),
    "scalar as a count": lambda xp, a: range(a.astype(int).sum()),
    "text": lambda xp, a: xp.asarray(np.array(["a"])),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refuses_implicit_mixing(case):
    with installed(), pytest.raises((TypeError, ValueError, IndexError)):
        REFUSED[case](cupy, cupy.ones(3))


@pytest.mark.gpu
@pytest.mark.parametrize("case", REFUSED)
def test_cupy_refuses_the_same(case):
    import cupy

    with pytest.raises((TypeError, ValueError, IndexError)):
        REFUSED[case](cupy, cupy.ones(3))


def test_scalars_stay_on_the_device_until_they_are_read():
    with installed() as gpu:
        a = cupy.asarray(np.arange(4.0))
        scalars = [a.sum(), a[1], cupy.count_nonzero(a), np.float64(2) * a.max()]
        assert all(isinstance(each, cupy.ndarray) and each.ndim == 0 for each in scalars)
        assert buffer(a).sum() == 6
        assert (gpu.bytes_to_device, gpu.bytes_to_host) == (32, 0)
        assert [float(each) for each in scalars] == [6, 1, 3, 6]
        a.get()
        assert gpu.bytes_to_host == 64


def on_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_memory_belongs_to_a_device_and_the_current_device_to_a_thread():
    with installed() as gpu:
        gpu.device_count = 2
        with cupy.cuda.Device(1):
            a = cupy.ones(3)
            assert on_another_thread(cupy.cuda.runtime.getDevice) == 0
        for use in (a.sum, lambda: a[1:].data, lambda: a.fill(0)):
            with pytest.raises(DeviceFault, match="device 1 was used on device 0"):
                use()
        assert (cupy.asarray(a).device.id, a.get().sum()) == (0, 3)


@pytest.mark.parametrize("kind", [{"non_blocking": True}, {"ptds": True}])
def test_another_stream_must_wait_for_a_write(kind):
    with installed() as gpu:
        gpu.per_thread_default_stream = "ptds" in kind
        with cupy.cuda.Stream(**kind) as stream:
            a = cupy.ones(3)
            for total in (3, 5):
                with pytest.raises(DeviceFault, match="another stream"):
                    on_another_thread(a.sum)
                stream.synchronize()
                assert on_another_thread(lambda: float(a.sum())) == total
                a[1:] += 1


def test_the_legacy_stream_waits_for_blocking_ones():
    with installed():
        with cupy.cuda.Stream():
            a = cupy.ones(3)
        assert float(a.sum()) == 3


def test_only_a_pool_spares_the_driver():
    with installed() as gpu:
        gpu.free_bytes = 1000
        for _ in range(5):
            cupy.zeros(100)
        assert (gpu.driver_allocations, gpu.free_bytes) == (1, 200)
        with pytest.raises(MemoryError):
            cupy.zeros(126)
        with fake_rmm.installed():
            for _ in range(5):
                cupy.zeros(100)
        assert (gpu.driver_allocations, gpu.free_bytes) == (6, 1000)


def test_installing_is_undone():
    before = [sys.modules.get(name) for name in ("cupy", "cupyx")]
    with installed(RawKernel=dict):
        assert sys.modules["cupy"].RawKernel is dict
    assert [sys.modules.get(name) for name in ("cupy", "cupyx")] == before
    assert not hasattr(cupy, "RawKernel")


@pytest.mark.parametrize("with_replacement", [False, True])
def test_index_tensors_are_the_same_integers(with_replacement):
    units = Units.of(90, None, np.arange(90) % 37)
    design = Design(37, 9, 4, 5, seed=3, with_replacement=with_replacement, held_out=(2,))
    with installed():
        rows = design.subsamples(range(1, 4), units, cupy).rows.get()
    assert_array_equal(rows, design.subsamples(range(1, 4), units).rows, strict=True)


def real_parameters(function):
    if type(function).__name__ == "ufunc":
        return [*(["x"] if function.nin == 1 else ["x1", "x2"]), "out"]
    if not inspect.isfunction(function) and (found := re.match(r"\S+\((.*)\)", function.__doc__)):
        parts = (part.split("=")[0].split()[-1] for part in found[1].split(",") if part)
        return [part.strip("\\*") for part in parts if part.strip("\\*/")]
    return list(inspect.signature(function).parameters)


def lacking(fake, real, path):
    for name, member in vars(fake).items():
        is_special = name.endswith("__") and callable(member) and name != "__getattr__"
        if name.startswith("_") and not is_special:
            continue
        if not hasattr(real, name):
            yield f"{path}.{name}"
        elif isinstance(member, SimpleNamespace | fake_cupy.Library) or member in (
            fake_cupy.ndarray,
            fake_cupy.Device,
            fake_cupy.MemoryPool,
            fake_cupy.Stream,
            fake_rmm.PoolMemoryResource,
        ):
            yield from lacking(member, getattr(real, name), f"{path}.{name}")
        elif hasattr(member, "parameters") and "..." not in member.parameters:
            positional, _, named = (part.split() for part in member.parameters.partition("*"))
            offered = real_parameters(getattr(real, name))
            if offered[: len(positional)] != positional or not set(named) <= set(offered):
                yield f"{path}.{name}({member.parameters}) against {offered}"


@pytest.mark.rapids
def test_offers_only_what_the_real_wheel_has():
    import cupy as real
    import cupyx.scipy.special

    assert list(lacking(cupy, real, "cupy")) == []
    assert list(lacking(fake_cupy.MODULES["cupyx"], cupyx, "cupyx")) == []
    assert list(lacking(SimpleNamespace(nanquantile=len), real, "cupy")) == ["cupy.nanquantile"]


@pytest.mark.rapids
def test_the_facts_about_allocators_and_streams_are_those_of_the_real_wheels():
    import cudf  # noqa: F401
    import cupy as real
    import rmm

    assert list(lacking(fake_rmm.rmm, rmm, "rmm")) == []
    assert {"info", "off"} <= set(rmm.level_enum.__members__)
    assert hasattr(rmm.mr.StatisticsResourceAdaptor, "upstream_mr")
    assert all(f"{name} :" in rmm.DeviceBuffer.__doc__ for name in ("size", "mr"))
    assert real.cuda.get_allocator() is rmm.allocators.cupy.rmm_cupy_allocator
    pool = real.cuda.MemoryPool(real.cuda.get_allocator())
    with real.cuda.using_allocator(pool.malloc):
        assert real.cuda.get_allocator().__self__ is pool
    for name in ("null", "ptds"):
        assert getattr(real.cuda.Stream, name).ptr == getattr(cupy.cuda.Stream, name).ptr
    assert "cudaErrorMemoryAllocation" in str(real.cuda.runtime.CUDARuntimeError(2))
