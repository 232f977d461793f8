"""Each branch of the two GPU notebooks. They run in this process, where test doubles can reach."""

import json
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuvar
from tests.support import fake_cudf, fake_cupy, fake_dask_cudf
from tests.support.cluster import local_client
from tests.support.fake_cupy_engines import setting

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.fixture(autouse=True)
def quick_and_alone(monkeypatch, tmp_path):
    monkeypatch.setenv("GPUVAR_QUICK", "1")
    monkeypatch.setenv("GPUVAR_SHARED_FOLDER", str(tmp_path))
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def run(name):
    """The notebook's variables."""
    variables = {"__name__": "__main__"}
    for cell in json.loads((NOTEBOOKS / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), f"{name} {cell['id']}", "exec"), variables)
    assert variables["covered"] > 0.8
    assert plt.get_fignums()
    return variables


@contextmanager
def on_test_doubles(monkeypatch):
    # "auto" would take the CUDA engine, whose kernels need minutes for this on host threads.
    forest = partial(gpuvar.MatchedForestRegressor, engine="cuml")
    with (
        setting("cpu-engine-on-the-test-double"),
        fake_cudf.installed() as cudf,
        fake_dask_cudf.installed(),
        monkeypatch.context() as patch,
    ):
        patch.setitem(vars(gpuvar), "MatchedForestRegressor", forest)
        patch.setitem(
            vars(cudf), "read_parquet", lambda path: cudf.from_pandas(pd.read_parquet(path))
        )
        yield


@pytest.mark.emulated
def test_the_workstation_on_test_doubles(monkeypatch):
    with on_test_doubles(monkeypatch):
        found = run("gpu-workstation")
        assert isinstance(found["train"], fake_cudf.DataFrame)
        assert isinstance(found["intervals"].lower, fake_cupy.ndarray)
        on_host = found["loaded"].predict(found["new"].to_pandas())
        assert_allclose(found["intervals"].estimate.get(), on_host)


@pytest.mark.emulated
def test_the_cluster_on_test_doubles(monkeypatch):
    with on_test_doubles(monkeypatch):
        found = run("gpu-cluster")
    assert isinstance(found["train"], fake_dask_cudf.Collection)
    assert found["forest"].engine_ == "cuml"


@pytest.mark.rapids
@pytest.mark.parametrize("name", ["gpu-workstation", "gpu-cluster"])
def test_with_rapids_installed_they_use_a_gpu_only_if_there_is_one(name):
    import cupy

    assert run(name)["forest"].engine_ == ("cuda" if cupy.cuda.is_available() else "cpu")


@pytest.mark.slow
def test_the_cluster_joins_a_scheduler_and_leaves_it_running(monkeypatch, tmp_path):
    with local_client(n_workers=1) as client:
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", client.scheduler.address)
        found = run("gpu-cluster")
        assert found["cluster"] is None
        assert Path(found["TRAIN"]).is_relative_to(tmp_path)
        assert client.cluster.scheduler.n_tasks > found["N_FILES"]
        assert client.submit(abs, -1).result() == 1
