"""Fit plus variance at 1,000 points, against the peers, in one run."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import designs, peers, seattle
from benchmarks.study import print_table
from gpuvar import MatchedForestRegressor
from gpuvar.engines.select import ENGINES

SMALL_FIT = (
    "import gpuvar, numpy; X = numpy.random.default_rng(0).random((200, 6)); "
    "gpuvar.MatchedForestRegressor(engine='cpu').fit(X, X.sum(axis=1)).predict_interval(X)"
)


def workloads(threads: int, scale: float) -> Iterator[tuple[str, peers.Task]]:
    rng = np.random.default_rng(0)
    tables = [
        ("MARS", designs.mars(rng, 200), 20_000, 3, 9),
        *([("Seattle", seattle.arrays(), 1000, 3, 37)] if seattle.available() else []),
        ("MARS", designs.mars(rng, 100_000, 20), 40, 7, 9),
    ]
    for name, (X, y), full, *rules in tables:
        n_trees = 4 * max(2, int(full * scale / 4))
        label = f"{name}, {len(X):,} x {X.shape[1]}, {n_trees:,} trees"
        yield label, peers.Task(X, y, X[:1000], n_trees, len(X) // 2, *rules, threads, 0)


def our_forest(task: peers.Task, **parameters: Any) -> MatchedForestRegressor:
    return MatchedForestRegressor(
        task.n_trees,
        max_samples=task.k,
        max_features=task.max_features,
        min_samples_split=task.min_samples_split,
        min_samples_leaf=task.min_samples_leaf,
        n_jobs=task.threads,
        random_state=task.seed,
        verbose=False,
        **parameters,
    )


def fit_ours(task: peers.Task, method: str, **parameters: Any) -> peers.Result:
    start = time.perf_counter()
    forest = our_forest(task, **parameters).fit(task.X, task.y)
    found = forest.predict_interval(task.points, method=method)
    return peers.Result(found.estimate, found.std**2, time.perf_counter() - start)


def compare_on_large_table(engine: str, threads: int, quick: bool, rounds: int) -> None:
    """The peers give no intervals, so ours runs both ways. Like forests have like errors."""
    rng = np.random.default_rng(0)
    X, points = rng.random((100_000 if quick else 1_000_000, 20)), rng.random((1000, 20))
    y = designs.mars_mean(X) + 10 * rng.normal(size=len(X))
    task = peers.Task(X, y, points, 20, len(X) // 2, 10, 2, threads, 0, min_samples_leaf=100)
    forests = {
        "gpuvar": lambda task: peers.without_variance(our_forest(task, engine=engine), task),
        "gpuvar, with intervals": partial(fit_ours, method="pooled", engine=engine),
        **peers.installed(peers.FOR_LARGE_TABLES),
    }
    turns = [[run(task) for run in forests.values()] for _ in range(rounds)]
    seconds = np.median([[result.seconds for result in turn] for turn in turns], axis=0)
    rows = []
    for name, taken, result in zip(forests, seconds, turns[0], strict=True):
        error = np.sqrt(np.mean((result.estimate - designs.mars_mean(points)) ** 2))
        rows.append([name, f"{taken:.2f}", f"{taken / seconds[0]:.1f}", f"{error:.2f}"])
    print(f"MARS with noise of sd 10, {len(X):,} x 20, 20 trees with leaves of 100 or more\n")
    print_table(["forest", "seconds", "over gpuvar's", "RMSE against the truth"], rows)


def start_up_seconds() -> list[float]:
    """Of a new process that imports and fits a small forest: with an empty cache, then again."""
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            start = time.perf_counter()
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", SMALL_FIT], env=environment, check=True)
            seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=ENGINES, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3, help="medians are over this many")
    parser.add_argument("--quick", action="store_true", help="a tenth of the work, one round")
    parser.add_argument("--large", action="store_true", help="only the million rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(options.threads)
    rounds = 1 if options.quick else options.rounds
    if options.large:
        return compare_on_large_table(options.engine, options.threads, options.quick, rounds)
    others, rows = peers.installed(peers.FOR_SPEED), []
    for label, task in workloads(options.threads, 0.1 if options.quick else 1):
        fit_ours(task._replace(n_trees=8), "pooled", engine=options.engine)
        times: dict[str, list[float]] = {name: [] for name in ["ms", "pooled", *others]}
        # Ours and the peers take turns, so that a change in the machine's load meets both.
        for _ in range(rounds):
            for name, peer in others.items() or [("", None)]:
                for method in ("ms", "pooled"):
                    times[method].append(fit_ours(task, method, engine=options.engine).seconds)
                if peer is not None:
                    times[name].append(peer(task).seconds)
        ms, pooled, *theirs = map(statistics.median, times.values())
        speed_up = f"{min(theirs) / ms:.1f} / {min(theirs) / pooled:.1f}" if theirs else ""
        rows.append(
            [
                label,
                f"{ms:.3f}",
                f"{pooled:.3f} ({pooled / ms - 1:+.0%})",
                *(f"{each:.2f}" for each in theirs),
                speed_up,
            ]
        )
    header = ["workload", "gpuvar ms", "gpuvar pooled", *others, "speed-up, ms / pooled"]
    print(f"Seconds, with engine={options.engine!r} and {options.threads} threads each\n")
    print_table(header, rows)
    compare_on_large_table(options.engine, options.threads, options.quick, rounds)
    cold, warm = start_up_seconds()
    print(
        f"Import and a small fit: {cold:.1f} s on first use, with compilation; then {warm:.1f} s."
    )


if __name__ == "__main__":
    main()
