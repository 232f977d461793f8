"""What may be wrong with a training table that was read without error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.arrays import Array
from gpuvar.data.labels import listed
from gpuvar.inference import leaks
from gpuvar.inference.repeats import copied_share
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet
from gpuvar.warn import warn

FEWEST_EFFECTIVE, MOST_DESIGN_EFFECT = 100, 5
LARGEST_RESPONSE = 1e140
NARROWEST_RESPONSE = 1e-150


def warn_of_copies(training: TrainingSet) -> None:
    if share := copied_share(training):
        warn(
            f"About {share:.0%} of the rows are copies of other rows. Each counts as an "
            "observation of its own, so intervals will be too short. Drop the copies, or give "
            "them one label in clusters=."
        )


def warn_of_heavy_weights(weights: np.ndarray | None, units: Units) -> None:
    """No variance can be read off the few rows that such a fit rests on."""
    if weights is None:
        return
    effective, heaviest = units.effective_count(weights / weights.max(), len(weights))
    if effective < min(FEWEST_EFFECTIVE, units.count / MOST_DESIGN_EFFECT):
        what = "row" if units.starts is None else "cluster"
        warn(
            f"sample_weight is so uneven that the effective number of {what}s is {effective:.0f}, "
            f"of {units.count:,}. The heaviest has {heaviest:.0%} of it all. "
            "Intervals may be far too short. Trim the largest weights if you can."
        )


def warn_of_leaks(
    training: TrainingSet, schema: Any, outcomes_of: Callable[[Array], Array], message: str
) -> None:
    """The `message` has a place for the columns."""
    rows = training.units.sample_of_rows(leaks.SAMPLED_ROWS, seed=0)
    outcomes = outcomes_of(training.response_at(rows))
    if columns := leaks.leaking_columns(training.features_at(rows), outcomes, schema):
        warn(message.format(listed(columns)))


def require_squarable(response: Array) -> None:
    for low, high in zip(response.min(axis=0).tolist(), response.max(axis=0).tolist(), strict=True):
        if (largest := max(-low, high)) > LARGEST_RESPONSE:
            raise ValueError(
                f"y reaches {largest:.3g}, and its variance would overflow. Rescale it."
            )
        if 0 < high - low < NARROWEST_RESPONSE:
            raise ValueError(
                f"y varies by only {high - low:.3g}, and its variance would round to zero. "
                "Rescale it."
            )
