"""A sample of the training rows on the host, and the folds that rows are dealt into."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cpu.tables import shuffle
from gpuvar.engines.protocol import Engine
from gpuvar.first_stage.gam.observations import Observations
from gpuvar.sampling import budgets
from gpuvar.sampling.design import Units
from gpuvar.sampling.generator import U
from gpuvar.trees.training import TrainingSet

FOLDS = 5
SMALL_STRATUM = 50


class Sample(NamedTuple):
    """Unit by unit."""

    rows: np.ndarray
    features: np.ndarray
    weights: np.ndarray
    units: np.ndarray

    @classmethod
    def of(
        cls, training: TrainingSet, most: int, seed: int, strata: np.ndarray | None = None
    ) -> "Sample":
        """Each stratum has an equal part of the room, so that a small one is kept whole."""
        units = training.units.of_rows(training.n_rows)
        if strata is None or training.units.n_rows <= most:
            rows = training.units.sample_of_rows(most, seed)
        else:
            labels = np.unique(training.sampled(strata))
            own = (Units.of(len(units), (strata == each) & (units >= 0), None) for each in labels)
            rows = np.concatenate([each.sample_of_rows(most // len(labels), seed) for each in own])
            rows = rows[np.argsort(units[rows], kind="stable")]
        return cls(
            rows, to_host(training.features_at(rows)), weights_at(training, rows), units[rows]
        )

    def where(self, kept: np.ndarray) -> "Sample":
        return Sample(*(each[kept] for each in self))

    def observed(self, response: np.ndarray) -> Observations:
        return Observations.of(self.features, response, self.weights, self.units)

    def as_table(self, response: np.ndarray, like: TrainingSet) -> TrainingSet:
        units = Units.of(len(self.rows), None, None if like.units.starts is None else self.units)
        weights = None if like.weights is None else self.weights
        return TrainingSet(self.features, response, like.n_levels, weights, units)


def weights_at(training: TrainingSet, rows: np.ndarray) -> np.ndarray:
    weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
    return np.maximum(weights / weights.max(), np.finfo(float).eps)


def rows_for_search(training: TrainingSet) -> int:
    return budgets.GAM_SEARCH.rows(len(training.n_levels))


def engine_for_samples(training: TrainingSet, engine: Engine) -> Engine:
    """A small table's models are too small for a device."""
    is_small = training.units.n_rows <= rows_for_search(training)
    return CpuEngine() if is_small or not engine.can.uses_gpu else engine


def random_ranks(count: int, seed: int) -> np.ndarray:
    return shuffle(np.array([seed], U), count, count)[0]


def folds_of(training: TrainingSet, seed: int, strata: np.ndarray | None = None) -> np.ndarray:
    """Each row's fold, with a cluster kept whole. A small stratum is dealt out evenly, as chance
    would not do it."""
    ranks = random_ranks(training.units.count, seed)
    if strata is not None:
        units, of_units = training.units.of_rows(training.n_rows), np.empty(len(ranks))
        of_units[units[units >= 0]] = strata[units >= 0]
        if np.unique(of_units, return_counts=True)[1].min() < SMALL_STRATUM:
            ranks = np.argsort(np.lexsort((ranks, of_units)))
    return by_row(training, (ranks % FOLDS).astype(np.int8))


def by_row(training: TrainingSet, of_units: np.ndarray) -> np.ndarray:
    """From a label for each unit. A row of no weight gets -1."""
    return np.append(of_units, of_units.dtype.type(-1))[training.units.of_rows(training.n_rows)]
