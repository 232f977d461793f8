"""The conditional average treatment effect (CATE): its estimand, its model and its R-loss."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gpuvar.arrays import move, namespace, ratio, to_host
from gpuvar.ensemble.grow import Beside
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.plan import KINDS_OWN
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.ensemble.sizing import FEWEST_TREES
from gpuvar.estimands import WeightedMean
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.gam.evaluation import Splines
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.model import TwoStage, VarianceRule
from gpuvar.first_stage.stacking import DOUBTFUL, TRUSTING, ForestWeight, Line, unseen_by_copies
from gpuvar.first_stage.trend import Trend
from gpuvar.forests.causal.nuisance import CrossFitted
from gpuvar.sampling import budgets
from gpuvar.trees.training import TrainingSet


@dataclass(frozen=True)
class Effect(WeightedMean):
    """The R-learner: the slope of y on the treatment w, both as Robinson's residuals.

    The pseudo-outcome is their ratio, with weight w^2. So the forest's weighted mean is its mean of
    leaf mean(w y) over its mean of leaf mean(w^2), and splits reduce the R-loss, the squares of
    y - effect * w. With several arms, the pseudo-outcomes are the AIPW scores.
    """

    name: ClassVar[str] = "effect"
    averages_response: ClassVar[bool] = False


def fit_effects(
    stage: CrossFitted,
    rule: VarianceRule,
    grow_on: Callable[[TrainingSet, Beside], Ensemble],
    settings: RunSettings,
) -> TwoStage:
    """A GAM, and a forest on what it leaves. Rows that they never saw give their weights."""
    table, observed = stage.table, to_host(stage.table.response)
    weights, units = np.asarray(table.weights), table.units.of_rows(table.n_rows)
    pairs = zip(stage.effects.T, observed.T, strict=True)
    lines = [Line.through(*pair, weights, units, TRUSTING) for pair in pairs]
    kept = np.stack(list(map(Line.at, lines, stage.effects.T)), axis=1)
    left = (observed - kept) * (units >= 0)[:, None]
    gams = [
        Splines(_along(lines[at], each) for each in own) for at, own in enumerate(stage.splines)
    ]

    def stacked(ensemble: Ensemble, slopes: Iterable[float]) -> TwoStage:
        trends = [Trend(gam, True, slope) for gam, slope in zip(gams, slopes, strict=True)]
        return TwoStage.of(trends, stage.folds, table.response, ensemble, rule)

    def beside(ensemble: Ensemble) -> float:
        sample, unseen = unseen_by_copies(ensemble, budgets.STACKING_OF_EFFECTS, settings)
        slopes = (
            ForestWeight.of(sample, each, 0 * each, True, *unseen[:, :, at]).shrunk
            for at, each in enumerate(left[sample.rows].T)
        )
        return stacked(ensemble, slopes).variance_beside_trees(settings)

    # A small forest's noise would lower its own weight, and so hide what it could add.
    residuals = replace(table, response=move(left, namespace(table.response)))
    ensemble = grow_on(residuals, Beside(beside, FEWEST_TREES))
    rows = table.units.sample_of_rows(budgets.STACKING_OF_EFFECTS, ensemble.plan.seed(KINDS_OWN))
    unseen = predict_out_of_bag(ensemble, settings, rows)
    judged = np.where(to_host(unseen.n_trees)[:, 0] > 0, units[rows], -1)
    # A GAM seldom leaves much, so the forest has to show that it did.
    pairs = zip(to_host(unseen.mean).T, left[rows].T, strict=True)
    return stacked(
        ensemble, (Line.through(*p, weights[rows], judged, DOUBTFUL).slope for p in pairs)
    )


def _along(line: Line, spline: Spline) -> Spline:
    """Its error stays whole: an effect that was shrunk away is not thereby known to be absent."""
    coefficients = line.slope * spline.coefficients
    coefficients[0] += line.intercept
    return spline._replace(coefficients=coefficients)


def share_of_loss_removed(table: TrainingSet, effects: np.ndarray) -> float:
    """Of the R-loss of the best constant effect. The response is the pseudo-outcome."""
    observed, weights = to_host(table.response), np.asarray(table.weights)
    constant = np.average(observed, axis=0, weights=weights)
    loss, least = (
        weights @ ((observed - each) ** 2).sum(axis=1)
        for each in (effects.reshape(observed.shape), constant)
    )
    return float(1 - ratio(loss, least, 1.0))
