"""What may be wrong with a training table that was read without error."""

from collections.abc import Callable
from typing import Any

from gpuvar.arrays import Array
from gpuvar.data.labels import listed
from gpuvar.inference import leaks
from gpuvar.inference.repeats import copied_share
from gpuvar.trees.training import TrainingSet
from gpuvar.warn import warn

LARGEST_RESPONSE = 1e140
NARROWEST_RESPONSE = 1e-150


def warn_of_copies(training: TrainingSet) -> None:
    if share := copied_share(training):
        warn(
            f"About {share:.0%} of the rows are copies of other rows. Each counts as an "
            "observation of its own, so intervals will be too short. Drop the copies, or give "
            "them one label in clusters=."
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
