"""Conditional treatment effects, and their averages."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.estimands import WeightedMean
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.clusters import clustered_means
from gpuvar.variance.estimate import Estimate


@dataclass(frozen=True)
class Effect(WeightedMean):
    """The slope of y on the treatment w, both less their predictions from X.

    The response is their ratio, with weight w^2. So the forest's weighted mean is its mean of leaf
    mean(w y) over its mean of leaf mean(w^2), and splits reduce the squares of y - effect * w.
    """

    name: ClassVar[str] = "effect"
    averages_response: ClassVar[bool] = False


class RowValues(NamedTuple):
    """What average effects need beside the forest's own table."""

    sample_weight: np.ndarray
    standardised_square: np.ndarray
    """(w - e)^2 / Var(w | x), for a treatment w with expectation e."""


def average_effects(
    training: TrainingSet, rows: RowValues, effects: np.ndarray, groups: np.ndarray
) -> Estimate:
    """The mean, in each group of rows, of the doubly robust scores

        effect + (w - e) (y - m - effect (w - e)) / Var(w | x),

    from (rows, 1) out-of-bag `effects`.
    """
    scores = effects + rows.standardised_square[:, None] * (to_host(training.response) - effects)
    sampled = (scores, rows.sample_weight, training.units.of_rows(training.n_rows), groups)
    means, variance, degrees = clustered_means(*map(training.sampled, sampled))
    if not degrees.all():
        what = "row" if training.units.starts is None else "cluster"
        raise ValueError(
            f"{np.sum(degrees == 0)} of the groups have a single {what}, and so no error."
        )
    return Estimate(means, variance, 0.0, 1 / degrees)
