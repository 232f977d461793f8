"""The shipped sources, compiled for real devices."""

import re
from functools import cache
from importlib.resources import files

import pytest

from benchmarks.cuda_resources import ARCHITECTURES, compile_for, resources_in
from gpuvar.engines.cuda import geometry, kernels

KERNELS = "encode shuffle plant rank_levels grow_branches grow_twigs pack score"
compiled = cache(compile_for)


def test_every_shipped_source_is_compiled():
    shipped = [each.name for each in files("gpuvar.engines.cuda").iterdir()]
    assert {name for name in shipped if name.endswith((".cu", ".cuh"))} == set(kernels.SOURCES)


@pytest.mark.rapids
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_compiles_without_spills(architecture):
    log = compiled(architecture).log
    assert "warning" not in log
    resources = resources_in(log)
    assert set(resources) == set(KERNELS.split())
    for name, used in resources.items():
        assert (name, used.spilled_bytes, used.stack_bytes) == (name, 0, 0)
    assert 2 * (resources["grow_branches"].shared_bytes + geometry.HISTOGRAM_BYTES) <= 64 * 1024


@pytest.mark.rapids
def test_no_arithmetic_can_be_fused():
    # The assembler may fuse only the instructions that name no rounding mode.
    arithmetic = set(re.findall(r"\b(?:add|sub|mul|div|fma|mad)\.[\w.]*f64", compiled("80").ptx))
    assert arithmetic == {"add.rn.f64", "sub.rn.f64", "mul.rn.f64", "div.rn.f64"}


@pytest.mark.rapids
def test_every_atomic_is_a_native_one_of_32_bits():
    atomics = set(re.findall(r"\s((?:atom|red)\.[\w.]+)", compiled("80").ptx))
    assert "atom.shared.add.u32" in atomics
    assert all(re.fullmatch(r"\w+\.(shared|global)\.(add|min|max)\.[su]32", a) for a in atomics)
