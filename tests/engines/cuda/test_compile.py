"""The shipped sources, compiled for real devices."""

import re
from functools import cache
from importlib.resources import files

import pytest

from benchmarks.cuda_resources import (
    ARCHITECTURES,
    CUDA_VERSIONS,
    PROGRAMS,
    compile_for,
    compiler,
    resources_in,
)
from gpuvar.engines.cuda import geometry, kernels
from tests.support.host_cuda import KERNEL_NAMES

compiled = cache(compile_for)
each_program = pytest.mark.parametrize("program", PROGRAMS, ids=lambda each: each.package)


@pytest.fixture(params=[pytest.param(each, marks=pytest.mark.rapids) for each in CUDA_VERSIONS])
def version(request):
    if compiler(request.param) is None:
        pytest.skip(f"NVRTC {request.param} is not installed; see `make test-rapids`")
    return request.param


@each_program
def test_every_shipped_source_is_compiled(program):
    shipped = [each.name for each in files(program.package).iterdir()]
    assert {name for name in shipped if name.endswith((".cu", ".cuh"))} == set(program.sources)


@each_program
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_compiles_without_spills(version, architecture, program):
    log = compiled(version, architecture, program).log
    assert "warning" not in log
    resources = resources_in(log)
    assert set(resources) == set(re.findall(KERNEL_NAMES, kernels.source(program)))
    for name, used in resources.items():
        assert (name, used.spilled_bytes, used.stack_bytes) == (name, 0, 0)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_largest_blocks_of_histograms_fit_on_a_multiprocessor(version, architecture):
    resources = resources_in(compiled(version, architecture, kernels.ENGINE).log)
    for name in ("grow_branches", "tally_trunks", "tally_smaller_children", "choose_trunks"):
        assert resources[name].shared_bytes <= geometry.STATIC_SHARED_BYTES, name
        assert resources[name].registers * geometry.MOST_THREADS <= 64 * 1024, name


@each_program
def test_no_arithmetic_can_be_fused(version, program):
    # The assembler may fuse only the instructions that name no rounding mode.
    arithmetic = set(
        re.findall(
            r"\b(?:add|sub|mul|div|fma|mad)\.[\w.]*f64", compiled(version, "80", program).ptx
        )
    )
    assert arithmetic == {"add.rn.f64", "sub.rn.f64", "mul.rn.f64", "div.rn.f64"}


def test_every_atomic_is_a_native_one(version):
    ptx = compiled(version, "80", kernels.ENGINE).ptx
    atomics = set(re.findall(r"\s((?:atom|red)\.[\w.]+)", ptx))
    assert "atom.shared.add.u32" in atomics
    native = r"\w+\.((shared|global)\.(add|min|max)\.[su]32|global\.add\.u64)"
    assert [each for each in atomics if not re.fullmatch(native, each)] == []
