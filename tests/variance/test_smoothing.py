import numpy as np
from scipy.spatial.distance import cdist

from gpuvar.variance.smoothing import neighbourhoods


def test_neighbours_lie_on_the_sphere_through_the_nearest_standardised_row():
    rng = np.random.default_rng(0)
    rows, points = (rng.random((n, 3)) * [1, 1e3, 1e-3] + [0, 1e9, 0] for n in (5000, 300))
    around = neighbourhoods(points, rows, np.zeros(3, int), seed=0)
    scale = rows.std(axis=0)
    radius = cdist(points / scale, rows / scale).min(axis=1)
    np.testing.assert_array_equal(around[:, 0], points)
    reach = np.linalg.norm((around[:, 1:] - points[:, None]) / scale, axis=2)
    np.testing.assert_allclose(reach, np.tile(radius[:, None], 10), rtol=1e-5)


def test_categories_constants_and_gaps_stay_as_they_are():
    rng = np.random.default_rng(1)
    rows = np.column_stack([rng.random((50, 2)), rng.integers(0, 3, 50), np.full(50, 0.1)])
    around = neighbourhoods(np.array([[0.5, np.nan, 2, 0.1]]), rows, np.array([0, 0, 3, 0]), 0)[0]
    np.testing.assert_array_equal(around[:, 1:], np.tile([np.nan, 2, 0.1], (11, 1)))
    np.testing.assert_allclose(np.abs(around[1:, 0] - 0.5), np.abs(rows[:, 0] - 0.5).min())
