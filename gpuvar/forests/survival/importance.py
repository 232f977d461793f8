"""Permutation importance by the Brier score."""

from dataclasses import replace
from typing import cast

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.survival.brier import brier_loss
from gpuvar.forests.survival.life_table import Survival
from gpuvar.inference import permutation
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Estimate


def out_of_bag(ensemble: Ensemble, n_repeats: int, seed: int, settings: RunSettings) -> Estimate:
    def targets_at(rows: np.ndarray) -> tuple[Array, Array]:
        training = ensemble.training
        weights = None if training.weights is None else training.weights[rows]
        return _targets(ensemble, training.response_at(rows), weights)

    return permutation.out_of_bag(ensemble, n_repeats, seed, settings, targets_at)


def on_held_out_rows(
    ensemble: Ensemble,
    rows: Array,
    response: np.ndarray,
    n_repeats: int,
    seed: int,
    settings: RunSettings,
) -> Estimate:
    permutation.require_two_rows(rows)
    permutation.warn_if_trained_on(ensemble.training, rows, move(response, namespace(rows)))
    alive, emphasis = _targets(ensemble, response, None)
    return permutation.on_held_out_rows(ensemble, rows, alive, n_repeats, seed, settings, emphasis)


def _targets(ensemble: Ensemble, response: Array, weights: Array) -> tuple[Array, Array]:
    """Whether each row outlived each period, and how much that counts."""
    table: TrainingSet = replace(ensemble.training, response=response, weights=weights)
    alive, emphasis, _ = brier_loss(table, cast(Survival, ensemble.job.estimand))
    if weights is not None:  # The mean over rows applies them.
        emphasis = ratio(emphasis, (weights / weights.max())[:, None])
    return alive, emphasis / max(np.count_nonzero(emphasis.any(axis=0)), 1)
