"""The kinds of forest that the command fits, and which flags belong to each."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

import gpuvar
from gpuvar.estimators.lazy import flat_frame
from gpuvar.intervals import FIELDS


class Task(NamedTuple):
    description: str
    estimator: str
    columns: tuple[str, ...]
    """The flags that name its outcome. Giving just these chooses it."""
    options: tuple[str, ...]
    """Its own among the flags that not every task takes."""
    results: Callable[[Any, pd.DataFrame, argparse.Namespace], pd.DataFrame]
    """From a fitted forest and new rows."""


def _intervals(forest: Any, features: pd.DataFrame, args: argparse.Namespace) -> pd.DataFrame:
    return flat_frame(forest.predict_interval(features, args.level, args.method, args.kind))


def _survival(forest: Any, features: pd.DataFrame, args: argparse.Namespace) -> pd.DataFrame:
    columns = {"risk": forest.predict(features)}
    if args.times or args.horizon is None or args.simultaneous:
        times = args.times or _round_times(forest.times_)
        curves = forest.predict_survival(features, times, args.level, args.simultaneous)
        for at, time in enumerate(times):
            columns |= {f"survival_{time:.15g}_{f}": getattr(curves, f)[:, at] for f in FIELDS}
    if args.horizon is not None:
        means = forest.restricted_mean(features, args.horizon, args.level)
        columns |= {f"restricted_mean_{field}": getattr(means, field) for field in FIELDS}
    return pd.DataFrame(columns)


def _round_times(times: Any) -> list[float]:
    """Near the quartiles of `times`, to two digits, and never past the last."""
    quartiles = [float(times[len(times) * quarter // 4]) for quarter in (1, 2, 3)]
    rounded = (float(f"{time:.2g}") for time in quartiles)
    return sorted({min(time, float(times[-1])) for time in rounded})


PREDICTION = Task(
    "a forest fitted with --target",
    "MatchedForestRegressor",
    ("target",),
    ("classify", "class_weight", "debias", "method", "kind"),
    _intervals,
)
SURVIVAL = Task(
    "a survival forest, fitted with --time and --event",
    "MatchedSurvivalForest",
    ("event", "time"),
    ("max_periods", "times", "simultaneous", "horizon"),
    _survival,
)
CAUSAL = Task(
    "a causal forest, fitted with --target and --treatment",
    "MatchedCausalForest",
    ("target", "treatment"),
    ("propensity", "debias", "method"),
    _intervals,
)
TASKS = (PREDICTION, SURVIVAL, CAUSAL)
_DEFAULTS = {"method": "pooled", "kind": "confidence"}


def task_of_flags(args: argparse.Namespace) -> Task:
    given = {flag for task in TASKS for flag in task.columns if _is_given(args, flag)}
    for task in TASKS:
        if given == set(task.columns):
            return _with_own_flags(task, args)
    forms = ", or ".join(" with ".join(f"--{flag}" for flag in task.columns) for task in TASKS)
    raise ValueError(f"Say what to predict with {forms}.")


def task_of_model(forest: Any, args: argparse.Namespace) -> Task:
    matches = (task for task in TASKS if isinstance(forest, getattr(gpuvar, task.estimator)))
    return _with_own_flags(next(matches, PREDICTION), args)


def _with_own_flags(task: Task, args: argparse.Namespace) -> Task:
    for other in TASKS:
        for flag in other.options:
            if flag not in task.options and _is_given(args, flag):
                raise ValueError(f"--{flag.replace('_', '-')} is for {other.description}.")
    return task


def _is_given(args: argparse.Namespace, flag: str) -> bool:
    value = getattr(args, flag, None)
    return value is not False and value not in (None, [], _DEFAULTS.get(flag))
