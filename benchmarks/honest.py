"""Honest forests against econml's: test error and time, with the same tree settings."""

import argparse
import time
import warnings
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import designs, peers, seattle
from benchmarks.study import print_table
from gpuvar import MatchedForestRegressor


def ours(task: peers.Task) -> peers.Result:
    start = time.perf_counter()
    forest = MatchedForestRegressor(
        task.n_trees,
        max_samples=task.k,
        max_features=task.max_features,
        min_samples_split=task.min_samples_split,
        n_jobs=task.threads,
        random_state=task.seed,
        honest=True,
    )
    estimate, std = forest.fit(task.X, task.y).predict(task.points, return_std=True)
    return peers.Result(estimate, std**2, time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="each with its own test rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(2)
    rng, rows = np.random.default_rng(0), []
    tables = [
        ("MARS", designs.mars(rng, 1200), 2000),
        ("Skewed, uneven noise", designs.skewed(rng, 6000), 500),
        *([("Seattle", seattle.arrays(), 1000)] if seattle.available() else []),
        ("MARS", designs.mars(rng, 101_000, 20), 40),
    ]
    for name, (X, y), n_trees in tables:
        runs = []
        for seed in range(options.rounds):
            test, train = np.split(np.random.default_rng(seed).permutation(len(X)), [1000])
            rules = len(train) // 2, X.shape[1] // 2, 6
            task = peers.Task(X[train], y[train], X[test], n_trees, *rules, 2, seed)
            ours(task._replace(n_trees=8))
            results = ours(task), peers.econml(task, honest=True)
            runs.append([(np.mean((r.estimate - y[test]) ** 2), r.seconds) for r in results])
        errors = np.mean(runs, axis=0)[:, 0]
        seconds = [median(run[at][1] for run in runs) for at in (0, 1)]
        label = f"{name}, {len(X) - 1000:,} x {X.shape[1]}, {n_trees:,} trees"
        scores = [f"{errors[0]:.4g}", f"{errors[1]:.4g}", f"{errors[0] / errors[1] - 1:+.1%}"]
        rows.append([label, *scores, f"{seconds[0]:.3f}", f"{seconds[1] / seconds[0]:.1f}"])
    print_table(["table", "MSE", "econml's", "difference", "seconds", "speed-up"], rows)


if __name__ == "__main__":
    main()
