"""The test double computes what CuPy does, offers nothing unread, and counts its work."""

import importlib
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from gpuvar import MatchedForestRegressor
from tests.support import host_cuda
from tests.support.fake_cupy import cupy, installed
from tests.support.fake_cupy_operations import OPERATIONS
from tests.support.fake_cupy_runtime import DeviceFault

CUBE = np.random.default_rng(0).random((3, 1100, 4))
SQUARES = CUBE.transpose(0, 2, 1) @ CUBE


@pytest.fixture(params=["test double", pytest.param("gpu", marks=pytest.mark.gpu)])
def xp(request):
    """On a GPU, these tests check the test double's claims about CuPy."""
    with installed() if request.param == "test double" else nullcontext():
        yield importlib.import_module("cupy")


UNREAD = {
    "function": lambda a: cupy.median(a),
    "through NumPy": lambda a: np.median(a),
    "ufunc": lambda a: np.tanh(a),
    "ufunc method": lambda a: np.add.reduce(a),
    "method": lambda a: a.std(),
    "argument": lambda a: cupy.bincount(a.astype(int), weights=a),
    "operator": lambda a: a.astype(int) << 1,
    "index": lambda a: a[range(2)],
    "linear algebra": lambda a: cupy.linalg.solve(a, a),
}


@pytest.mark.parametrize("case", UNREAD)
def test_refuses_what_has_not_been_read_and_says_what_to_do(case):
    advice = r"read CuPy's implementation, then add an entry to .*fake_cupy_operations\.py"
    with installed(), pytest.raises((AttributeError, IndexError, TypeError), match=advice):
        UNREAD[case](cupy.ones(3))


@pytest.mark.rapids
def test_the_files_that_were_read_are_in_the_wheel():
    root = Path(importlib.import_module("cupy").__file__).parent
    names = {name for each in OPERATIONS.values() for name in each.read.split()}
    shipped = [name for name in names if name.endswith((".py", ".cuh"))]
    assert [name for name in shipped if not (root / name).exists()] == []
    # When this fails, CuPy has mended its float64 atomics, and their entry is out of date.
    assert (root / "_core/include/cupy/atomics.cuh").read_text().count("fmaxf(") == 2


ALIKE = {
    "sum": lambda xp, a: a.sum(axis=1),
    "sum of all": lambda xp, a: a.sum(),
    "sum of two axes": lambda xp, a: a.sum(axis=(0, -1), keepdims=True),
    "sum of nothing": lambda xp, a: a[:0].sum(axis=0),
    "mean": lambda xp, a: (a > 0.5).mean(axis=0),
    "var": lambda xp, a: a.var(axis=1, ddof=1),
    "cumsum": lambda xp, a: xp.cumsum(a, axis=1),
    "cumsum of all": lambda xp, a: xp.cumsum(a),
    "cumprod": lambda xp, a: xp.cumprod(a + 0.55, axis=1),
    "sort": lambda xp, a: xp.sort(a, axis=1),
    "partition": lambda xp, a: xp.partition(a, 7, axis=1)[:, 7],
    "argsort": lambda xp, a: xp.take_along_axis(a, xp.argsort(a, axis=1), axis=1),
    "isin": lambda xp, a: xp.isin(a, a[0, :9, 0]),
    "diagonal": lambda xp, a: xp.diagonal(a, 0, 1, 2) + a.diagonal(axis1=1, axis2=2),
    "ufuncs": lambda xp, a: xp.hypot(xp.log1p(a), xp.expm1(a)),
    "matmul": lambda xp, a: a.transpose(0, 2, 1) @ a,
    "matrix by vector": lambda xp, a: a[0] @ a[0, 0],
    "eigh": lambda xp, a: xp.linalg.eigh(xp.asarray(SQUARES))[0],
    "eigenvectors": lambda xp, a: xp.abs(xp.linalg.eigh(xp.asarray(SQUARES))[1]),
    "cholesky": lambda xp, a: xp.linalg.cholesky(xp.asarray(SQUARES)),
}


@pytest.mark.parametrize("case", ALIKE)
def test_agrees_with_numpy_to_rounding(xp, case):
    found, expected = ALIKE[case](xp, xp.asarray(CUBE)).get(), ALIKE[case](np, CUBE)
    assert_allclose(found, expected, rtol=1e-10, strict=True)


def test_the_normal_distribution_is_in_cupyx(xp):
    special = importlib.import_module("cupyx.scipy.special")
    assert_allclose(special.ndtr(xp.asarray(CUBE)).get(), ndtr(CUBE))


def test_atomic_extremes_of_floats_pass_through_float32(xp):
    high, values = xp.full(3, -np.inf), xp.asarray([1.7e9 + 1, 1e-40])
    xp.maximum.at(high, xp.arange(2), values)
    assert high.tolist() == [1.7e9, 0, -np.inf]


def test_a_product_of_shares_can_rise_along_a_scan(xp):
    shares = np.where(CUBE[0].T < 0.5, 1.0, CUBE[1].T ** 0.01)
    assert (np.diff(np.cumprod(shares, axis=1)) <= 0).all()
    assert (np.diff(xp.cumprod(xp.asarray(shares), axis=1).get()) > 0).any()


