"""The forest's own priorities: each fold's effects, from a GAM and trees that saw none of it.

Effects out of bag would not do. A row's noise raises those of the rows like it and not its own, so
the rows with high noise rank last. Where features have few values, that alone would set the order.
"""

from dataclasses import replace

import numpy as np

from gpuvar.arrays import move, namespace, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, in_this_process
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.ensemble.score import predict
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.sample import folds_of
from gpuvar.first_stage.trend import Trend
from gpuvar.forests.causal.effects import Effect
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.training import LEAF_OVER_LEAST, UNLIMITED_DEPTH, TreeRules

PAIRS = 50
USUAL_LEAF_ROWS = 16


def own_priorities(
    model: Model, trends: list[Trend], given: np.ndarray | None, settings: RunSettings
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, effects), to be compared only within a fold; and each row's fold, as `given` by the
    cross-fitting of the `trends`."""
    training, seed = model.training, model.ensemble.plan.seed(KINDS_OWN)
    folds = folds_of(training, seed) if given is None else given
    shares = np.array([trend.forest_weight for trend in trends] or [1.0])
    rules, quiet = _rules_like(model.ensemble, settings), settings._replace(verbose=False)
    rows, found = (
        training.units.sample_of_rows(budgets.HETEROGENEITY, seed),
        np.zeros(training.response.shape),
    )
    sample = training.subset(rows).on_host()

    def splines(points: np.ndarray, fold: int) -> np.ndarray:
        each = [t.predict(points, quiet.n_threads, np.full(len(points), fold)) for t in trends]
        return np.stack(each, axis=1) if each else np.zeros((len(points), 1))

    def trees_without(fold: int) -> Ensemble:
        others = sample.subset(np.flatnonzero(folds[rows] != fold))
        if others.units.count < 2:
            raise ValueError("The forest needs 3 clusters to rank the rows. Give a priority.")
        left = replace(others, response=others.response - splines(others.features, fold))
        options = in_this_process(settings), Effect(), model.ensemble.plan.forest.k
        return auxiliary_forest(left, rules, PAIRS, substream(seed, fold), *options).without_table()

    forests = {fold: trees_without(fold) for fold in np.unique(folds[folds >= 0]).tolist()}
    for run, features in training.feature_batches():
        for fold, trees in forests.items():
            if (own := folds[run] == fold).any():
                points = to_host(features[move(np.flatnonzero(own), namespace(features))])
                found[run][own] = splines(points, fold) + shares * predict(trees, points, quiet)
    return found, folds


def _rules_like(ensemble: Ensemble, settings: RunSettings) -> TreeRules:
    """A stored forest remembers only the size of its leaves, and whether it is honest."""
    leaf_rows = ensemble.calibration(settings).leaf_rows or USUAL_LEAF_ROWS
    leaf = max(1, round(leaf_rows / LEAF_OVER_LEAST))
    n_columns = len(ensemble.training.n_levels)
    return TreeRules(n_columns, 2, leaf, UNLIMITED_DEPTH, 256, ensemble.job.rules.honest)
