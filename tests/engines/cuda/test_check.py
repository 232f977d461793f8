import re
from unittest import mock

import pytest

from gpuvar.engines.cuda import check, geometry, kernels
from gpuvar.engines.cuda.check import self_check
from tests.support import fake_cupy, host_cuda


@pytest.fixture(autouse=True)
def forget_the_result():
    check._check_device.cache_clear()
    yield
    check._check_device.cache_clear()


@pytest.mark.slow
def test_passes_with_the_shipped_block_sizes_and_no_cpu_engine(device):
    with mock.patch.object(check, "CpuEngine", side_effect=AssertionError):
        assert self_check() is None


def test_the_digests_are_those_of_the_cpu_engine():
    digests = tuple(check.cpu_digests())
    assert digests == check.CPU_DIGESTS, f"Set CPU_DIGESTS to {digests}"


def test_the_cpu_engine_runs_only_for_an_unknown_digest_or_when_asked(host, monkeypatch):
    smallest = check.trials()[0]
    monkeypatch.setattr(check, "trials", lambda: [smallest])
    monkeypatch.setattr(check, "CpuEngine", cpu := mock.Mock(wraps=check.CpuEngine))
    assert (self_check(), cpu.call_count) == (None, 0)
    assert (check.problem_in(smallest), cpu.call_count) == (None, 2)
    check._check_device.cache_clear()
    monkeypatch.setattr(check, "CPU_DIGESTS", ())
    assert (self_check(), cpu.call_count) == (None, 4)


def test_has_a_root_in_every_tier():
    tiers = [geometry.TRUNKS, *geometry.TIERS]
    roots = [next(tier for tier in tiers if trial.n_rows > tier.floor) for trial in check.trials()]
    assert sorted(roots) == sorted(tiers)


def test_runs_every_kernel_and_only_once(host, small_geometry):
    assert self_check() is None
    launches = list(host.launches)
    assert set(launches) == set(re.findall(host_cuda.KERNEL_NAMES, kernels.source()))
    block_sizes = {threads for name, _, threads in host.grids if name == "grow_branches"}
    assert block_sizes == {tier.threads for tier in geometry.TIERS}
    self_check()
    assert host.launches == launches


@host_cuda.needs_compiler
def test_reports_a_compile_failure():
    def broken(code, options):
        return host_cuda.RawModule(code="#error unsupported architecture", options=options)

    with host_cuda.installed(broken):
        assert "unsupported architecture" in self_check()


@host_cuda.needs_compiler
def test_reports_a_difference_in_the_last_bit():
    class Inexact(host_cuda.RawModule):
        def get_function(self, name):
            kernel = super().get_function(name)

            def inexact(grid, block, args, shared_mem):
                kernel(grid, block, args, shared_mem=shared_mem)
                fake_cupy.buffer(args[-1]).view("u8").flat[0] ^= 1

            return inexact if name == "score" else kernel

    with host_cuda.installed(Inexact):
        assert "differ from the CPU engine's" in self_check()
