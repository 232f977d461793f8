"""90% prediction intervals: their score on real tables, and their coverage where data are thin."""

import argparse
import re
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit
from scipy.stats import gmean

from benchmarks import quantile_peers as peers
from benchmarks.study import Record, percent, print_table, repeat, study_options
from gpuvar import MatchedForestRegressor

LEVEL, NEW_ROWS = 0.9, 2000


def limits(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> Record:
    forest = MatchedForestRegressor(n_jobs=1, random_state=0).fit(X, y)
    found = forest.predict_interval(new, LEVEL, kind="prediction")
    return {"estimate": found.estimate, "limits": np.column_stack([found.lower, found.upper])}


def interval_score(y: np.ndarray, limits: np.ndarray) -> float:
    """Gneiting and Raftery's: the width, plus 2 / (1 - level) times the distance outside."""
    lower, upper = limits.T
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - LEVEL) * outside))


def real_tables(half: str, options: argparse.Namespace) -> None:
    """quantile-forest has the leaf size that is best on the test rows."""
    rows, ratios = [], []
    for table in peers.HALVES[half]:
        run = partial(peers.on_test_rows, table=table, options=options)
        ours, forests = run("prediction", limits), run("quantile-forest", peers.quantile_forests)
        y, (lower, upper) = ours["y"], ours["limits"].T
        theirs = (
            interval_score(y, run("lightgbm", peers.conformal_lightgbm)["limits"]),
            min(interval_score(y, forests[str(leaf)][:, [0, -1]]) for leaf in peers.LEAVES),
        )
        ratios.append(interval_score(y, ours["limits"]) / np.array([*theirs, min(theirs)]))
        covered = (lower <= y) & (y <= upper)
        tenths = np.array_split(covered[np.argsort(ours["estimate"], kind="stable")], 10)
        shares = f"{covered.mean():.1%}", f"{min(each.mean() for each in tenths):.1%}"
        rows.append([table.name, f"{len(y):,}", *(f"{r:.3f}" for r in ratios[-1]), *shares])
    rows.append(["Geometric mean", "", *(f"{r:.3f}" for r in gmean(ratios)), "", ""])
    scores = ["score over LightGBM's", "over quantile-forest's", "over the better"]
    print_table([half, "test rows", *scores, "coverage", "in the worst tenth"], rows)


def _covered(
    X: np.ndarray, y: np.ndarray, seed: int, clusters: np.ndarray | None = None
) -> np.ndarray:
    """Which of the last rows are, by a forest of the others."""
    forest = MatchedForestRegressor(200, n_jobs=1, random_state=seed)
    forest.fit(X[:-NEW_ROWS], y[:-NEW_ROWS], clusters=clusters)
    found = forest.predict_interval(X[-NEW_ROWS:], LEVEL, kind="prediction")
    return (found.lower <= y[-NEW_ROWS:]) & (y[-NEW_ROWS:] <= found.upper)


def mostly_zero(seed: int) -> Record:
    """Amounts, 80% of them zero. The new rows have a chance of over 70% of not being."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40_000, 5))
    chance = expit(3 * X[:, 0] - 3)
    y = (rng.random(len(X)) < chance) * rng.gamma(3, 20, len(X))
    rows = np.r_[:4000, 4000 + np.flatnonzero(chance[4000:] > 0.7)[:NEW_ROWS]]
    # The true 5% and 95% quantiles leave out less than 10%, as no amount is under zero.
    return {"covered": _covered(X[rows], y[rows], seed)}


def noisy_group(seed: int) -> Record:
    """One row in 250 has five times the noise, and so have the new rows."""
    rng = np.random.default_rng(seed)
    noisy = np.r_[rng.random(30_000) < 0.004, np.ones(NEW_ROWS, bool)]
    X = np.column_stack([rng.random((len(noisy), 3)), noisy])
    y = 3 * X[:, 0] + (1 + 4 * noisy) * rng.normal(size=len(X))
    return {"covered": _covered(X, y, seed)}


def huge_cluster(seed: int) -> Record:
    """One cluster of 1,500 rows and 59 of 10. Each new row is from a cluster of its own."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(60 + NEW_ROWS), [1500] + [10] * 59 + [1] * NEW_ROWS)
    X = rng.random((len(site), 3))
    y = 3 * X[:, 0] + rng.normal(size=site[-1] + 1)[site] + rng.normal(size=len(site)) / 2
    return {"covered": _covered(X, y, seed, site[:-NEW_ROWS])}


THIN: dict[str, tuple[Callable[[int], Record], int]] = {
    "Likely sales, among amounts that are mostly zero": (mostly_zero, 20),
    "A noisy group of 0.4% of 30,000 rows": (noisy_group, 10),
    "New clusters, after one that held 72% of the rows": (huge_cluster, 40),
}


def main() -> None:
    options = study_options(__doc__)
    for half in peers.HALVES:
        if re.search(options.only, f"tables {half}"):
            real_tables(half, options)
    if re.search(options.only, "thin"):
        rows = []
        for name, (once, full) in THIN.items():
            runs = repeat(name, once, 2 if options.quick else full, options)["covered"]
            rows.append([name, len(runs), percent(runs)])
        print_table(["new rows", "runs", "coverage"], rows)


if __name__ == "__main__":
    main()
