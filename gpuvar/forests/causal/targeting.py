"""The targeting operator characteristic (TOC) curve: the gain from treating first the rows of
highest priority. Host arrays of the sampled rows."""

import numpy as np
import pandas as pd

from gpuvar.variance import constants
from gpuvar.variance.clusters import cluster_variance
from gpuvar.variance.estimate import Estimate

SHARES = pd.Index(np.arange(1, 21) / 20, name="share treated")
WINDOW = 0.05
"""The effect at a cut is the mean score of the rows within this share of it."""


def targeting_curve(
    scores: np.ndarray,
    priorities: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    folds: np.ndarray,
    noise: np.ndarray,
) -> Estimate:
    """The mean of (rows, effects) AIPW `scores` in each top share, less their mean in all.

    Rows are ranked within their fold, since each fold's priorities may come from its own model.
    `noise` is the share of the priorities' variance that is the noise of these rows.
    """
    weights, n_units = weights / weights.sum(), len(np.unique(units))
    value, variance = np.zeros((2, len(SHARES), scores.shape[1]))
    inverse_df = np.zeros((len(SHARES), 1))
    for effect, (score, priority) in enumerate(zip(scores.T, priorities.T, strict=True)):
        before, span = _ranks(priority, weights, folds)
        for at, share in enumerate(SHARES[:-1]):
            low, top, high = (
                np.clip((share + step - before) / span, 0, 1) for step in (-WINDOW, 0, WINDOW)
            )
            # The cut is estimated too, and moving it trades rows with the effect at the cut.
            at_cut = np.average(score, weights=weights * (high - low))
            terms = (top / share - 1) * (score - at_cut)
            value[at, effect] = weights @ terms
            influence = weights * (terms - value[at, effect])
            variance[at, effect] = cluster_variance(influence, units) * n_units / (n_units - 1)
            leverage = np.bincount(units, weights * np.abs(top / share - 1)) ** 2
            own = leverage @ leverage / max(leverage.sum() ** 2, 1e-300)
            inverse_df[at] = max(inverse_df[at, 0], own, 1 / (n_units - 1))
    return Estimate(value, variance * (1 + constants.SHARED_NOISE * noise), 0.0, inverse_df)


def _ranks(
    priority: np.ndarray, weights: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The share of its fold that is ahead of each row, and the share that is tied with it."""
    before, span = np.empty((2, len(priority)))
    for fold in np.unique(folds):
        own = folds == fold
        tie = np.unique(-priority[own], return_inverse=True)[1]
        sizes = np.bincount(tie, weights[own]) / weights[own].sum()
        before[own], span[own] = (np.cumsum(sizes) - sizes)[tie], sizes[tie]
    return before, np.maximum(span, np.finfo(float).eps)
