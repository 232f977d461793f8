"""Noticing rows that are copies of others, which would pass for independent evidence."""

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.engines import device
from gpuvar.sampling import budgets
from gpuvar.sampling.generator import U, derive
from gpuvar.trees.training import RemoteFeatures, TrainingSet

CELLS_AT_ONCE = 1 << 17
FEWEST_DISTINCT = 30
REPEATED_SHARE = 0.25


def fingerprints(values: Array) -> Array:
    """An integer for each row, equal for equal rows."""
    if values.dtype == object:  # A bagged estimator's table holds the caller's own values.
        values = pd.util.hash_array(np.array(list(map(repr, values.flat)), object)).reshape(
            values.shape
        )
    xp, width = namespace(values), values.shape[1]
    factors = move(derive(np.ones(1, U), np.arange(width, dtype=U)) | U(1), xp)
    step, found = max(1, (CELLS_AT_ONCE if xp is np else device.tile_cells()) // width), []
    for start in range(0, len(values), step):
        bits = xp.ascontiguousarray(values[start : start + step]).view(U)
        # Round numbers differ only in their high bits, which a product would push out.
        mixed = bits >> U(32)
        mixed ^= bits
        mixed *= factors
        found.append(mixed.sum(axis=1))
    return xp.concatenate(found)


def _row_keys(features: Array, response: Array) -> tuple[np.ndarray, np.ndarray]:
    """Of the features alone, and of the whole row."""
    keys = to_host(fingerprints(features))
    return keys, derive(keys, to_host(fingerprints(response)))


def copied_share(training: TrainingSet) -> float:
    """The share of rows that repeat another; but zero where a discrete table would have such ties.

    Ties are copies if every count has a common factor, or if rows that agree in a column too fine
    to tie by chance agree in y too.
    """
    rows = _rows_that_may_repeat(training)
    if not len(rows):
        return 0.0
    features = training.features_at(rows)
    feature_keys, keys = _row_keys(features, training.response_at(rows))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    if len(counts) < FEWEST_DISTINCT or np.mean(counts > 1) < REPEATED_SHARE:
        return 0.0
    xp, distinct = namespace(features), features[move(first, namespace(features))]
    finest = max(len(xp.unique(fingerprints(column[:, None]))) for column in distinct.T)
    agree = len(np.unique(feature_keys)) >= 0.95 * len(counts)
    copied = np.gcd.reduce(counts) > 1 or (agree and finest >= len(counts) / 2)
    return 1 - len(counts) / len(keys) if copied else 0.0


def _rows_that_may_repeat(training: TrainingSet) -> np.ndarray:
    """A sample, or none at all if y alone shows that few rows are copies."""
    is_remote = isinstance(training.features, RemoteFeatures)
    responses = fingerprints(training.response[: budgets.REPEATED_ROWS if is_remote else None])
    responses = namespace(responses).sort(responses)
    if float((responses[1:] == responses[:-1]).mean()) < REPEATED_SHARE / 2:
        return np.arange(0)
    rows = np.arange(len(responses))
    if not is_remote:
        # Chosen by their contents, so that copies stay together.
        limit = U((2**64 - 1) // max(1, len(rows) // budgets.REPEATED_ROWS))
        keys = fingerprints(training.features)
        rows = to_host(namespace(keys).flatnonzero(derive(keys, keys) <= limit))
    return rows if training.units.rows is None else rows[np.isin(rows, training.units.rows)]


def are_training_rows(training: TrainingSet, features: Array, response: Array) -> bool:
    """Whether the ensemble was fitted on most of these rows.

    In a discrete table a new row has a twin about as often as a training row has one.
    """
    _, asked = _row_keys(features, response)
    # Only rows with one of these responses can match, and a few will do to tell.
    theirs, ours = (to_host(fingerprints(y)) for y in (response, training.response))
    rows = np.flatnonzero(np.isin(ours, theirs))
    rows = rows[: max(10 * budgets.REPEATED_ROWS, len(asked))]
    if not len(rows):
        return False
    own = training.response_at(rows)
    _, known = _row_keys(training.features_at(rows), own)
    distinct, counts = np.unique(known, return_counts=True)
    by_chance = counts[counts > 1].sum() / len(known)
    found = np.isin(asked, distinct).mean()
    whole = len(asked) == training.n_rows and np.array_equal(np.sort(asked), np.sort(known))
    return whole or found > by_chance + max(0.5, 1.5 / np.sqrt(len(asked)))
