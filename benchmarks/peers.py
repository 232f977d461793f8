"""Other packages' forests and variances, with the same tree settings as ours."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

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


class Result(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray
    seconds: float
    """Fit plus variance. Imports, and R's start-up and file reading, are not counted."""


def ranger(task: Task, method: str = "infjack") -> Result:
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"x": task.X, "y": task.y, "points": task.points}.items():
            np.ascontiguousarray(array, np.float64).tofile(Path(folder, name))
        script = Path(__file__).with_name("ranger.R")
        arguments = [script, folder, task.X.shape[1], *task[3:], method]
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


def installed(variants: dict[str, Callable[[Task], Result]]) -> dict[str, Callable[[Task], Result]]:
    """The variants, named after their package, that can run here."""
    probe = ["Rscript", "-e", "library(ranger)"]
    present = {
        "ranger": shutil.which("Rscript")
        and not subprocess.run(probe, capture_output=True).returncode,
        "econml": find_spec("econml"),
        "forestci": find_spec("forestci"),
    }
    for package in [package for package, found in present.items() if not found]:
        print(f"{package} is not installed, and is left out.")
    return {name: run for name, run in variants.items() if present[name.split()[0]]}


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
