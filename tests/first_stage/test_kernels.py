"""Both kernels, against np.interp and products written out."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpuvar.arrays import move_all, to_host
from gpuvar.first_stage.gam import evaluation
from gpuvar.first_stage.gam.basis import ColumnBasis, n_functions
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.trend import Items, Trend
from gpuvar.inference.quantities import AtPoints, Differences, GroupMeans, PartialDependence
from gpuvar.variance.constants import BETWEEN_SPLINES
from tests.support import host_cuda
from tests.support.fake_cupy import cupy

CATEGORY = 3


def random_spline(rng, shapes):
    def curves(column, n_knots, rank):
        knots = np.arange(n_knots + 0.0) if column == CATEGORY else rng.normal(size=n_knots)
        return ColumnBasis(column, np.sort(knots), rng.normal(size=(rank, n_knots + 1)))

    terms = [tuple(curves(*factor) for factor in term) for term in shapes]
    size = 1 + sum(map(n_functions, terms))
    return Spline(terms, rng.normal(size=size), rng.normal(size=(size, size)))


def example():
    """A factor is (column, knots, functions). No spline uses column 1."""
    rng = np.random.default_rng(0)
    shapes = [
        [[(0, 33, 7)], [(0, 2, 1)], [(4, 1, 1)], [(0, 9, 3), (2, 5, 2)]],
        [[(2, 4, 2), (CATEGORY, 6, 3), (4, 7, 4)], [(CATEGORY, 4, 3)]],
        [],
        [[(0, 3, 1), (2, 1, 1), (4, 2, 2)], [(2, 8, 1), (4, 3, 5)], [(5, 1, 1)]],
        [[(2, 20, 20)]],
    ]
    splines = [random_spline(rng, each) for each in shapes]
    points = 2 * rng.normal(size=(131, 6))
    points[:, CATEGORY] = rng.integers(0, 8, len(points))
    points[rng.random(points.shape) < 0.1] = np.nan
    points[:33, 0] = splines[0].terms[0][0].knots
    points[33], points[34] = 1.7e308, -1.7e308
    return splines, points


SPLINES, POINTS = example()


def basis(spline, points):
    def functions(curves):
        x = points[:, curves.column]
        return [
            np.where(np.isnan(x), heights[-1], np.interp(x, curves.knots, heights[:-1]))
            for heights in curves.values
        ]

    rows = [np.ones(len(points))]
    for term in spline.terms:
        rows += [np.prod(each, axis=0) for each in itertools.product(*map(functions, term))]
    return np.array(rows)


VALUES = np.array([each.coefficients @ basis(each, POINTS) for each in SPLINES])


@pytest.fixture
def gpu():
    with host_cuda.installed_for_splines() as gpu:
        yield gpu


@pytest.fixture(params=["cpu", "cuda"])
def xp(request):
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    return np if request.param == "cpu" else cupy


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(evaluation, "FEWEST_IN_A_TILE", 70)
    monkeypatch.setattr(evaluation, "HOST_TILE_CELLS", 1)
    monkeypatch.setattr(evaluation.device, "tile_cells", lambda: 1)


def test_values_in_any_layout_and_of_a_constant(xp):
    points = xp.asarray(np.asfortranarray(POINTS))
    assert_allclose(to_host(Splines(SPLINES).values(points)), VALUES, atol=1e-12)
    assert (to_host(Splines(SPLINES[2:3]).values(points)) == SPLINES[2].coefficients).all()


def test_a_row_gets_the_mean_or_its_own_spline_on_any_number_of_threads(xp, small_tiles):
    trend, folds = Trend(Splines(SPLINES), True, 1.0), np.arange(131, dtype=np.int8) % 6 - 1
    one, two = (to_host(trend.predict(xp.asarray(POINTS), count, folds)) for count in (1, 2))
    expected = np.where(folds < 0, VALUES.mean(axis=0), VALUES[folds, np.arange(131)])
    assert_allclose(one, expected, atol=1e-12)
    assert_array_equal(one, two)


def with_column(value):
    return np.where(np.arange(6) == 2, value, POINTS)


FUNCTIONALS = {
    "points": (AtPoints(POINTS), lambda at: at(POINTS)),
    "contrast": (Differences(POINTS, POINTS[::-1]), lambda at: at(POINTS) - at(POINTS[::-1])),
    "average": (
        GroupMeans(POINTS, np.full(131, 0.5), np.isin(np.arange(131), [99, 130])),
        lambda at: np.add.reduceat(at(POINTS), [0, 100], axis=1) / 2,
    ),
    "dependence": (
        PartialDependence(POINTS, 2, np.array([-0.3, 0.4])),
        lambda at: np.transpose([at(with_column(x)).mean(axis=1) for x in (-0.3, 0.4)]),
    ),
}


@pytest.mark.parametrize(("functional", "apply"), FUNCTIONALS.values(), ids=FUNCTIONALS)
def test_functionals_and_their_errors(xp, small_tiles, functional, apply):
    bases = [apply(lambda points, each=each: basis(each, points)) for each in SPLINES]
    pairs = list(zip(SPLINES, bases, strict=True))
    values = np.array([each.coefficients @ functions for each, functions in pairs])
    errors = np.vstack([each.error_root.T @ functions for each, functions in pairs])
    expected = errors.T @ errors / 5 + BETWEEN_SPLINES * np.cov(values.T)
    trend, functional = Trend(Splines(SPLINES), True, 1.0), move_all(functional, xp)
    with_matrix, matrix = trend.covariance(functional)
    assert_allclose(to_host(matrix), expected, atol=1e-9)
    for items in (with_matrix, Items.of(trend.splines, functional)):
        assert_allclose(to_host(items.value()), values.mean(axis=0), atol=1e-11)
        assert_allclose(to_host(items.error(BETWEEN_SPLINES)), np.diag(expected), atol=1e-9)


def test_the_two_kernels_agree_to_the_bit(gpu):
    splines = Splines(SPLINES)
    on_host, on_device = (splines._evaluated(xp.asarray(POINTS), True) for xp in (np, cupy))
    assert_array_equal(on_device.get(), on_host)


def test_tables_go_to_each_gpu_once_and_stay_out_of_pickles(gpu):
    splines, gpu.device_count = Splines(SPLINES), 2
    unused, uploads = pickle.dumps(splines), []
    for device in (0, 1, 0, 1):
        with cupy.cuda.Device(device), cupy.cuda.Stream(non_blocking=True):
            points = cupy.asarray(POINTS[:3])
            gpu.reset_counts()
            assert_allclose(splines.values(points).get(), VALUES[:, :3], atol=1e-12)
            uploads.append(gpu.work.uploads.total())
    assert uploads[0] == uploads[1] > 0 == uploads[2] == uploads[3]
    assert pickle.dumps(splines) == unused
    assert_allclose(pickle.loads(unused).values(POINTS), VALUES, atol=1e-12)
