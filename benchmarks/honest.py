"""Honest forests against econml's: test error and time, with the same tree settings."""

import argparse
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import designs, peers, seattle
from benchmarks.speed import fit_ours
from benchmarks.study import print_table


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
            fit_ours(task._replace(n_trees=8), "pooled", honest=True)
            ours = [fit_ours(task, method, honest=True) for method in ("ms", "pooled")]
            results = *ours, peers.econml(task, honest=True)
            runs.append([(np.mean((r.estimate - y[test]) ** 2), r.seconds) for r in results])
        (_, error, theirs), (ms, pooled, seconds) = np.mean(runs, axis=0).T
        label = f"{name}, {len(X) - 1000:,} x {X.shape[1]}, {n_trees:,} trees"
        scores = [f"{error:.4g}", f"{theirs:.4g}", f"{error / theirs - 1:+.1%}", f"{seconds:.2f}"]
        rows.append([label, *scores, f"{seconds / ms:.1f} / {seconds / pooled:.1f}"])
    header = ["table", "MSE", "econml's", "difference", "econml, s", "speed-up, ms / pooled"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
