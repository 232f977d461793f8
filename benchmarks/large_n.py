"""Large tables and the speed workloads, against another commit in the same run."""

import argparse
import resource
import time
from collections.abc import Callable
from itertools import product
from statistics import median
from typing import Any

import numpy as np

import gpuvar
from benchmarks import designs, speed
from benchmarks.release import LAST_RELEASE, Version
from benchmarks.study import print_table

Row = list[object]


def mars(n: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    return designs.mars(np.random.default_rng(seed), n, 20)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def forest(n_trees: int | str, seed: int = 0, **parameters: Any) -> Any:
    return gpuvar.MatchedForestRegressor(n_trees, random_state=seed, verbose=False, **parameters)


def warm_up() -> None:
    X, y = mars(20_000)
    forest(400, max_depth=9).fit(X, y).predict_interval(X[:1])


def fit_and_intervals(n: int, n_trees: int | str, seed: int) -> tuple[float, int, float]:
    (X, y), (points, _), model = mars(n), mars(1000, 1), forest(n_trees, seed)
    seconds, found = timed(lambda: model.fit(X, y).predict_interval(points))
    return seconds, model.n_estimators_, float(np.mean(found.upper - found.lower))


def one_pass(n: int, n_trees: int | str, n_points: int) -> tuple[float, int, np.ndarray, float]:
    (X, y), (points, _), model = mars(n), mars(n_points, 1), forest(n_trees)
    seconds, found = timed(lambda: model.fit_predict_interval(X, y, points))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return seconds, model.n_estimators_, found.estimate, peak


def one_point(n: int, n_trees: int) -> tuple[float, np.ndarray]:
    model, (points, _) = forest(n_trees).fit(*mars(n)), mars(31, 1)
    calls = [timed(lambda at=at: model.predict_interval(points[[at]])) for at in range(31)]
    results = np.array([(each.estimate, each.std) for _, each in calls])
    return median(seconds for seconds, _ in calls), results


def workload(task: tuple[Any, ...], method: str) -> tuple[float, np.ndarray]:
    X, y, points, n_trees, k, max_features, min_samples_split, threads, seed, *_ = task
    rules = {"max_features": max_features, "min_samples_split": min_samples_split}
    model = forest(n_trees, seed, max_samples=k, n_jobs=threads, **rules)
    return timed(lambda: model.fit(X, y).predict_variance(points, method))


def compared(job: str, before: float, after: float, note: str) -> Row:
    row: Row = [job, f"{before:.4g}", f"{after:.4g}", f"{before / after:.2f}", note]
    print(row, flush=True)
    return row


def sameness(first: np.ndarray, second: np.ndarray) -> str:
    return "same bits" if np.array_equal(first, second) else "RESULTS DIFFER"


def workloads(old: Version, new: Version, scale: float) -> list[Row]:
    """These are short, so the two take turns to go first, and the middle pair of runs is shown."""
    rows = []
    for (label, task), method in product(speed.workloads(2, scale), ["ms", "pooled"]):
        pairs = []
        for turn in range(15):
            order = (new, old) if turn % 2 else (old, new)
            found = {each: each(workload, tuple(task), method) for each in order}
            pairs.append((found[old][0], found[new][0]))
        before, after = sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]
        note = sameness(found[old][1], found[new][1]) if method == "ms" else ""
        rows.append(compared(f"{label}, {method}", before, after, note))
    return rows


def automatic(new: Version, n: int, n_seeds: int) -> list[Row]:
    """The width is that of a pilot's estimate, so "auto" is averaged over seeds."""
    runs = [new(fit_and_intervals, n, "auto", seed) for seed in range(n_seeds // 2)]
    before, _, reference = new(fit_and_intervals, n, 2000, 0)
    runs += [new(fit_and_intervals, n, "auto", seed) for seed in range(n_seeds // 2, n_seeds)]
    seconds, trees, widths = np.transpose(runs)
    widths /= reference
    note = (
        f"{trees.min():.0f} to {trees.max():.0f} trees; width {widths.mean():.3f} "
        f"({widths.min():.3f} to {widths.max():.3f})"
    )
    return [compared(f'"auto" against 2,000 trees, n = {n:,}', before, seconds.mean(), note)]


def paths(old: Version, new: Version, n: int) -> list[Row]:
    rows = []
    for n_points in (10, 1000):
        before, after = (each(one_pass, n, 80, n_points) for each in (old, new))
        job = f"One pass, n = {n:,}, 80 trees, {n_points:,} points"
        rows.append(compared(job, before[0], after[0], sameness(before[2], after[2])))
    return rows


def small_call(old: Version, new: Version, n: int) -> list[Row]:
    before, after = (each(one_point, n, 2000) for each in (old, new))
    job = f"One point from 2,000 stored trees, n = {n:,}"
    return [compared(job, before[0], after[0], sameness(before[1], after[1]))]


def main() -> None:
    jobs: dict[str, Callable[[], list[Row]]] = {
        "workloads": lambda: workloads(old, new, scale),
        "point": lambda: small_call(old, new, int(100_000 * scale)),
        "paths": lambda: paths(old, new, int(1_000_000 * scale)),
        "auto": lambda: automatic(new, int(100_000 * scale), 6),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(jobs), default=list(jobs))
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the rows")
    parser.add_argument("--against", default=LAST_RELEASE, help="the commit to compare with")
    options = parser.parse_args()
    scale = 0.02 if options.quick else 1
    with Version(options.against) as old, Version() as new:
        old(warm_up), new(warm_up)
        rows = [row for name in options.only for row in jobs[name]()]
    print_table(["job", f"{options.against}, s", "now, s", "speed-up", "note"], rows)


if __name__ == "__main__":
    main()
