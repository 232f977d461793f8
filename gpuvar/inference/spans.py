"""The range and the missing values of each training column."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RegrownForest, RunSettings, Scorer, Statistic
from gpuvar.sampling.design import Design
from gpuvar.trees.training import RemoteFeatures, TrainingSet

CELLS_AT_ONCE, DEVICE_CELLS_AT_ONCE = 1 << 16, 1 << 24
ROWS_ABREAST = 32


class Spans(NamedTuple):
    """On the host, over the rows that trees can draw. Of a table on a cluster, the last two are
    NaN, but for a count of zero."""

    low: np.ndarray
    high: np.ndarray
    n_missing: np.ndarray
    total: np.ndarray


def spans_of(ensemble: Ensemble, settings: RunSettings) -> Spans:
    def measure() -> Spans:
        if isinstance(ensemble.training.features, RemoteFeatures):
            return _from_bins(ensemble, settings)
        return _from_rows(ensemble.training)

    return ensemble.remembered("spans", measure)


def runs_of_rows(n_rows: int, like: Array) -> list[slice]:
    cells = CELLS_AT_ONCE if namespace(like) is np else DEVICE_CELLS_AT_ONCE
    step = ROWS_ABREAST * max(1, cells // (like.shape[1] * ROWS_ABREAST))
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def sampled_rows(training: TrainingSet, run: slice) -> Array:
    """A run of the rows that trees can draw."""
    units = training.units
    if units.rows is not None and units.n_rows < training.n_rows:
        return training.features_at(units.rows[run])
    if isinstance(training.features, RemoteFeatures):
        return training.features_at(np.arange(*run.indices(training.n_rows)))
    return training.features[run]


def _from_rows(training: TrainingSet) -> Spans:
    xp, runs = namespace(training.features), runs_of_rows(training.units.n_rows, training.features)
    with np.errstate(over="ignore", invalid="ignore"):
        found = xp.stack([_of_run(sampled_rows(training, run)) for run in runs], axis=1)
        low, high, n_missing, total = found
        whole = [low.min(axis=0), high.max(axis=0), n_missing.sum(axis=0), total.sum(axis=0)]
    return Spans(*to_host(xp.stack(whole)))


def _of_run(part: Array) -> Array:
    xp, width = namespace(part), part.shape[1]
    if xp is np and not len(part) % ROWS_ABREAST and not np.isnan(part).any():
        # NumPy is several times as quick down wide rows as down narrow ones.
        wide = part.reshape(-1, ROWS_ABREAST * width)
        low, high, total = (
            each.reduce(each.reduce(wide).reshape(-1, width))
            for each in (np.minimum, np.maximum, np.add)
        )
        return np.stack([low, high, np.zeros(width), total])
    missing = xp.isnan(part)
    low, high = (
        xp.where(missing, np.inf, part).min(axis=0),
        xp.where(missing, -np.inf, part).max(axis=0),
    )
    return xp.stack(
        [low, high, 1.0 * missing.sum(axis=0), xp.where(missing, 0.0, part).sum(axis=0)]
    )


def _from_bins(ensemble: Ensemble, settings: RunSettings) -> Spans:
    """The workers' bins tell, so the table need not be read again."""
    forest = ensemble.forest
    if isinstance(forest, RegrownForest):
        whole = forest.design
        forest = replace(forest, design=Design(whole.n_units, min(whole.k, 4), 1, 1, whole.seed))
    (found,) = forest.reduce([_EndsOfBins(None)], settings._replace(verbose=False))
    low, high, has_missing = to_host(found)
    return Spans(low, high, np.where(has_missing > 0, np.nan, 0), np.full(len(low), np.nan))


class _EndsOfBins(Statistic):
    reads_trees = True

    def of_block(self, scorer: Scorer) -> np.ndarray:
        lower, upper, _, has_missing = map(to_host, scorer.job.training.features.bins)
        high = np.where(np.isfinite(upper), upper, -np.inf).max(axis=1)
        return np.stack([lower[:, 0], high, has_missing])

    def merge(self, earlier: Any, later: Any) -> Any:
        return earlier
