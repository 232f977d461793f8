"""Predicting each training row from the others: by folds for splines, and out of bag for trees."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from gpuvar.arrays import move, namespace, to_host
from gpuvar.debias.evaluation import Splines
from gpuvar.debias.first_stage import rows_for_splines
from gpuvar.debias.ridge import Observations
from gpuvar.debias.spline import Spline
from gpuvar.debias.trend import FOLDS, Trend
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.plan import KINDS_OWN, Plan
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.estimands import mean_of
from gpuvar.execution.threads import Threads
from gpuvar.forests.base.estimator import Fit
from gpuvar.sampling.design import Units, shuffle
from gpuvar.sampling.generator import U, substream
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

Result = TypeVar("Result")

CENTRING_TREES = 100
SMALL_STRATUM = 50


class HostRows(NamedTuple):
    """Training rows on the host, unit by unit."""

    rows: np.ndarray
    features: np.ndarray
    weights: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, training: TrainingSet, strata: np.ndarray, seed: int) -> "HostRows":
        """Each stratum has an equal part of the room, so that a small arm is kept whole."""
        labels, units = np.unique(training.sampled(strata)), training.units.of_rows(training.n_rows)
        most = rows_for_splines(training)
        most = most if training.units.n_rows <= most else most // len(labels)
        members = (Units.of(len(units), (strata == each) & (units >= 0), None) for each in labels)
        rows = np.concatenate([each.sample_of_rows(most, seed) for each in members])
        rows = rows[np.argsort(units[rows], kind="stable")]
        weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
        weights = np.maximum(weights / weights.max(), np.finfo(float).eps)
        return cls(rows, to_host(training.features_at(rows)), weights, units[rows])

    def where(self, kept: np.ndarray) -> "HostRows":
        return HostRows(*(each[kept] for each in self))

    def observed(self, response: np.ndarray) -> Observations:
        return Observations.of(self.features, response, self.weights, self.units)


def folds_of(
    training: TrainingSet, n_folds: int, seed: int, strata: np.ndarray | None = None
) -> np.ndarray:
    """Each row's fold, with a cluster kept whole. It is -1 for a row of no weight.

    A small stratum is dealt out evenly, as chance would not do it.
    """
    n_units, units = training.units.count, training.units.of_rows(training.n_rows)
    ranks = shuffle(np.array([seed], U), n_units, n_units)[0]
    if strata is not None:
        of_units = np.empty(n_units)
        of_units[units[units >= 0]] = strata[units >= 0]
        if np.unique(of_units, return_counts=True)[1].min() < SMALL_STRATUM:
            ranks = np.argsort(np.lexsort((ranks, of_units)))
    return np.append(ranks % n_folds, -1)[units].astype(np.int8)


class CrossFit:
    """Fits models of any column of the training rows, and never shows a row to its own model."""

    def __init__(
        self, fit: Fit, units: Units, arms: np.ndarray | None, compute: Compute, bar: tqdm
    ) -> None:
        self.training, self._compute, self._bar = replace(fit.training, units=units), compute, bar
        self.seeds = (substream(fit.plan.seed(KINDS_OWN), at) for at in count())
        self.folds = folds_of(self.training, FOLDS, next(self.seeds), arms)
        relative = fit.training.relative_weights
        self.weights = (self.folds >= 0) * (1.0 if relative is None else relative)
        self._k = max(1, fit.plan.forest.k * units.count // fit.training.units.count)
        self._max_bins = fit.rules.max_bins

    def sample(self, strata: np.ndarray | None = None) -> HostRows:
        strata = np.zeros(len(self.folds)) if strata is None else strata
        return HostRows.of(self.training, strata, next(self.seeds))

    def by_fold(
        self, stage: str, sample: HostRows, fit: Callable[[HostRows], Result]
    ) -> list[Result]:
        """`fit`, on the sample less each fold in turn."""
        self._bar.set_postfix_str(stage, refresh=False)
        folds, found = self.folds[sample.rows], []

        def without(fold: int) -> Result:
            return fit(sample.where(folds != fold) if (folds != fold).any() else sample)

        # BLAS adds in another order on more threads, and n_jobs must not change a result.
        with threadpool_limits(1, "blas"), Threads(self._compute.settings.n_threads, np) as threads:
            for each in threads.map(without, range(FOLDS)):
                found.append(each)
                self._bar.update()
        return found

    def values(self, by_fold: Sequence[Sequence[Spline]]) -> np.ndarray:
        """(rows, splines of a fold), each row from the splines that left its fold out."""
        trends = [Trend(Splines(each), True, 1.0) for each in zip(*by_fold, strict=True)]
        found, n_threads = (
            np.empty((len(self.folds), len(trends))),
            self._compute.settings.n_threads,
        )
        for run, features in self.training.feature_batches():
            for at, trend in enumerate(trends):
                found[run, at] = to_host(trend.predict(features, n_threads, self.folds[run]))
        return found

    def out_of_bag(self, stage: str, columns: np.ndarray, leaf_rows: int) -> np.ndarray:
        """(rows, columns), as predicted by the trees that never saw each row."""
        self._bar.set_postfix_str(stage, refresh=False)
        response = np.ascontiguousarray(columns * (self.folds >= 0)[:, None])
        table = replace(self.training, response=move(response, namespace(self.training.response)))
        units, n_tried = table.units, max(1, len(table.n_levels) // 2)
        plan = Plan.of_pairs(units.count, self._k, CENTRING_TREES // 2, next(self.seeds))
        leaf_rows = min(leaf_rows, max(1, units.rows_in(plan.forest.k) // 2))
        rules = TreeRules(n_tried, 6, leaf_rows, UNLIMITED_DEPTH, self._max_bins)
        forest = grow(table, rules, plan, mean_of(table), self._compute)
        found = to_host(predict_out_of_bag(forest, self._compute.settings).mean)
        self._bar.update()
        return found
