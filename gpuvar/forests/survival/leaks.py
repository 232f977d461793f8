"""Noticing features that give the outcome away, as they are known only when follow-up is over."""

from itertools import combinations

import numpy as np

from gpuvar.arrays import Array, move, namespace, ratio, to_host
from gpuvar.data import Schema
from gpuvar.data.labels import listed
from gpuvar.trees.training import TrainingSet
from gpuvar.warn import warn

SAMPLED_ROWS, FEWEST_ROWS = 1000, 30
MOST_DATES = 16
LEAST_CORRELATION = 0.999
"""Times may have been rounded, or be in another unit."""


def warn_of_leaks(training: TrainingSet, schema: Schema) -> None:
    """Of the event or the time among the features, and of two dates that lie the time apart."""
    rows = training.units.sample_of_rows(SAMPLED_ROWS, seed=0)
    if len(rows) < FEWEST_ROWS:
        return
    features, names = training.features_at(rows), [column.name for column in schema.columns]
    xp = namespace(features)
    dates = [at for at, column in enumerate(schema.columns) if column.kind == "date"]
    pairs = list(combinations(dates[:MOST_DATES], 2))
    spans = [features[:, a : a + 1] - features[:, b : b + 1] for a, b in pairs]
    suspects, outcome = xp.concatenate([features, *spans], axis=1), training.response_at(rows)
    found = [_correlations(suspects, move(outcome, xp)[:, at : at + 1]) for at in (0, 1)]
    sources = [*((at,) for at in range(len(names))), *pairs]
    leaking = np.flatnonzero(to_host(xp.maximum(*found) >= LEAST_CORRELATION))
    if columns := list(dict.fromkeys(names[at] for each in leaking for at in sources[each])):
        warn(
            f"The event or its time can be read off {listed(columns)} among the features, so the "
            "forest will look far better than it is. Keep only what is known when follow-up starts."
        )


def _correlations(columns: Array, outcome: Array) -> Array:
    """Their sizes, over the rows in which a column has no gap. Zero if those are too few."""
    xp = namespace(columns)
    present = ~xp.isnan(columns)
    count = present.sum(axis=0)

    def standardised(values: Array) -> Array:
        values = xp.where(present, values, 0.0)
        values = ratio(values, xp.abs(values).max(axis=0))
        values = (values - ratio(values.sum(axis=0), count)) * present
        return ratio(values, xp.sqrt((values * values).sum(axis=0)))

    correlations = (standardised(columns) * standardised(outcome)).sum(axis=0)
    return xp.abs(correlations) * (count >= FEWEST_ROWS)
