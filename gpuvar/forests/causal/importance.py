"""What shuffling a feature does to the effects, at training rows that are predicted out of bag."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move, namespace, ratio, to_host
from gpuvar.ensemble.model import Model, Points
from gpuvar.execution.protocol import RunSettings
from gpuvar.sampling.design import shuffle
from gpuvar.sampling.generator import U, derive
from gpuvar.variance.clusters import clustered_means
from gpuvar.variance.estimate import Estimate

MOST_ROWS = 5000
CELLS_AT_ONCE = 1 << 23


class Importances(NamedTuple):
    rise: Estimate
    """In the squared error of the effects, as (features, 1)."""
    shares: np.ndarray
    """Of the mean squared change in the effects."""


def shuffled(model: Model, n_repeats: int, seed: int, settings: RunSettings) -> Importances:
    training = model.training
    rows = training.units.sample_of_rows(MOST_ROWS, seed)
    (points,) = Points.of_training(training, rows)
    keys = derive(np.array([seed], U), np.arange(n_repeats, dtype=U))
    orders = move(shuffle(keys, len(rows), len(rows)), namespace(points.features))
    (intact,) = model.means([points], settings)
    intact.require_two_trees()
    effects = to_host(intact.mean)
    twice_error = 2 * (effects - to_host(training.response_at(rows)))

    def altered(column: int, repeat: int) -> Points:
        features = points.features.copy()
        features[:, column] = points.features[orders[repeat], column]
        return points._replace(features=features)

    n_columns, step = len(training.n_levels), max(1, CELLS_AT_ONCE // points.features.size)
    turns = list(np.ndindex(n_columns, n_repeats))
    rises, changes = np.zeros((2, len(rows), n_columns))
    # Several at once, since trees that are not stored are grown again for each call.
    for some in (turns[at : at + step] for at in range(0, len(turns), step)):
        found = model.means([altered(*turn) for turn in some], settings)
        for (column, _), each in zip(some, found, strict=True):
            change = to_host(each.mean) - effects
            rises[:, column] += (change * (change + twice_error)).sum(axis=1) / n_repeats
            changes[:, column] += (change**2).sum(axis=1)
    weights, units = np.asarray(training.weights)[rows], points.units
    (value,), (variance,), degrees = clustered_means(rises, weights, units, 0 * units)
    # Each row is a test case for the others, and training data too.
    variance = (1 + len(rows) / training.units.n_rows) * variance
    inverse_df = np.full((n_columns, 1), 1 / max(degrees.item(), 1))
    totals = weights @ changes
    rise = Estimate(value[:, None], variance[:, None], 0.0, inverse_df)
    return Importances(rise, ratio(totals, totals.sum()))
