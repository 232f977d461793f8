import sys
from unittest import mock

import numpy as np
import pytest

from gpuvar import doctor
from tests.support.fake_cupy_engines import CpuEngineOnTheStandIn, setting


@pytest.fixture
def short_trial(monkeypatch):
    monkeypatch.setattr(doctor, "N_ROWS", 300)
    monkeypatch.setattr(doctor, "N_TREES", 60)
    monkeypatch.setattr("gpuvar.engines.cuda.check.self_check", lambda: None)
    monkeypatch.setattr("gpuvar.engines.cuda.engine.CudaEngine", CpuEngineOnTheStandIn)


def report(capsys):
    status = doctor.run_doctor()
    lines = capsys.readouterr().out.splitlines()
    return status, {line[:14].strip(): line[14:] for line in lines}


def test_without_a_gpu(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    status, found = report(capsys)
    assert (status, found["numpy"]) == (0, np.__version__)
    assert found["GPU"] == "none: cupy is not installed"


@pytest.mark.rapids
def test_compares_both_gpu_engines(short_trial, capsys):
    with setting("cuml-without-a-gpu"):
        status, found = report(capsys)
    assert status == 0
    assert found["GPU 0"] == "Stand-in, compute capability 8.0, 16.0 GiB"
    assert all(" s, agrees" in found[engine] for engine in ("cuda", "cuml"))


def test_a_wrong_engine_fails(short_trial, monkeypatch, capsys):
    class Biased(CpuEngineOnTheStandIn):
        def grow(self, *arguments):
            trees = super().grow(*arguments)
            return trees._replace(value=trees.value + 2.0 * (trees.split == 0))

    monkeypatch.setattr(doctor, "CUML_LIBRARIES", ())
    monkeypatch.setattr("gpuvar.engines.cuda.check.self_check", lambda: "does not compile")
    with (
        setting("cpu-engine-on-the-stand-in"),
        mock.patch("gpuvar.engines.cuml.engine.CumlEngine", Biased),
    ):
        status, found = report(capsys)
    assert status == 1
    assert "does not compile" in found["cuda"]
    assert "DISAGREES" in found["cuml"]


@pytest.mark.gpu
def test_on_hardware(capsys):
    status, found = report(capsys)
    assert status == 0, found
    assert "agrees" in found["cuda"]
