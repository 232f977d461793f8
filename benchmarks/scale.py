"""Memory, growth of time with k, and correctness on subsamples above a million rows."""

import math
import resource
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from benchmarks.designs import mars
from benchmarks.study import print_table
from gpuvar import MatchedForestRegressor

RULES = {"max_features": 7, "min_samples_split": 9, "n_jobs": 2, "random_state": 0}


def table(n: int) -> tuple[np.ndarray, np.ndarray]:
    warnings.simplefilter("ignore", UserWarning)
    return mars(np.random.default_rng(n), n, 20)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def stored_and_scoring() -> list[list[str]]:
    forest = MatchedForestRegressor(2000, **RULES).fit(*table(5000))
    blocks, _ = forest._model.forest.gather()
    per_node = sum(block.nbytes for block in blocks) / sum(len(block.value) for block in blocks)
    points, _ = table(100_000)
    tracemalloc.start()
    forest.predict_interval(points)
    added = tracemalloc.get_traced_memory()[1]
    return [
        ["Bytes a stored node, with 8 a tree for its offset", f"{per_node:.2f}"],
        ["Added by intervals at 100,000 points from 2,000 trees", f"{added / 1e6:.0f} MB"],
    ]


def one_pass_peak(n_trees: int, n_points: int) -> list[str]:
    X, y = table(1_000_000)
    MatchedForestRegressor(n_trees, **RULES).fit_predict_interval(X, y, X[:n_points])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    label = f"Process peak, one pass over 1,000,000 x 20, {n_trees} trees, {n_points:,} points"
    return [label, f"{peak / 1e6:.0f} MB"]


def growth() -> list[list[str]]:
    MatchedForestRegressor(2, **RULES).fit(*table(100))  # Loads the compiled engine.
    rows = []
    for n in (100_000, 200_000, 500_000, 1_000_000):
        X, y = table(n)
        start = time.perf_counter()
        MatchedForestRegressor(40, **RULES).fit(X, y)
        seconds = time.perf_counter() - start
        cost = seconds * 1e9 / (40 * (n // 2) * math.log2(n // 2))
        rows.append([f"Fit of 40 trees, n = {n:,}", f"{seconds:.2f} s; {cost:.1f} ns per k log2 k"])
    return rows


def huge_subsample() -> list[str]:
    rng = np.random.default_rng(0)
    X = rng.integers(0, 200, (4_400_000, 3)).astype(float)
    y = np.sin(X[:, 0] / 30) + X[:, 1] / 100 + rng.normal(size=len(X))
    forest = MatchedForestRegressor(2, max_features=None, max_depth=6, random_state=0).fit(X, y)
    rows = forest.group_indices(0)[0]
    reference = DecisionTreeRegressor(max_depth=6).fit(X[rows], y[rows]).predict(X[:10_000])
    gap = np.abs(forest.predict_trees(X[:10_000])[0] - reference).max()
    return [f"Largest gap to scikit-learn's tree, k = {len(rows):,}", f"{gap:.0e}"]


def main() -> None:
    rows = in_new_process(stored_and_scoring)
    for n_trees, n_points in ((20, 1000), (200, 1000), (40, 1_000_000)):
        rows.append(in_new_process(one_pass_peak, n_trees, n_points))
    print_table(["measure", "result"], [*rows, *growth(), huge_subsample()])


if __name__ == "__main__":
    main()
