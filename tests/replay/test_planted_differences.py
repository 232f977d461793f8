"""The replay fails, and names the line, when the test double is made to differ from CuPy."""

import linecache
import re
from pathlib import Path

import numpy as np
import pytest

import gpuvar
from tests.support import fake_cupy, fake_cupy_imitations, replay
from tests.support.fake_cupy import cupy
from tests.support.fake_cupy_operations import OPERATIONS
from tests.support.fake_cupy_recording import recording

pytestmark = pytest.mark.rapids
VALUES = np.random.default_rng(0).normal(size=(5, 3, 4, 2))


def differences(function, values):
    with fake_cupy.installed(), recording() as records:
        function(cupy.asarray(values))
    assert records
    return replay.differences(records)


def source_of(report):
    path, line = re.match(r"(gpuvar/\S+\.py):(\d+): ", report).groups()
    return linecache.getline(str(Path(gpuvar.__file__).parents[1] / path), int(line))


def test_nothing_is_reported_if_nothing_is_planted():
    assert differences(gpuvar.matched_variance, VALUES) == []


@pytest.mark.parametrize(
    ("field", "spoil"),
    [
        ("dtype", lambda result: result.astype(np.float32)),
        ("shape", lambda result: result[..., :1]),
        ("layout", lambda result: result.copy(order="F")),
    ],
)
def test_a_wrong_result(field, spoil, monkeypatch):
    planted = OPERATIONS["isfinite"]._replace(imitation=lambda numpy, array: spoil(numpy(array)))
    monkeypatch.setitem(OPERATIONS, "isfinite", planted)
    (report,) = differences(gpuvar.matched_variance, VALUES)
    assert f": cupy.isfinite: {field} is " in report
    assert "isfinite(" in source_of(report)


def test_a_view_where_cupy_copies(monkeypatch):
    planted = OPERATIONS[".copy"]._replace(imitation=lambda function, array: array[...])
    monkeypatch.setitem(OPERATIONS, ".copy", planted)
    (report,) = differences(
        lambda data: gpuvar.u_statistic(lambda rows: rows.copy().sum(), data, 2), np.arange(6.0)
    )
    assert re.search("layout is a view .* on the test double, and new memory .* on CuPy", report)


def test_a_call_that_only_cupy_refuses(monkeypatch):
    def kernel(rows):
        counts = cupy.zeros(6, np.int8)
        cupy.add.at(counts, rows, 1)
        return counts.sum() + rows.sum()

    monkeypatch.setattr(fake_cupy_imitations, "ATOMIC_TYPES", ("int8",))
    (report,) = differences(lambda data: gpuvar.u_statistic(kernel, data, 2), np.arange(6))
    assert "cupy.add.at: error is none on the test double, and TypeError: " in report
    assert "kernel" in source_of(report)


@pytest.mark.parametrize("name", ["cholesky", "eigh"])
@pytest.mark.parametrize("shape", [(3, 3), (2, 3, 3)])
def test_linear_algebra_is_replayed(name, shape, monkeypatch):
    def statistic(data):
        def kernel(rows):
            getattr(cupy.linalg, name)(cupy.asarray(np.eye(3) + np.ones(shape)))
            return rows.sum()

        gpuvar.u_statistic(kernel, data, 2)

    assert differences(statistic, np.arange(6.0)) == []
    operation = OPERATIONS[f"linalg.{name}"]
    planted = operation._replace(
        imitation=lambda numpy, a: operation.imitation(numpy, a[..., :2, :2])
    )
    monkeypatch.setitem(OPERATIONS, f"linalg.{name}", planted)
    (report,) = differences(statistic, np.arange(6.0))
    assert f"cupy.linalg.{name}: shape is " in report
