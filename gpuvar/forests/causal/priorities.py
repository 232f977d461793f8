"""The forest's own priorities: each fold's effects, from a GAM and trees that saw none of it.

Effects out of bag would not do. A row's noise raises those of the rows like it and not its own, so
the rows with high noise rank last. Where features have few values, that alone would set the order.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, exactly_beside, with_its_table
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.ensemble.score import predict
from gpuvar.execution.protocol import RunSettings
from gpuvar.execution.rows import values_at_rows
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
    rules, compute = _rules_like(model.ensemble, settings), exactly_beside(model.ensemble, settings)
    rows = training.units.sample_of_rows(budgets.HETEROGENEITY, seed)
    sample = training.subset(rows)

    def trees_without(fold: int) -> Ensemble:
        others = sample.subset(np.flatnonzero(folds[rows] != fold))
        if others.units.count < 2:
            raise ValueError("The forest needs 3 clusters to rank the rows. Give a priority.")
        fitted = move(_gams(trends, others.features, fold), namespace(others.response))
        left = replace(others, response=others.response - fitted)
        options = compute, Effect(), model.ensemble.plan.forest.k
        return auxiliary_forest(left, rules, PAIRS, substream(seed, fold), *options).without_table()

    forests = {fold: trees_without(fold) for fold in np.unique(folds[folds >= 0]).tolist()}
    ranked = partial(_effects, trends, forests, shares)
    where = with_its_table(model.ensemble, compute)
    return to_host(values_at_rows(training, ranked, [folds], where)), folds


def _effects(
    trends: list[Trend],
    forests: dict[int, Ensemble],
    shares: np.ndarray,
    features: Array,
    folds: np.ndarray,
) -> Array:
    xp = namespace(features)
    found = xp.zeros((len(features), next(iter(forests.values())).job.n_outputs))
    for fold, trees in forests.items():
        if len(own := move(np.flatnonzero(folds == fold), xp)):
            points = features[own]
            correction = move(predict(trees, points, RunSettings(1, verbose=False)), xp)
            found[own] = _gams(trends, points, fold) + move(shares, xp) * correction
    return found


def _gams(trends: list[Trend], points: Array, fold: int) -> Array:
    xp, each = namespace(points), [t.predict(points, 1, np.full(len(points), fold)) for t in trends]
    return xp.stack(each, axis=1) if each else xp.zeros((len(points), 1))


def _rules_like(ensemble: Ensemble, settings: RunSettings) -> TreeRules:
    """A stored forest remembers only the size of its leaves, and whether it is honest."""
    leaf_rows = ensemble.calibration(settings).leaf_rows or USUAL_LEAF_ROWS
    leaf = max(1, round(leaf_rows / LEAF_OVER_LEAST))
    n_columns = len(ensemble.training.n_levels)
    return TreeRules(n_columns, 2, leaf, UNLIMITED_DEPTH, 256, ensemble.job.rules.honest)
