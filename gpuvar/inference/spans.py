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
ROWS_ABREAST, CELLS_ABREAST_ON_A_DEVICE = 32, 1 << 17
"""Sums down narrow rows are slow in NumPy, and give a GPU a thread for each column."""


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
        return Spans(*to_host(_merged(found)))


def _of_run(part: Array) -> Array:
    xp, (n_rows, width) = namespace(part), part.shape
    abreast = ROWS_ABREAST if xp is np else max(1, CELLS_ABREAST_ON_A_DEVICE // width)
    abreast = min(abreast, n_rows)
    whole = n_rows - n_rows % abreast
    pieces = [part[:whole].reshape(-1, abreast * width), part[whole:].reshape(1, -1)]
    found = [_down_the_rows(each).reshape(4, -1, width) for each in pieces if each.size]
    return _merged(xp.concatenate(found, axis=1))


def _down_the_rows(part: Array) -> Array:
    xp, missing = namespace(part), namespace(part).isnan(part)
    if xp is np and not missing.any():
        return np.stack([part.min(axis=0), part.max(axis=0), np.zeros(part.shape[1]), part.sum(0)])
    low, high, total = (xp.where(missing, fill, part) for fill in (np.inf, -np.inf, 0.0))
    return xp.stack([low.min(0), high.max(0), 1.0 * missing.sum(axis=0), total.sum(axis=0)])


def _merged(found: Array) -> Array:
    """From (4, pieces, columns)."""
    low, high, n_missing, total = found
    return namespace(found).stack([low.min(0), high.max(0), n_missing.sum(0), total.sum(0)])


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
