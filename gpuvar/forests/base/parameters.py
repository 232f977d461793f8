"""Checking an estimator's parameters and a method's options."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
from joblib import cpu_count

from gpuvar.engines.select import ENGINES
from gpuvar.ensemble.plan import LARGE_SUBSAMPLE
from gpuvar.execution.protocol import RunSettings
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer, is_fraction, is_integer, share_of
from gpuvar.trees.arithmetic import MOST_COLUMNS
from gpuvar.trees.binning import MOST_BINS
from gpuvar.trees.training import UNLIMITED_DEPTH, TreeRules
from gpuvar.warn import warn


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {name}={value!r}.")
    return value


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got level={level!r}.")
    return float(level)


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {name}={value!r}.")


def _check_jobs(name: str, value: Any) -> None:
    if value is not None and (not is_integer(value) or value == 0):
        raise ValueError(f"{name} must be None or a non-zero integer; got {name}={value!r}.")


def _check_verbose(name: str, value: Any) -> None:
    if not (isinstance(value, int | np.integer | np.bool_) or str(value) == "auto"):
        raise ValueError(f"{name} must be 'auto', True or False; got {name}={value!r}.")


def _check_limit(name: str, value: Any) -> None:
    if value is not None:
        check_integer(name, value, 1)


CONSTRAINTS: dict[str, Callable[[str, Any], Any]] = {
    "large_subsample": partial(check_choice, choices=LARGE_SUBSAMPLE),
    "max_depth": _check_limit,
    "max_categories": _check_limit,
    "tune": _check_flag,
    "max_bins": partial(check_integer, low=2, high=MOST_BINS),
    "engine": partial(check_choice, choices=ENGINES),
    "n_jobs": _check_jobs,
    "verbose": _check_verbose,
    "honest": _check_flag,
    "debias": _check_flag,
    "link": partial(check_choice, choices=("identity", "log")),
    "store_trees": _check_flag,
}
"""Checked before the table is read. The other parameters are checked against the table."""


def check_parameters(parameters: Mapping[str, Any]) -> None:
    for name, check in CONSTRAINTS.items():
        if name in parameters:
            check(name, parameters[name])


def parameter_defaults(estimator: type) -> dict[str, Any]:
    parameters = inspect.signature(estimator).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


@cache
def _n_cores() -> int:
    """Reading the container's limits takes as long as a small prediction."""
    return cpu_count()


def resolve_settings(n_jobs: Any, verbose: Any) -> RunSettings:
    check_parameters({"n_jobs": n_jobs, "verbose": verbose})
    jobs = int(n_jobs or 1)
    n_threads = jobs if jobs > 0 else max(1, _n_cores() + 1 + jobs)
    return RunSettings(n_threads, verbose if isinstance(verbose, str) else bool(verbose))


def resolve_rules(forest: Any, n_columns: int, k: int, units: Units) -> TreeRules:
    """Fractions of rows refer to a tree's own rows, as for a scikit-learn tree fitted on them."""
    if n_columns > MOST_COLUMNS:
        raise ValueError(f"X has {n_columns:,} columns, and the limit is {MOST_COLUMNS:,}.")
    if forest.honest and k < 2:
        raise ValueError(
            "honest=True halves each subsample, which must hold at least 2 rows or clusters; "
            f"max_samples={forest.max_samples!r} gives it {k}."
        )
    n_rows = units.rows_in(k // 2 if forest.honest else k)
    rules = TreeRules(
        _resolve_max_features(forest.max_features, n_columns),
        _resolve_rows("min_samples_split", forest.min_samples_split, 2, n_rows),
        _resolve_rows("min_samples_leaf", forest.min_samples_leaf, 1, n_rows),
        int(min(forest.max_depth or UNLIMITED_DEPTH, UNLIMITED_DEPTH)),
        int(forest.max_bins),
        bool(forest.honest),
    )
    if n_rows < max(rules.min_samples_split, 2 * rules.min_samples_leaf) and not forest.tune:
        warn(
            f"No tree can split, so the trees give one value everywhere: each has {n_rows} "
            f"row(s) to split, with min_samples_split={forest.min_samples_split!r} and "
            f"min_samples_leaf={forest.min_samples_leaf!r}. Lower those, or use more rows."
        )
    return rules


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
