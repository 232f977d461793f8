"""Testing whether the effect varies, by predicting each fold from the folds before it.

Predictions out of bag would not do: two rows then predict each other, and their shared noise counts
twice. Folds in sequence make the terms a martingale, whose sum is normal under a constant effect.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr
from scipy.stats import rankdata

from gpuvar.arrays import ratio, to_host
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.auxiliary import auxiliary_forest, in_this_process
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.score import predict
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.sample import FOLDS, Sample, folds_of, rows_for_search
from gpuvar.forests.causal.effects import Effect
from gpuvar.forests.causal.splines import Columns, spline_of
from gpuvar.sampling import budgets
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from gpuvar.variance.clusters import cluster_variance

PAIRS, FEWEST_UNITS = 25, 20


class HeterogeneityTest(NamedTuple):
    statistic: float
    """How well effects were predicted, in standard errors."""
    pvalue: float
    """One-sided, against an effect that is the same for all."""


def sequential_test(training: TrainingSet, seed: int, compute: Compute) -> HeterogeneityTest:
    """The response of `training` is the pseudo-outcome."""
    table = training.subset(training.units.sample_of_rows(budgets.HETEROGENEITY, seed)).on_host()
    if table.units.count < FEWEST_UNITS:
        what = "rows" if table.units.starts is None else "clusters"
        raise ValueError(f"The test needs at least {FEWEST_UNITS} {what}; got {table.units.count}.")
    folds, units = folds_of(table, seed), table.units.of_rows(table.n_rows)
    total, variance, degrees = 0.0, 0.0, 0
    work = compute.shared(partial(_learnt, table, folds, seed, compute.engine))
    for fold, learnt in enumerate(work.map(range(1, FOLDS)), start=1):
        weights = np.asarray(table.weights)[now := folds == fold]
        predicted, observed = (
            each - np.average(each, axis=0, weights=weights)
            for each in (learnt, table.response[now])
        )
        size = np.sqrt(np.average((predicted**2).sum(axis=1), weights=weights))
        # Later folds are predicted from more rows, and so count for more.
        terms = weights * (predicted * observed).sum(axis=1) * ratio(fold**0.5, size)
        total, variance = total + terms.sum(), variance + cluster_variance(terms, units[now])
        degrees += len(np.unique(units[now])) - 1
    statistic = float(ratio(total, np.sqrt(variance)))
    return HeterogeneityTest(statistic, float(stdtr(degrees, -statistic)))


def _learnt(
    table: TrainingSet, folds: np.ndarray, seed: int, engine: Engine, fold: int, n_threads: int
) -> np.ndarray:
    """A fold's ranks, by the sum of the effects of a small forest and a GAM on those before it.

    Under a long-tailed outcome the effects themselves are most extreme where they are noisiest.
    """
    past, points = table.subset(np.flatnonzero(folds < fold)), table.features[folds == fold]
    sample, columns = Sample.of(past, rows_for_search(past), seed), Columns.of(past, engine)
    splines = [spline_of(sample, y, columns) for y in past.response[sample.rows].T]
    leaf = max(5, round(past.n_rows**0.5))
    rules = TreeRules(len(past.n_levels), 2, leaf, UNLIMITED_DEPTH, 256)
    here = in_this_process(RunSettings(n_threads, False), engine, keep=False)
    forest = auxiliary_forest(past, rules, PAIRS, seed, here, Effect())
    found = to_host(predict(forest, points, here.settings)) + Splines(splines).values(points).T
    # What is constant must not be ranked by its rounding.
    return rankdata(found, axis=0) * (np.ptp(found, axis=0) > 1e-9 * np.abs(found).max(axis=0))
