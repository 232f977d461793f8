"""The quantiles of any model. A two-stage one gives no weights to rows, so it gets a forest more.

As in Lu and Hardin (2021), a quantile is then the prediction, plus a quantile of the out-of-bag
residuals of like rows. The model's own trees may be stumps, so others decide which rows are alike.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from gpuvar.arrays import Array, move, move_all, namespace, to_host
from gpuvar.ensemble.auxiliary import auxiliary_forest, in_this_process
from gpuvar.ensemble.model import Ensemble, Model, Points
from gpuvar.ensemble.plan import RESIDUALS
from gpuvar.estimands import Sample, WeightedMean
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.model import TwoStage
from gpuvar.forests.means.quantiles.woodruff import woodruff_limits
from gpuvar.inference.quantities import AtPoints
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import substream
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, SplitTarget, TreeRules
from gpuvar.variance import constants
from gpuvar.variance.estimate import Bounds, Limits

ROWS_IN_ALL_PAIRS, FEWEST_PAIRS, MOST_PAIRS = 2_000_000, 50, 250


def quantile_limits(
    model: Model, points: Array, quantiles: np.ndarray, level: float, settings: RunSettings
) -> Limits:
    """(points, quantiles), on the host."""
    if not isinstance(model, TwoStage):
        y = to_host(model.training.response)
        return woodruff_limits(model.ensemble, y, points, quantiles, level, settings)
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
    """If not, the values are y itself: a shift would smear a point mass, such as its zeros."""
    bounds: Bounds

    @classmethod
    def of(cls, model: TwoStage, settings: RunSettings) -> "_Residuals":
        training, seed = model.training, substream(model.ensemble.plan.seed(RESIDUALS), 0)
        rows = training.units.sample_of_rows(budgets.QUANTILES_OF_RESIDUALS, seed)
        table, is_shifted = training.subset(rows), not np.isfinite(model.rule.bounds).any()
        values = y = to_host(table.response)
        if is_shifted:
            units = training.units.of_rows(training.n_rows)[rows]
            (unseen,) = model.means([Points(table.features, rows, units)], settings)
            unseen.require_two_trees()
            values = y - to_host(unseen.mean)
        features = _with_gam(model, table.features, settings)
        # Values that differ only by rounding stay tied when y is rescaled.
        ranks = rankdata((values / (np.ptp(y) or 1.0)).round(9), axis=0)
        scores = move(ndtri((ranks - 0.5) / len(y)), namespace(features))
        table = replace(
            table,
            features=features,
            response=scores,
            n_levels=np.append(table.n_levels, np.int32(0)),
        )
        leaf = max(5, round(len(y) ** 0.5 / 4))
        rules = TreeRules(features.shape[1], 2 * leaf, leaf, UNLIMITED_DEPTH, MOST_BINS, True)
        n_pairs = int(np.clip(ROWS_IN_ALL_PAIRS // len(y), FEWEST_PAIRS, MOST_PAIRS))
        engine = model.ensemble.job.engine
        is_usable = model.ensemble.forest.xp is not np and engine.can.grows_cpu_trees
        compute = in_this_process(settings, engine if is_usable else None)
        forest = auxiliary_forest(table, rules, n_pairs, seed, compute, _NormalScores())
        return cls(forest, values, is_shifted, Bounds.of(training.sampled(training.response)))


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
