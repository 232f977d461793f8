"""The random neighbours over which MS-s averages the variance."""

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio

N_NEIGHBOURS = 10
POINTS_PER_TILE = 256
ROWS_PER_TILE = 2048


def neighbourhoods(points: Array, rows: Array, n_levels: np.ndarray, seed: int) -> Array:
    """(points, 1 + N_NEIGHBOURS, columns): each point, then its neighbours.

    They lie on the sphere that reaches the nearest training row, in standardised columns.
    Categories and missing cells stay as they are. All points use the same directions, so no
    point's neighbours depend on the others in the call.
    """
    xp = namespace(points)
    centre, scale = _standardisation(rows, move(n_levels == 0, xp))
    movable = ~xp.isnan(points) & (scale > 0)
    radius = _nearest_distance(points, rows, movable, centre, ratio(1.0, scale))
    draws = np.random.RandomState(seed % 2**32).standard_normal((N_NEIGHBOURS, points.shape[1]))
    directions = move(draws, xp) * movable[:, None, :]
    lengths = xp.sqrt((directions * directions).sum(axis=2))
    steps = directions * ratio(radius[:, None], lengths)[:, :, None] * scale
    return xp.concatenate([points[:, None, :], points[:, None, :] + steps], axis=1)


def _standardisation(rows: Array, numeric: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, the latter 0 where it cannot be moved along."""
    xp = namespace(rows)
    count, total, squares = (xp.zeros(rows.shape[1]) for _ in range(3))
    low, high = xp.full(rows.shape[1], np.inf), xp.full(rows.shape[1], -np.inf)
    tiles = [rows[at : at + 16 * ROWS_PER_TILE] for at in range(0, len(rows), 16 * ROWS_PER_TILE)]
    for tile in tiles:
        missing = xp.isnan(tile)
        count += (~missing).sum(axis=0)
        total += xp.where(missing, 0.0, tile).sum(axis=0)
        low = xp.minimum(low, xp.where(missing, np.inf, tile).min(axis=0))
        high = xp.maximum(high, xp.where(missing, -np.inf, tile).max(axis=0))
    centre = ratio(total, count)
    for tile in tiles:
        squares += (xp.where(xp.isnan(tile), 0.0, tile - centre) ** 2).sum(axis=0)
    return centre, xp.sqrt(ratio(squares, count)) * (numeric & (high > low))


def _nearest_distance(
    points: Array, rows: Array, used: Array, centre: Array, inverse_scale: Array
) -> Array:
    """Over each point's `used` columns. A training row's missing cell stands at the mean."""
    xp = namespace(points)

    def standardised(table: Array) -> Array:
        return xp.where(xp.isnan(table), 0.0, (table - centre) * inverse_scale)

    targets = standardised(points)
    left = xp.concatenate([-2 * targets, used.astype(np.float64)], axis=1)
    best, nearest = xp.full(len(points), np.inf), xp.zeros(len(points), dtype=np.int64)
    growth = 1 if xp is np else 8
    for first in range(0, len(rows), ROWS_PER_TILE * growth):
        tile = standardised(rows[first : first + ROWS_PER_TILE * growth])
        right = xp.concatenate([tile, tile * tile], axis=1).T
        for start in range(0, len(points), POINTS_PER_TILE * growth):
            part = slice(start, start + POINTS_PER_TILE * growth)
            scores = left[part] @ right
            winners = scores.argmin(axis=1)
            lowest = scores[xp.arange(len(winners)), winners]
            nearest[part] = xp.where(lowest < best[part], winners + first, nearest[part])
            best[part] = xp.minimum(lowest, best[part])
    # The matrix product only picks the row: its rounding would depend on the batch.
    gaps = (standardised(rows[nearest]) - targets) * used
    return xp.sqrt((gaps * gaps).sum(axis=1))
