import inspect
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from distributed import LocalCluster

from gpuvar import doctor
from gpuvar.doctor import checks
from gpuvar.engines.cuda import check
from tests.support import fake_cudf, host_cuda
from tests.support.fake_cupy_engines import CpuEngineOnTheStandIn, setting


class Exact(CpuEngineOnTheStandIn):
    name = "cuda"


class Biased(Exact):
    def scorer(self, block, layout):
        score = super().scorer(block, layout)
        return lambda points: score(points) + 2.0


def workers_in_this_process(**options):
    return LocalCluster(n_workers=2, processes=False, protocol="tcp", memory_limit=0, **options)


@pytest.fixture
def small_jobs(monkeypatch):
    """With the CPU engine in place of the kernels, and stand-ins for cuDF and dask-cuda."""
    for name, value in {"N_ROWS": 300, "N_TREES": 60, "CLUSTER_TREES": 60}.items():
        monkeypatch.setattr(checks, name, value)
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    monkeypatch.setattr(check, "problem_in", lambda trial: None)
    monkeypatch.setattr(check, "self_check", lambda: None)
    monkeypatch.setattr("gpuvar.engines.cuda.engine.CudaEngine", Exact)
    monkeypatch.setitem(
        sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=workers_in_this_process)
    )


def report(capsys):
    """The exit status, each check's verdict, and the text."""
    status, text = doctor.run_doctor(), capsys.readouterr().out
    results = [line for line in text.split("\n\n")[1].splitlines() if not line.startswith(" ")]
    names = (line[14:].split(":")[0].split(" (")[0] for line in results)
    return (
        status,
        {name: line[:14].strip() for name, line in zip(names, results, strict=True)},
        text,
    )


def test_without_a_gpu(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    status, _, text = report(capsys)
    assert status == 0
    assert f"numpy         {np.__version__}\n" in text
    assert "GPU           none: cupy is not installed\n" in text


def test_every_path_that_is_installed_is_tried(small_jobs, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cuml", None)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    with setting("cpu-engine-on-the-stand-in") as gpu, fake_cudf.installed():
        gpu.device_count = 2
        status, verdicts, text = report(capsys)
    assert status == 0, text
    assert len(verdicts) == len(list(checks.all_checks()))
    others = {name: verdict for name, verdict in verdicts.items() if verdict != "ok"}
    assert others == {"cuml engine": "skipped", "cuml engine, 300 outputs": "skipped"}
    assert "GPU 1         Stand-in, compute capability 8.0, 16.0 GiB\n" in text
    assert "CUDA_VISIBLE_DEVICES=0,1" in text
    assert ": 2 workers\n" in text


@pytest.mark.rapids
def test_the_cuml_engine_is_tried(small_jobs, capsys):
    with setting("cuml-without-a-gpu"), fake_cudf.installed():
        status, verdicts, text = report(capsys)
    assert status == 0, text
    assert verdicts["cuml engine"] == verdicts["cuml engine, 300 outputs"] == "ok"
    assert verdicts["LocalCUDACluster"] == "skipped"


@pytest.mark.rapids
def test_dask_cuda_takes_the_options_of_a_local_cluster():
    from dask_cuda import LocalCUDACluster

    assert issubclass(LocalCUDACluster, LocalCluster)
    assert "kwargs" in inspect.signature(LocalCUDACluster).parameters


def test_wrong_numbers_and_errors_are_reported(small_jobs, monkeypatch, capsys):
    monkeypatch.setattr("gpuvar.engines.cuda.engine.CudaEngine", Biased)
    monkeypatch.setitem(sys.modules, "cuml", None)
    monkeypatch.setitem(sys.modules, "cudf", SimpleNamespace())
    with setting("cpu-engine-on-the-stand-in"):
        status, verdicts, text = report(capsys)
    assert status == 1
    for name in ("cuda engine", "honest weighted trees, in one pass", "a second stream"):
        assert verdicts[name] == "WRONG"
    assert verdicts["cuDF input"] == "FAILED"
    assert "AttributeError" in text
    assert " in doctor/checks.py:" in text
    assert "4 failed" in text


@host_cuda.needs_compiler
def test_a_tier_of_kernels_that_does_not_run_is_named(capsys):
    class NoSharedNodes(host_cuda.RawModule):
        def get_function(self, name):
            if name == "open_trunks":
                raise RuntimeError("too many resources requested for launch")
            return super().get_function(name)

    with host_cuda.small_geometry(), host_cuda.installed(NoSharedNodes):
        tiers = [
            each for each in checks.all_checks() if each.name.startswith("kernels, nodes of over")
        ]
        with mock.patch.object(doctor, "all_checks", return_value=tiers):
            status, verdicts, text = report(capsys)
    assert verdicts == {
        "kernels, nodes of over 48 rows": "ok",
        "kernels, nodes of over 70 rows": "WRONG",
    }
    assert status == 1
    assert "too many resources" in text


@pytest.mark.gpu
def test_on_hardware(capsys):
    status, verdicts, text = report(capsys)
    assert (status, verdicts["cuda engine"]) == (0, "ok"), text
