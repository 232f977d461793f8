import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gpuvar.first_stage.gam.basis import ColumnBasis, products
from gpuvar.first_stage.gam.observations import Observations
from gpuvar.first_stage.gam.ridge import Ridge
from gpuvar.first_stage.gam.spline import Spline


def rows_of(X, y):
    return Observations.of(X, y, np.ones(len(y)), np.arange(len(y)))


def test_curves_interpolate_are_flat_outside_and_multiply():
    first = ColumnBasis(0, np.array([0.0, 1.0, 3.0]), np.array([[0.0, 2, 0, 9], [1, 1, 1, 5]]))
    second = ColumnBasis(1, np.array([0.0, 1.0]), np.array([[0.0, 10, 0]]))
    points = np.array([[-5, 1], [0.5, 0.5], [2.5, 1], [99, 1], [np.nan, 0.1]])
    expected = [[0, 1, 0.5, 0, 9], [1, 1, 1, 1, 5], [0, 5, 5, 0, 9], [10, 5, 10, 10, 5]]
    factors = [first.at(points[:, 0]), second.at(points[:, 1])]
    assert_allclose(np.vstack([factors[0], products(factors)]), expected)


def test_evidence_is_the_ratio_of_two_normal_densities():
    rng = np.random.default_rng(0)
    functions = rng.normal(size=(3, 40))
    y = functions[0] / 2 + rng.normal(size=40)
    model = Ridge(rows_of(functions.T, y), 20)
    model.add(model.offer([functions]))
    constant, own = model.penalties
    without = np.eye(40) + 1 / constant
    with_it = without + functions.T @ functions / own
    densities = [multivariate_normal(cov=model.noise * c).logpdf(y) for c in (with_it, without)]
    assert model.evidence(1) == pytest.approx(densities[0] - densities[1], rel=1e-5)


def test_the_error_of_a_line_is_that_of_least_squares_with_uneven_noise():
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    y = 5 * x + np.abs(x) * rng.normal(size=500)
    model = Ridge(rows_of(x[:, None], y), 2)
    model.add(model.offer([x[None]]))
    model.tune(3)
    design = np.c_[np.ones(500), x]
    weights = np.linalg.pinv(design)
    left_out = (y - design @ weights @ y) / (1 - np.diag(design @ weights))
    root = model.error_root()
    assert_allclose(root @ root.T, (weights * left_out**2) @ weights.T, rtol=0.02)


def test_the_search_finds_the_columns_that_act_together_and_a_step():
    rng = np.random.default_rng(2)
    X = rng.uniform(-1, 1, (800, 12))
    y = 3 * X[:, 2] * X[:, 7] + 2 * (X[:, 4] > 0.25) + rng.normal(size=800) / 2
    spline = Spline.fit(rows_of(X, y), np.zeros(12))
    terms = spline.terms[: -spline.weak_blocks[-1]]
    assert {tuple(c.column for c in term) for term in terms if len(term) > 1} == {(2, 7)}
    steps = [c for (c, *_) in terms if len(c.knots) == 2]
    assert (steps[0].column, *steps[0].knots.round(1)) in {
        (4, 0.2, 0.3),
        (4, 0.2, 0.2),
        (4, 0.3, 0.3),
    }
