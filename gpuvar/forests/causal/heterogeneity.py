"""Testing whether the effect varies, by predicting each fold from the folds before it.

Predictions out of bag would not do: two rows then predict each other, and their shared noise counts
twice. Folds in sequence make the terms a martingale, whose sum is normal under a constant effect.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr
from scipy.stats import rankdata

from gpuvar.arrays import ratio
from gpuvar.ensemble.auxiliary import auxiliary_forest, in_this_process
from gpuvar.ensemble.score import predict
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.threads import one_blas_thread
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.sample import FOLDS, Sample, folds_of, rows_for_search
from gpuvar.forests.causal.effects import Effect
from gpuvar.forests.causal.splines import spline_of
from gpuvar.sampling import budgets
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from gpuvar.variance.clusters import cluster_variance

PAIRS, FEWEST_UNITS = 25, 20


class HeterogeneityTest(NamedTuple):
    statistic: float
    """How well effects were predicted, in standard errors."""
    pvalue: float
    """One-sided, against an effect that is the same for all."""


def sequential_test(training: TrainingSet, seed: int, settings: RunSettings) -> HeterogeneityTest:
    """The response of `training` is the pseudo-outcome."""
    table = training.subset(training.units.sample_of_rows(budgets.HETEROGENEITY, seed)).on_host()
    if table.units.count < FEWEST_UNITS:
        what = "rows" if table.units.starts is None else "clusters"
        raise ValueError(f"The test needs at least {FEWEST_UNITS} {what}; got {table.units.count}.")
    folds, units = folds_of(table, seed), table.units.of_rows(table.n_rows)
    total, variance, degrees = 0.0, 0.0, 0
    for fold in range(1, FOLDS):
        now = folds == fold
        past, weights = table.subset(np.flatnonzero(folds < fold)), np.asarray(table.weights)[now]
        predicted, observed = (
            each - np.average(each, axis=0, weights=weights)
            for each in (_learnt(past, table.features[now], seed, settings), table.response[now])
        )
        size = np.sqrt(np.average((predicted**2).sum(axis=1), weights=weights))
        # Later folds are predicted from more rows, and so count for more.
        terms = weights * (predicted * observed).sum(axis=1) * ratio(fold**0.5, size)
        total, variance = total + terms.sum(), variance + cluster_variance(terms, units[now])
        degrees += len(np.unique(units[now])) - 1
    statistic = float(ratio(total, np.sqrt(variance)))
    return HeterogeneityTest(statistic, float(stdtr(degrees, -statistic)))


def _learnt(past: TrainingSet, points: np.ndarray, seed: int, settings: RunSettings) -> np.ndarray:
    """The points' ranks by the sum of a small forest's and a GAM's effects.

    Under a long-tailed outcome the effects themselves are most extreme where they are noisiest.
    """
    sample = Sample.of(past, rows_for_search(past), seed)
    with one_blas_thread():
        splines = [spline_of(sample, y, past.n_levels) for y in past.response[sample.rows].T]
    leaf = max(5, round(past.n_rows**0.5))
    rules = TreeRules(len(past.n_levels), 2, leaf, UNLIMITED_DEPTH, 256)
    here = in_this_process(settings, keep=False)
    forest = auxiliary_forest(past, rules, PAIRS, seed, here, Effect())
    found = predict(forest, points, here.settings) + Splines(splines).values(points).T
    # What is constant must not be ranked by its rounding.
    return rankdata(found, axis=0) * (np.ptp(found, axis=0) > 1e-9 * np.abs(found).max(axis=0))
