"""The notebooks are stored clean, and run at their reduced size."""

import json
import os
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_stored_without_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
def test_runs_and_draws(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if path.stem == "seattle":
        if not (listings := os.environ.get("GPUVAR_SEATTLE_CSV")):
            pytest.skip("GPUVAR_SEATTLE_CSV does not name the Kaggle file")
        monkeypatch.setenv("GPUVAR_SEATTLE_CSV", os.path.abspath(listings))
    monkeypatch.setenv("GPUVAR_QUICK", "1")
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    # Any backend but the kernel's own would keep figures out of the outputs.
    monkeypatch.delenv("MPLBACKEND", raising=False)

    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
