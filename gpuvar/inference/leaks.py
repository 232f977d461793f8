"""Noticing features that give the outcome away."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, move, namespace, ratio, running_minimum, to_host

SAMPLED_ROWS, FEWEST_ROWS = 1000, 30
MOST_DATES, MOST_OUTCOMES = 16, 16
FEWEST_UNUSUAL, FEWEST_CUTS = 15, 8
CELLS_AT_ONCE = 1 << 20
LEAST_COPIED = 0.8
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
    outcomes, step = move(outcomes[:, :MOST_OUTCOMES], xp), CELLS_AT_ONCE // len(features)
    runs = [features[:, at : at + step] for at in range(0, len(names), step)]
    runs += [xp.concatenate(spans, axis=1)] if spans else []
    leaks = to_host(xp.concatenate([_leaks(run, outcomes) for run in runs]))
    sources = [*((at,) for at in range(len(names))), *pairs]
    return list(dict.fromkeys(names[at] for each in np.flatnonzero(leaks) for at in sources[each]))


def _leaks(columns: Array, outcomes: Array) -> Array:
    """Which values are missing may tell too, as for a cause of death."""
    xp, found = namespace(columns), False
    with_missing = xp.concatenate([columns, 1.0 * xp.isnan(columns)], axis=1)
    for at in range(outcomes.shape[1]):
        outcome = outcomes[:, at : at + 1]
        in_line = (_correlations(with_missing, outcome) >= LEAST_CORRELATION).reshape(2, -1)
        order = xp.argsort(outcome[:, 0])
        found = found | in_line.any(axis=0) | _moves_with(columns[order].T, outcome[order, 0])
    return found


def _as_numbers(values: np.ndarray) -> np.ndarray:
    return pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float, na_value=np.nan)


def _moves_with(columns: Array, outcome: Array) -> Array:
    """Whether each of the (columns, rows) is mostly the sorted outcome, or that in other codes, or
    in its order: as its logarithm is, or its tenths, or the number that classes were cut from."""
    xp, steps = namespace(columns), outcome[1:] > outcome[:-1]
    # Where few rows differ from the rest, some column will single them out by chance.
    n_unusual = xp.minimum((outcome > outcome[0]).sum(), (outcome < outcome[-1]).sum())
    is_code = ((columns[:, 1:] != columns[:, :-1]) == steps).all(axis=1)
    # Where rows are copies of a few, every column is a code for y, and none gives it away.
    is_code = is_code & (5 * steps.sum() <= len(steps)) & ~is_code.all()
    signed = xp.concatenate([columns, -columns]) / 2  # So that no difference overflows.
    # From the largest value so far up to the smallest that is still to come.
    gaps = running_minimum(signed[:, ::-1])[:, ::-1][:, 1:] + running_minimum(-signed)[:, :-1]
    has_cuts = ((gaps > 0) & steps).sum(axis=1) >= xp.minimum(steps.sum(), FEWEST_CUTS)
    in_order = (has_cuts & ((gaps >= 0) | ~steps).all(axis=1)).reshape(2, -1).any(axis=0)
    # Only the outcome's distinct values count, as any column may share its many zeros.
    n_copied = ((columns[:, 1:] == outcome[1:]) & steps).sum(axis=1)
    is_copy = (n_copied >= LEAST_COPIED * steps.sum()) & (n_copied >= FEWEST_ROWS)
    is_whole = (n_unusual >= FEWEST_UNUSUAL) & ~xp.isnan(columns).any(axis=1)
    return is_copy | (is_code | in_order) & is_whole


def _correlations(columns: Array, outcome: Array) -> Array:
    """Their sizes, over the rows in which a column has a value. Zero if those are too few."""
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
