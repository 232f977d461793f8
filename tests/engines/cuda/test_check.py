import pytest

from gpuvar.engines.cuda.check import self_check
from tests.support import fake_cupy, host_cuda


@pytest.fixture(autouse=True)
def forget_the_result():
    self_check.cache_clear()
    yield
    self_check.cache_clear()


def test_passes(device):
    assert self_check() is None


def test_runs_every_kernel_and_only_once(host):
    self_check()
    launches = list(host.launches)
    kernels = "encode shuffle plant rank_levels grow_branches grow_twigs pack score"
    assert set(launches) == set(kernels.split())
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