def test_a_columns_sum_depends_on_the_number_of_columns(xp):
    table = xp.asarray(np.random.default_rng(0).random((300, 64)))
    narrow = xp.concatenate([table[:, at : at + 4].copy().sum(axis=0) for at in range(0, 64, 4)])
    assert (narrow != table.sum(axis=0)).any()


def test_layouts_and_views_are_cupys(xp):
    a = xp.asarray(CUBE[0])
    assert (a.T + 1).flags.c_contiguous
    assert a[:, xp.arange(2)].flags.c_contiguous
    assert xp.cumsum(a, axis=0).flags.c_contiguous
    assert xp.cumsum(xp.asarray(CUBE), axis=1).strides[1] == CUBE.itemsize
    assert xp.asarray(a) is a
    cell = a[0, 0]
    a += 1
    assert float(cell) == CUBE[0, 0, 0] + 1


def test_floats_are_floor_divided_after_rounding(xp):
    assert (float(xp.ones(()) // 0.1), float(xp.ones(()) % 0.1)) == (10, 0)


def test_neither_the_first_nor_the_last_of_several_writes_is_sure_to_stay():
    with installed():
        cells = cupy.zeros(50, dtype=int)
        cells[cupy.arange(150) % 50] = cupy.arange(150)
        assert_array_equal(cells.get() % 50, np.arange(50))
        assert set(cells.get() // 50) == {0, 1, 2}


def test_floats_are_scattered_in_another_order():
    values, cells = CUBE.ravel(), np.arange(CUBE.size) % 20
    with installed():
        sums = cupy.zeros(20)
        cupy.add.at(sums, cupy.asarray(cells), cupy.asarray(values))
        assert 0 < np.abs(sums.get() - np.bincount(cells, values)).max() < 1e-10


def test_linear_algebra_fails_silently():
    with installed():
        assert cupy.isfinite(cupy.linalg.cholesky(-cupy.asarray(SQUARES))).all()
        assert cupy.isfinite(cupy.linalg.eigh(cupy.full((2, 3, 3), np.nan))[0]).all()


UNDEFINED = {
    "read out of range": lambda a, i: a[i + 1],
    "take out of range": lambda a, i: a.take(i + 1),
    "write out of range": lambda a, i: a.__setitem__(i + 1, 0),
    "add out of range": lambda a, i: cupy.add.at(a, i + 1, 1),
    "shift in place": lambda a, i: a.__setitem__(slice(1, None), a[:-1]),
    "permute in place": lambda a, i: a.__setitem__(i[::-1], a),
    "NaN as an integer": lambda a, i: (a * np.nan).astype(int),
    "millions of bins": lambda a, i: cupy.bincount(i + 2**21),
    "signed among unsigned": lambda a, i: cupy.searchsorted(i.astype(np.uint64), -i),
    "partition with NaN": lambda a, i: cupy.partition(a * np.nan, 1),
}


@pytest.mark.parametrize("case", UNDEFINED)
def test_raises_where_cupy_would_go_wrong_silently(case):
    with installed(), pytest.raises(DeviceFault):
        UNDEFINED[case](cupy.ones(3), cupy.arange(3))


WORK = {
    "views": (lambda a, i: a[1:].reshape(2, 1).T.astype(float, copy=False)[0], (0, 0, 0)),
    "arithmetic": (lambda a, i: (2 * a + 1).sum(), (3, 0, 0)),
    "in place": (lambda a, i: a.__iadd__(1), (1, 0, 0)),
    "index": (lambda a, i: a[i], (1, 0, 0)),
    "host index": (lambda a, i: a[[0, 1]], (1, 0, 1)),
    "mask": (lambda a, i: a[i > 0], (3, 1, 0)),
    "masked write": (lambda a, i: a.__setitem__(i > 0, 0), (3, 1, 0)),
    "flatnonzero": (lambda a, i: cupy.flatnonzero(a), (2, 1, 0)),
    "bincount": (lambda a, i: cupy.bincount(i), (5, 2, 0)),
    "unique": (lambda a, i: cupy.unique(i), (10, 1, 0)),
    "reads": (lambda a, i: (a.get(), int(i[0]), float(a[0]), bool(a[0]), a.tolist()), (0, 5, 0)),
    "synchronize": (lambda a, i: cupy.cuda.get_current_stream().synchronize(), (0, 1, 0)),
    "uploads": (lambda a, i: (cupy.asarray([1]), a.set(np.ones(3)), cupy.asarray(a)), (0, 0, 2)),
    "a few parts": (lambda a, i: cupy.stack([a] * 8), (8, 0, 0)),
    "many parts": (lambda a, i: cupy.stack([a] * 9), (1, 0, 1)),
}


@pytest.mark.parametrize("case", WORK)
def test_counts_launches_waits_and_uploads(case):
    run, expected = WORK[case]
    with installed() as gpu:
        a, i = cupy.ones(3), cupy.arange(3)
        gpu.reset_counts()
        run(a, i)
        work = gpu.work
        assert (work.launches.total(), work.syncs.total(), work.uploads.total()) == expected


@host_cuda.needs_compiler
def test_counts_the_launches_of_raw_kernels():
    with host_cuda.installed() as gpu:
        MatchedForestRegressor(4, engine="cuda", random_state=0).fit(CUBE[0, :30], CUBE[1, :30, 0])
        assert gpu.work.launches["plant"] == gpu.launches.count("plant") > 0
