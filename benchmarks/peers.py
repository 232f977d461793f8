"""Other packages' forests and variances, with the same tree settings as ours."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import RandomForestRegressor


class Task(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    points: np.ndarray
    n_trees: int
    k: int
    max_features: int
    min_samples_split: int
    threads: int
    seed: int
    min_samples_leaf: int = 1
    """Only the forests of FOR_LARGE_TABLES are given this, in place of `min_samples_split`."""


class Result(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray
    """NaN from a package that has none."""
    seconds: float
    """Fit plus variance. Imports, and R's start-up and file reading, are not counted."""


def ranger(task: Task, method: str = "infjack") -> Result:
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"x": task.X, "y": task.y, "points": task.points}.items():
            np.ascontiguousarray(array, np.float64).tofile(Path(folder, name))
        script = Path(__file__).with_name("ranger.R")
        arguments = [script, folder, task.X.shape[1], *task[3:9], method]
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        output = np.fromfile(Path(folder, method))
    estimate, std = output[1:].reshape(2, -1)
    return Result(estimate, std**2, output[0])


def econml(task: Task, honest: bool = False) -> Result:
    from econml.grf import RegressionForest

    start = time.perf_counter()
    forest = RegressionForest(
        task.n_trees,
        max_samples=task.k,
        max_features=task.max_features,
        min_samples_split=task.min_samples_split,
        min_samples_leaf=1,
        min_balancedness_tol=0.5,
        honest=honest,
        n_jobs=task.threads,
        random_state=task.seed,
    )
    estimate, variance = forest.fit(task.X, task.y).predict_and_var(task.points)
    return Result(estimate.ravel(), variance.ravel(), time.perf_counter() - start)


def forestci(task: Task, calibrate: bool = True) -> Result:
    """scikit-learn's forest draws its k rows with replacement."""
    from forestci import random_forest_error

    start = time.perf_counter()
    forest = RandomForestRegressor(
        task.n_trees,
        max_samples=task.k,
        max_features=task.max_features,
        min_samples_split=task.min_samples_split,
        n_jobs=task.threads,
        random_state=task.seed,
    ).fit(task.X, task.y)
    variance = random_forest_error(forest, task.X.shape, task.points, calibrate=calibrate)
    seconds = time.perf_counter() - start
    return Result(forest.predict(task.points), variance, seconds)


def lightgbm(task: Task) -> Result:
    from lightgbm import LGBMRegressor

    forest = LGBMRegressor(
        boosting_type="rf",
        n_estimators=task.n_trees,
        subsample=task.k / len(task.X),
        subsample_freq=1,
        feature_fraction_bynode=task.max_features / task.X.shape[1],
        min_child_samples=task.min_samples_leaf,
        num_leaves=task.k // task.min_samples_leaf,
        n_jobs=task.threads,
        random_state=task.seed,
        verbose=-1,
    )
    return without_variance(forest, task)


def xgboost(task: Task) -> Result:
    from xgboost import XGBRFRegressor

    forest = XGBRFRegressor(
        n_estimators=task.n_trees,
        subsample=task.k / len(task.X),
        colsample_bynode=task.max_features / task.X.shape[1],
        min_child_weight=task.min_samples_leaf,
        max_depth=0,
        tree_method="hist",
        n_jobs=task.threads,
        random_state=task.seed,
    )
    return without_variance(forest, task)


def ydf(task: Task) -> Result:
    """With binned columns, like the others, and no out-of-bag scores."""
    from ydf import RandomForestLearner
    from ydf import Task as Goal

    learner = RandomForestLearner(
        label="y",
        task=Goal.REGRESSION,
        num_trees=task.n_trees,
        bootstrap_size_ratio=task.k / len(task.X),
        sampling_with_replacement=False,
        num_candidate_attributes=task.max_features,
        min_examples=task.min_samples_leaf,
        max_depth=-1,
        discretize_numerical_columns=True,
        compute_oob_performances=False,
        num_threads=task.threads,
        random_seed=task.seed,
    )
    table, points = ({f"x{j}": x for j, x in enumerate(X.T)} for X in (task.X, task.points))
    start = time.perf_counter()
    estimate = learner.train(table | {"y": task.y}, verbose=0).predict(points)
    return Result(estimate, np.full(len(estimate), np.nan), time.perf_counter() - start)


def without_variance(forest: Any, task: Task) -> Result:
    start = time.perf_counter()
    estimate = forest.fit(task.X, task.y).predict(task.points)
    return Result(estimate, np.full(len(estimate), np.nan), time.perf_counter() - start)


def installed(variants: dict[str, Callable[[Task], Result]]) -> dict[str, Callable[[Task], Result]]:
    """The variants, named after their package, that can run here."""
    present = {name.split()[0]: _is_installed(name.split()[0]) for name in variants}
    for package in [package for package, found in present.items() if not found]:
        print(f"{package} is not installed, and is left out.")
    return {name: run for name, run in variants.items() if present[name.split()[0]]}


def _is_installed(package: str) -> bool:
    if package != "ranger":
        return find_spec(package) is not None
    probe = ["Rscript", "-e", "library(ranger)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


FOR_COVERAGE = {
    "econml": econml,
    "econml honest": partial(econml, honest=True),
    "forestci": forestci,
    "ranger": ranger,
}
FOR_SPEED = {
    "ranger infjack": ranger,
    "ranger jack": partial(ranger, method="jack"),
    "econml": econml,
    "forestci": partial(forestci, calibrate=False),
}
"""Each package at its fastest: forestci without its calibration, ranger with either estimator."""
FOR_LARGE_TABLES = {"lightgbm": lightgbm, "xgboost": xgboost, "ydf": ydf}
"""Forests built for speed, which give no variance."""
