"""Noticing features that give the outcome away."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, move, namespace, ratio, to_host

SAMPLED_ROWS, FEWEST_ROWS = 1000, 30
MOST_DATES, MOST_OUTCOMES = 16, 16
LEAST_CORRELATION = 0.999
"""A copy may have been rounded, or be in another unit."""


def leaking_columns(features: Array, outcomes: Array, schema: Any) -> list[str]:
    """Those that hold an outcome in some form, and two dates that lie an outcome apart."""
    if len(features) < FEWEST_ROWS or features.shape[1] == 1:
        return []
    if features.dtype == object:  # A bagged estimator's table holds the caller's own values.
        features = np.stack(list(map(_as_numbers, features.T)), axis=1)
    xp, names = namespace(features), [column.name for column in schema.columns]
    dates = [at for at, column in enumerate(schema.columns) if column.kind == "date"]
    pairs = list(combinations(dates[:MOST_DATES], 2))
    spans = [features[:, a : a + 1] - features[:, b : b + 1] for a, b in pairs]
    suspects, leaks = xp.concatenate([features, *spans], axis=1), False
    for at in range(min(outcomes.shape[1], MOST_OUTCOMES)):
        outcome = move(outcomes, xp)[:, at : at + 1]
        in_line = _correlations(suspects, outcome) >= LEAST_CORRELATION
        leaks = leaks | in_line | _moves_with(suspects, outcome)
    sources = [*((at,) for at in range(len(names))), *pairs]
    found = (names[at] for each in np.flatnonzero(to_host(leaks)) for at in sources[each])
    return list(dict.fromkeys(found))


def _as_numbers(values: np.ndarray) -> np.ndarray:
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)


def _moves_with(columns: Array, outcome: Array) -> Array:
    """Whether each is the outcome on another scale, such as its logarithm, or in other codes."""
    xp = namespace(columns)
    order = xp.argsort(outcome[:, 0])
    ordered, ranked = columns[order], outcome[order]
    rises, falls = ordered[1:] > ordered[:-1], ordered[1:] < ordered[:-1]
    steps = ranked[1:] > ranked[:-1]
    in_step = ((rises | falls) == steps).all(axis=0) & ~xp.isnan(columns).any(axis=0)
    # Where few rows differ from the rest, some column will single them out by chance.
    n_unusual = xp.minimum((outcome > ranked[0]).sum(), (outcome < ranked[-1]).sum())
    is_codes = 5 * steps.sum() <= len(steps)
    # Where rows are copies of a few, every column is a code for y, and none gives it away.
    is_codes = is_codes & ~in_step.all()
    return in_step & (n_unusual >= 5) & (is_codes | ~rises.any(axis=0) | ~falls.any(axis=0))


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
