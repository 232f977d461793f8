"""Quantiles: the coverage of their intervals, and their loss and speed against quantile-forest."""

import argparse
import re
import time
from functools import partial

import numpy as np
from scipy.stats import gmean

from benchmarks import designs, tables
from benchmarks import quantile_peers as peers
from benchmarks.designs import Setting, resampled
from benchmarks.study import (
    Record,
    hits,
    packed,
    percent,
    print_table,
    relative_width,
    repeat,
    study_options,
)
from gpuvar import MatchedForestRegressor

LEVEL, QUANTILES = 0.9, [0.1, 0.5, 0.9]
TREES, RUNS = 400, 100
LEAVES_OF_10 = {"min_samples_leaf": 10}
HALVES = {
    "chose the method": [
        Setting("MARS", designs.mars, 500, 250),
        Setting("Skewed, leaves of 10", designs.skewed, 1000, 500, LEAVES_OF_10),
        Setting("Two columns", partial(designs.curve, p=2), 500, 250),
        Setting("Sparse, honest", designs.sparse, 500, 250, {"honest": True}),
        Setting("Uneven weights", designs.uneven_weights, 500, 250),
        Setting("Wages", resampled(tables.WAGES.arrays), 1000, 500),
    ],
    "held back": [
        Setting("Correlated", designs.correlated, 500, 250),
        Setting("Linear, leaves of 10", designs.mlr, 1000, 250, LEAVES_OF_10),
        Setting("One column", designs.staircase, 500, 250),
        Setting("Linear, tuned", designs.mlr, 500, 250, {"tune": True}),
        Setting("Oversampled", designs.oversampled, 500, 250),
        Setting("Households as clusters", designs.households, 500, 50),
        Setting("Large subsamples", designs.skewed, 400, 280),
        Setting("House prices", resampled(tables.HOUSES.arrays), 500, 250),
        Setting("Flight delays", resampled(tables.DELAYS.arrays), 1000, 500),
    ],
}


def intervals(setting: Setting, repetition: int) -> Record:
    forest = MatchedForestRegressor(TREES, **setting.parameters(repetition))
    clusters = np.arange(setting.n) // 5 if setting.population is designs.households else None
    forest.fit(*setting.training(repetition), clusters=clusters)
    found = forest.predict_quantiles(setting.points()[0], QUANTILES, LEVEL)
    return {"quantiles": packed(found).reshape(4, -1, len(QUANTILES))}


def coverage(half: str, options: argparse.Namespace) -> None:
    rows = []
    for setting in HALVES[half]:
        once, count = partial(intervals, setting), 10 if options.quick else RUNS
        runs = repeat(f"quantiles {setting.label}", once, count, options)["quantiles"]
        each = np.moveaxis(runs, -1, 0)
        rows.append([setting.label, *map(percent, map(hits, each)), relative_width(runs, LEVEL)])
    print_table([half, *QUANTILES, "width / ideal"], rows)


def estimates(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> Record:
    make = partial(MatchedForestRegressor, peers.TREES, n_jobs=1, random_state=0)
    return {
        name: make(tune=tune).fit(X, y).predict_quantiles(new, peers.QUANTILES).estimate
        for name, tune in (("default", False), ("tune=True", True))
    }


def loss(half: str, options: argparse.Namespace) -> None:
    """Over that of quantile-forest at the leaf size that is best on the test rows."""
    rows, ratios = [], []
    for table in peers.HALVES[half]:
        ours = peers.on_test_rows("quantiles", estimates, table, options)
        theirs = peers.on_test_rows("quantile-forest", peers.quantile_forests, table, options)
        of = partial(peers.pinball, ours.pop("y"), quantiles=peers.QUANTILES)
        least, leaf = min((of(theirs[str(leaf)]), leaf) for leaf in peers.LEAVES)
        ratios.append([of(each) / least for each in ours.values()])
        rows.append([table.name, leaf, *(f"{each:.3f}" for each in ratios[-1])])
    rows.append(["Geometric mean", "", *(f"{each:.3f}" for each in gmean(ratios))])
    print_table([half, "their best leaf", *ours], rows)


def speed(options: argparse.Namespace) -> None:
    """Fitting 100 trees and predicting a tenth as many points as rows, on one thread."""
    from quantile_forest import RandomForestQuantileRegressor

    n = 5000 if options.quick else 100_000
    X, y = designs.mars(np.random.default_rng(0), n + n // 10, p=10)
    MatchedForestRegressor(TREES, n_jobs=1).fit(X[:500], y[:500]).predict_quantiles(X[:9])
    rows = []
    for leaf in (5, 50):
        shared = {"max_features": 0.5, "min_samples_leaf": leaf, "n_jobs": 1, "random_state": 0}
        start = time.process_time()
        MatchedForestRegressor(100, **shared).fit(X[:n], y[:n]).predict_quantiles(X[n:], QUANTILES)
        middle = time.process_time()
        RandomForestQuantileRegressor(100, **shared).fit(X[:n], y[:n]).predict(X[n:], QUANTILES)
        ours, theirs = middle - start, time.process_time() - middle
        rows.append([leaf, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"])
    print_table(["leaves of", "gpuvar, processor seconds", "quantile-forest", "ratio"], rows)


def main() -> None:
    options = study_options(__doc__)
    for study in (coverage, loss):
        for half in HALVES:
            if re.search(options.only, f"{study.__name__} {half}"):
                study(half, options)
    if re.search(options.only, "speed"):
        speed(options)


if __name__ == "__main__":
    main()
