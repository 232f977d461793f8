"""Checking an estimator's parameters and a method's options."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from joblib import cpu_count

from gpuvar.execution.protocol import Pace
from gpuvar.sampling.sizes import check_integer, is_fraction, is_integer, share_of
from gpuvar.trees.arithmetic import MOST_COLUMNS
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TreeRules


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {name}={value!r}.")
    return value


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got level={level!r}.")
    return float(level)


def resolve_pace(n_jobs: Any, verbose: Any) -> Pace:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got n_jobs={n_jobs!r}.")
    if not (isinstance(verbose, int | np.integer | np.bool_) or str(verbose) == "auto"):
        raise ValueError(f"verbose must be 'auto', True or False; got verbose={verbose!r}.")
    jobs = int(n_jobs or 1)
    n_threads = jobs if jobs > 0 else max(1, cpu_count() + 1 + jobs)
    return Pace(n_threads, verbose if isinstance(verbose, str) else bool(verbose))


def resolve_rules(forest: Any, n_columns: int, rows_per_tree: int) -> TreeRules:
    """Fractions of rows refer to a tree's own rows, as for a scikit-learn tree fitted on them."""
    if n_columns > MOST_COLUMNS:
        raise ValueError(f"X has {n_columns:,} columns, and the limit is {MOST_COLUMNS:,}.")
    depth = UNLIMITED_DEPTH if forest.max_depth is None else forest.max_depth
    return TreeRules(
        _resolve_max_features(forest.max_features, n_columns),
        _resolve_rows("min_samples_split", forest.min_samples_split, 2, rows_per_tree),
        _resolve_rows("min_samples_leaf", forest.min_samples_leaf, 1, rows_per_tree),
        min(check_integer("max_depth", depth, 1), UNLIMITED_DEPTH),
        check_integer("max_bins", forest.max_bins, 2, MOST_BINS),
    )


def _resolve_max_features(value: Any, n_columns: int) -> int:
    named = {"sqrt": math.isqrt(n_columns), "log2": n_columns.bit_length() - 1}
    if value is None:
        return n_columns
    if isinstance(value, str) and value in named:
        return max(1, named[value])
    if is_fraction(value):
        return max(1, share_of(value, n_columns))
    if is_integer(value) and 1 <= value <= n_columns:
        return int(value)
    raise ValueError(
        f"max_features must be a fraction, a count from 1 to the {n_columns} feature(s) of X, "
        f"'sqrt', 'log2' or None; got max_features={value!r}."
    )


def _resolve_rows(name: str, value: Any, least: int, rows_per_tree: int) -> int:
    if is_fraction(value):
        return max(least, math.ceil(value * rows_per_tree))
    if is_integer(value) and value >= least:
        return min(int(value), np.iinfo(np.int32).max)
    raise ValueError(
        f"{name} must be a fraction or an integer of at least {least}; got {name}={value!r}."
    )
