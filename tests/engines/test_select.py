import subprocess
import sys
from unittest import mock

import pytest

from gpuvar.engines import device, select
from gpuvar.engines.device import GpuUnavailableError
from gpuvar.engines.select import engine_for_scoring, select_engine
from gpuvar.sampling.design import Design
from tests.support.fake_cupy import installed

SMALL = Design(400, 200, 2, 1000, 0)
MANY_SMALL_TREES = Design(20_000, 10_000, 2, 1000, 0)
LARGE_TREES = Design(2_000_000, 1_000_000, 2, 1000, 0)


@pytest.fixture
def gpu(monkeypatch):
    for library in select.CUML_LIBRARIES:
        monkeypatch.setitem(sys.modules, library, mock.Mock())
    with installed() as gpu:
        yield gpu


@pytest.fixture
def self_check(monkeypatch):
    check = mock.Mock(return_value=None)
    monkeypatch.setattr("gpuvar.engines.cuda.check.self_check", check)
    return check


@pytest.mark.parametrize("name", ["cuml", "cuda"])
@pytest.mark.parametrize(
    ("fault", "cause"), [("library", "cupy is not installed"), ("device", "cudaErrorNoDevice")]
)
def test_without_a_gpu(gpu, name, fault, cause):
    gpu.device_count = int(fault != "device")
    with mock.patch.dict(sys.modules, {"cupy": None} if fault == "library" else {}):
        with pytest.raises(GpuUnavailableError, match=cause) as raised:
            select_engine(name, SMALL, 1, False)
        assert select_engine("auto", LARGE_TREES, 1, False).name == "cpu"
        assert engine_for_scoring(name).name == "cpu"
    assert 'pip install "gpuvar[cuda12]"' in str(raised.value)
    assert raised.value.__context__ is None


def test_a_library_that_fails_to_load_is_named(gpu, monkeypatch, tmp_path):
    (tmp_path / "cuml.py").write_text("raise OSError('\\n====\\nlibcublas.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cuml")
    with pytest.raises(GpuUnavailableError, match=r"cuml does not load \(libcublas.so is missing"):
        select_engine("cuml", SMALL, 1, False)
    assert engine_for_scoring("cuml").name == "cpu"


@pytest.mark.rapids
@pytest.mark.parametrize("name", ["cuml", "cuda"])
def test_the_real_libraries_with_no_device(name):
    import cupy

    if cupy.cuda.is_available():
        pytest.skip("there is a CUDA device")
    with pytest.raises(GpuUnavailableError, match=r"no usable device.*pip install"):
        select_engine(name, SMALL, 1, False)


@pytest.mark.parametrize(
    ("design", "n_threads", "on_device", "expected"),
    [
        (SMALL, 1, False, "cpu"),
        (SMALL, 1, True, "cuda"),
        (MANY_SMALL_TREES, 2, False, "cuda"),
        (MANY_SMALL_TREES, 64, False, "cpu"),
    ],
)
def test_auto_uses_a_gpu_for_large_work(gpu, self_check, design, n_threads, on_device, expected):
    assert select_engine("auto", design, n_threads, on_device).name == expected
    assert self_check.called == (expected == "cuda")


@pytest.mark.parametrize(("design", "expected"), [(MANY_SMALL_TREES, "cpu"), (LARGE_TREES, "cuml")])
def test_a_failed_self_check_is_reported(gpu, self_check, design, expected):
    self_check.return_value = "tree 3 differs"
    with pytest.warns(UserWarning, match="tree 3 differs"):
        assert select_engine("auto", design, 2, False).name == expected
    with pytest.raises(GpuUnavailableError, match="tree 3 differs"):
        select_engine("cuda", design, 2, False)
    assert engine_for_scoring("cuda").name == "cpu"


@pytest.mark.parametrize("name", ["cpu", "cuml", "cuda"])
def test_an_engine_that_works_is_the_one_used(gpu, self_check, name):
    assert select_engine(name, LARGE_TREES, 1, True).name == engine_for_scoring(name).name == name


def test_small_work_imports_no_gpu_library():
    script = (
        "import sys; from gpuvar.engines.select import Design, select_engine;"
        f"select_engine('auto', {SMALL!r}, 1, False);"
        "print(sorted({'cupy', 'cuml', 'treelite', 'gpuvar.engines.cuda'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("free", [2**20, 3 * 10**8, 80 * 2**30])
def test_tiles_fit_in_free_memory(gpu, free):
    gpu.free_bytes = free
    assert free / 128 < 8 * device.tile_cells() <= free / 8
