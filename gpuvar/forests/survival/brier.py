"""The loss that a survival forest is tuned by."""

import numpy as np

from gpuvar.arrays import ratio, to_host
from gpuvar.forests.survival.life_table import Survival
from gpuvar.trees.training import TrainingSet
from gpuvar.tuning.loss import Loss

LEAST_FOLLOWED = 0.1
"""Later periods would rest on a few rows of great weight."""


def brier_loss(table: TrainingSet, estimand: Survival) -> Loss:
    """Graf's Brier score at the end of each period. A row whose state is known then counts for one
    over the chance of having been followed so long, by Kaplan-Meier on the whole table."""
    (happened, time), ends = to_host(table.response).T, np.array(estimand.lasts)
    weights = np.ones(len(time)) if table.weights is None else table.weights / table.weights.max()
    times, position = np.unique(time, return_inverse=True)
    lost, leaving = (np.bincount(position, weights * each) for each in (1 - happened, 1))
    # A row that is censored at the time of an event has outlived it.
    at_risk = np.cumsum(leaving[::-1])[::-1] - (leaving - lost)
    followed_to = np.append(1.0, np.cumprod(1 - ratio(lost, at_risk)))
    at_ends = followed_to[np.searchsorted(times, ends)]
    has_failed = (happened[:, None] > 0) & (time[:, None] <= ends)
    is_known = (has_failed | (time[:, None] >= ends)) & (at_ends >= min(LEAST_FOLLOWED, at_ends[0]))
    chance = np.where(has_failed, followed_to[position, None], at_ends)
    return Loss(1.0 - has_failed, ratio(weights[:, None] * is_known, chance), estimand.own_values)
