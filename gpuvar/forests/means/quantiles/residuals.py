"""The quantiles of any model. Where its own trees will not do, another forest decides which rows
are alike, by their mean and their spread.

A two-stage model gives no weights to rows. As in Lu and Hardin (2021), a quantile is then the
prediction, plus a quantile of the out-of-bag residuals of like rows. A forest that was tuned for
the mean may be stumps, though the spread of y varies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from gpuvar.arrays import Array, move, move_all, namespace, ratio, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, exactly_beside
from gpuvar.ensemble.grow import Compute
from gpuvar.ensemble.model import Ensemble, Model, Points
from gpuvar.ensemble.plan import RESIDUALS
from gpuvar.estimands import Sample, WeightedMean
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.model import TwoStage
from gpuvar.first_stage.sample import folds_of, weights_at
from gpuvar.forests.means.quantiles.distributions import distributions
from gpuvar.forests.means.quantiles.woodruff import woodruff_limits
from gpuvar.inference.quantities import AtPoints
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, SplitTarget, TrainingSet, TreeRules
from gpuvar.tuning.trials import CERTAIN
from gpuvar.variance import constants
from gpuvar.variance.clusters import clustered_means
from gpuvar.variance.estimate import Bounds, Limits

ROWS_IN_ALL_PAIRS, FEWEST_PAIRS, MOST_PAIRS = 2_000_000, 50, 250
FEWEST_TO_JUDGE = 100
JUDGED, MOST_JUDGED_ROWS, PAIRS_TO_JUDGE = np.array([0.1, 0.5, 0.9]), 2000, 20


def quantile_limits(
    model: Model,
    is_tuned: bool,
    points: Array,
    quantiles: np.ndarray,
    level: float,
    settings: RunSettings,
) -> Limits:
    """(points, quantiles), on the host."""
    if not isinstance(model, TwoStage):
        forest, y = model.ensemble, None
        if is_tuned:
            other = forest.remembered("forest of the spread", lambda: _for_spread(model, settings))
            forest, y = (other.forest, other.values) if other else (forest, None)
        y = to_host(forest.training.response) if y is None else y
        return woodruff_limits(forest, y, points, quantiles, level, settings)
    forest, values, is_shifted, bounds = model.ensemble.remembered(
        "forest of residuals", lambda: _Residuals.of(model, settings)
    )
    given = _with_gam(model, points, settings), quantiles, level, settings
    own = woodruff_limits(forest, values, *given, constants.FOREST_ERROR)
    if not is_shifted:
        return own
    mean = move_all(model.estimate(AtPoints(points), settings).limits(level), np)
    value = bounds.clip(mean.estimate + own.estimate)
    below, above = (
        np.hypot(a - own.estimate, b - mean.estimate)
        for a, b in zip(own[2:], mean[2:], strict=True)
    )
    return Limits(value, np.hypot(own.std, mean.std), value - below, value + above).within(bounds)


class _Residuals(NamedTuple):
    forest: Ensemble
    values: np.ndarray
    """(its rows, 1)."""
    is_shifted: bool
    """If not, the values are y itself. A shift smears a point mass, and lets the outliers that
    sway a mean sway every quantile."""
    bounds: Bounds

    def for_workers(self, kind: str) -> None:
        """They are not asked for quantiles."""

    @classmethod
    def of(cls, model: TwoStage, settings: RunSettings) -> "_Residuals":
        training, seed = model.training, substream(model.ensemble.plan.seed(RESIDUALS), 0)
        rows = training.units.sample_of_rows(budgets.QUANTILES_OF_RESIDUALS, seed)
        table, units = training.subset(rows), training.units.of_rows(training.n_rows)[rows]
        (unseen,) = model.means([Points(table.features, rows, units)], settings)
        unseen.require_two_trees()
        y, features = to_host(table.response), _with_gam(model, table.features, settings)
        table = replace(table, features=features, n_levels=np.append(table.n_levels, np.int32(0)))
        compute = exactly_beside(model.ensemble, settings)
        # Values that differ only by rounding stay tied when y is rescaled.
        both = y, y - to_host(unseen.mean)
        ranked = [(each / (np.ptp(y) or 1.0)).round(9) for each in both]
        grow = partial(_forest_of, n_pairs=PAIRS_TO_JUDGE, seed=seed, compute=compute)
        plain, shifted = (_held_out(table, each, grow, seed, compute).mean() for each in ranked)
        is_shifted = bool(ratio(plain - shifted, plain + shifted).sum() > 0)
        forest = _forest_of(table, ranked[is_shifted], _n_pairs(table), seed, compute)
        bounds = Bounds.of(training.sampled(training.response))
        return cls(forest, both[is_shifted], is_shifted, bounds)


def _for_spread(model: Model, settings: RunSettings) -> _Residuals | bool:
    """False unless it is clearly better than the model's own kind of trees."""
    training, ensemble = model.training, model.ensemble
    seed, compute = substream(ensemble.plan.seed(RESIDUALS), 0), exactly_beside(ensemble, settings)
    table = training.subset(training.units.sample_of_rows(budgets.QUANTILES_OF_RESIDUALS, seed))
    if table.units.count < FEWEST_TO_JUDGE:
        return False
    y, rules = to_host(table.response), ensemble.job.rules
    ranked = (y / (np.ptp(y) or 1.0)).round(9)

    def own_kind(part: TrainingSet, _: np.ndarray) -> Ensemble:
        k = max(2, ensemble.plan.forest.k * part.units.count // training.units.count)
        return auxiliary_forest(part, rules, PAIRS_TO_JUDGE, seed, compute, k=k)

    grow = partial(_forest_of, n_pairs=PAIRS_TO_JUDGE, seed=seed, compute=compute)
    own, other = (_held_out(table, ranked, each, seed, compute) for each in (own_kind, grow))
    gains = (own.losses - other.losses).sum(axis=1, keepdims=True)
    gain, variance, _ = clustered_means(gains, own.weights, own.units)
    if gain.item() <= CERTAIN * variance.item() ** 0.5:
        return False
    return _Residuals(
        _forest_of(table, ranked, _n_pairs(table), seed, compute), y, False, Bounds.of(y)
    )


def _n_pairs(table: TrainingSet) -> int:
    return int(np.clip(ROWS_IN_ALL_PAIRS // table.n_rows, FEWEST_PAIRS, MOST_PAIRS))


def _forest_of(
    table: TrainingSet, values: np.ndarray, n_pairs: int, seed: int, compute: Compute
) -> Ensemble:
    scores = ndtri((rankdata(values, axis=0) - 0.5) / len(values))
    table = replace(table, response=move(scores, namespace(table.features)))
    leaf = max(5, round(len(values) ** 0.5 / 4))
    rules = TreeRules(len(table.n_levels), 2 * leaf, leaf, UNLIMITED_DEPTH, MOST_BINS, True)
    return auxiliary_forest(table, rules, n_pairs, seed, compute, _NormalScores())


class _Judged(NamedTuple):
    losses: np.ndarray
    """The pinball loss of each row, at each of the `JUDGED` quantiles."""
    weights: np.ndarray
    units: np.ndarray

    def mean(self) -> np.ndarray:
        return np.average(self.losses, axis=0, weights=self.weights)


def _held_out(
    table: TrainingSet,
    values: np.ndarray,
    grow: Callable[..., Ensemble],
    seed: int,
    compute: Compute,
) -> _Judged:
    """On a fold that the forest never saw."""
    folds = folds_of(table, seed)
    kept, judged = np.flatnonzero(folds), np.flatnonzero(folds == 0)
    judged = judged[:: -(-len(judged) // MOST_JUDGED_ROWS)]
    forest = grow(table.subset(kept), values[kept])
    distinct, ranks = np.unique(values[kept, 0], return_inverse=True)
    tiles = distributions(
        forest, table.features_at(judged), ranks.astype(np.int32), compute.settings
    )
    errors = values[judged] - np.vstack([distinct[d.ranks[d.steps_at(JUDGED)]] for _, d in tiles])
    units = table.units.of_rows(table.n_rows)[judged]
    return _Judged(errors * (JUDGED - (errors < 0)), weights_at(table, judged), units)


@dataclass(frozen=True)
class _NormalScores(WeightedMean):
    """Splits follow their mean and their spread, which have about equal variances."""

    name: ClassVar[str] = "normal scores"
    splits_on_table: ClassVar[bool] = False
    averages_response: ClassVar[bool] = False

    def split_target(self, sample: Sample) -> SplitTarget:
        scores = sample.response
        both = namespace(scores).concatenate([scores, scores * scores * 0.5**0.5], axis=1)
        return SplitTarget(both, sample.weights)


def _with_gam(model: TwoStage, features: Array, settings: RunSettings) -> Array:
    """The spread of y often follows its mean, which trees would learn slowly."""
    mean = model.trends[0].predict(features, settings.n_threads)
    return namespace(features).concatenate([features, mean[:, None]], axis=1)
