"""90% intervals for the true function: debias=True against the plain forest, econml and BART."""

import argparse
import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtri
from scipy.stats import gmean
from sklearn.metrics import root_mean_squared_error
from threadpoolctl import threadpool_limits

from benchmarks import functions, tables
from benchmarks.functions import Function
from benchmarks.release import Version
from benchmarks.study import Record, print_table, repeat, study_parser
from gpuvar import MatchedForestRegressor

LEVEL = 0.9
Limits = tuple[np.ndarray, np.ndarray]
RUNS = {300: 20, 2000: 8, 20_000: 2}
TUNED_ROWS, UNTUNED_ROWS = (25_000, 100_000, 400_000), 60_000
LARGE = ("Friedman 1", "Stairs and a corner", "Real columns: computer prices")


def ours(X: np.ndarray, y: np.ndarray, points: np.ndarray, seed: int, **options: bool) -> Limits:
    forest = MatchedForestRegressor("auto", n_jobs=1, random_state=seed, **options)
    intervals = forest.fit(X, y).predict_interval(points, LEVEL)
    return intervals.lower, intervals.upper


def econml(X: np.ndarray, y: np.ndarray, points: np.ndarray, seed: int) -> Limits:
    from econml.grf import RegressionForest

    forest = RegressionForest(400, n_jobs=1, random_state=seed).fit(X, y)
    estimate, variance = (each.ravel() for each in forest.predict_and_var(points))
    half_width = ndtri((1 + LEVEL) / 2) * np.sqrt(variance)
    return estimate - half_width, estimate + half_width


def bart(X: np.ndarray, y: np.ndarray, points: np.ndarray, seed: int) -> Limits:
    from stochtree import BARTModel

    model, settings = BARTModel(), {"random_seed": seed, "num_threads": 1}
    sweeps = {"num_gfr": 10, "num_burnin": 200, "num_mcmc": 500}
    model.sample(X_train=X, y_train=y, X_test=points, general_params=settings, **sweeps)
    return tuple(np.quantile(model.y_hat_test, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1))


METHODS: dict[str, Callable[..., Limits]] = {
    "debias": partial(ours, debias=True),
    "plain": partial(ours, debias=False),
    "econml": econml,
    "BART": bart,
}
ALL_METHODS = {**METHODS, "tuned": partial(ours, debias=True, tune=True)}


def once(method: str, function: Function, n: int, repetition: int) -> Record:
    X, y, points, truth = function.sample(n, repetition)
    with threadpool_limits(1):
        start = time.process_time()
        lower, upper = ALL_METHODS[method](X, y, points, repetition)
        seconds = time.process_time() - start
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    score = upper - lower + 2 / (1 - LEVEL) * miss
    return {"scores": np.array([100 * np.mean(miss == 0), score.mean(), seconds])}


def study(title: str, chosen: list[Function], options: argparse.Namespace) -> None:
    rows, found = [], []
    for function, n in product(chosen, RUNS):
        label = f"{function.name}, n = {n}"
        if not re.search(options.only, f"{label} {title}") or (
            n > 2000 and function.name not in LARGE
        ):
            continue
        runs = {
            method: repeat(
                f"truth {method} {label}",
                partial(once, method, function, n),
                1 if options.quick else RUNS[n],
                options,
            )["scores"]
            for method in METHODS
        }
        covers, scores, seconds = np.transpose([each.mean(axis=0) for each in runs.values()])
        found.append((covers, scores / scores[-1]))
        cells = [f"{cover:.0f}, {score:.3g}" for cover, score in zip(covers, scores, strict=True)]
        rows.append([function.name, f"{n:,}", *cells, f"{seconds[-1] / seconds[0]:.1f}"])
    if found:
        covers, scores = np.transpose(found, (1, 2, 0))
        cells = [f"{c.mean():.1f}, {gmean(s):.2f}" for c, s in zip(covers, scores, strict=True)]
        rows.append(["Mean; score over BART's", "", *cells, ""])
        print_table([title, "n", *METHODS, "speed-up on BART"], rows)
        print(f"Highest score over the plain forest's: {np.max(scores[0] / scores[1]):.2f}\n")


def large_tables(title: str, chosen: list[Function], options: argparse.Namespace) -> None:
    rows, found = [], []
    for function in (each for each in chosen if re.search(options.only, f"{each.name} {title}")):
        runs = [
            repeat(
                f"truth tuned {function.name} {n}", partial(once, "tuned", function, n), 1, options
            )
            for n in TUNED_ROWS
        ]
        found.append([each["scores"][0, :2] for each in runs])
        covers, scores = np.transpose(found[-1])
        rows.append([function.name, *(f"{c:.0f}" for c in covers), *(f"{s:.2g}" for s in scores)])
    if found:
        covers, scores = np.transpose(found, (2, 1, 0))
        means = [f"{each.mean():.1f}" for each in covers] + [f"{gmean(s):.2g}" for s in scores]
        columns = [f"{what}, n = {n:,}" for what in ("covered", "score") for n in TUNED_ROWS]
        print_table([title, *columns], [*rows, ["Mean", *means]])


def in_this_version(name: str, n: int) -> list[float]:
    from benchmarks import functions, truth

    (function,) = (f for f in (*functions.HELD_BACK, *functions.USED_TO_CHOOSE) if f.name == name)
    return truth.once("debias", function, n, 0)["scores"].tolist()


def against_release(title: str, chosen: list[Function], options: argparse.Namespace) -> None:
    """Without tuning, on more rows than the search for terms takes."""
    names = [each.name for each in chosen if re.search(options.only, f"{each.name} {title}")]
    with Version() as now, Version(options.release) as before:
        found = [
            [each(in_this_version, name, UNTUNED_ROWS) for each in (now, before)] for name in names
        ]
    if names:
        ours, theirs = np.transpose(found, (1, 2, 0))
        columns = np.array([ours[0], theirs[0], *ours[1:] / theirs[1:]])
        means = [*columns[:2].mean(axis=1), *gmean(columns[2:], axis=1)]
        rows = zip([*names, "Mean"], [*columns.T, means], strict=True)
        header = [title, "covered", "in the release", "score over its", "time over its"]
        print_table(header, [[name, *(f"{each:.3g}" for each in row)] for name, row in rows])


def held_out_errors() -> None:
    rows = []
    for table in tables.ALL:
        X, y = table.frame()
        test, train = np.split(np.arange(min(len(y), 8000)), [min(len(y), 8000) // 4])
        forests = [
            MatchedForestRegressor("auto", random_state=0, debias=on) for on in (False, True)
        ]
        plain, ours = (
            root_mean_squared_error(
                y[test], each.fit(X.iloc[train], y[train]).predict(X.iloc[test])
            )
            for each in forests
        )
        rows.append([table.name, f"{len(train):,}", f"{plain:.4g}", f"{ours / plain:.2f}"])
    print_table(["table", "training rows", "RMSE", "with debias, over that"], rows)


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--tables", action="store_true", help="held-out error on real tables")
    parser.add_argument("--large", action="store_true", help="debias with tune, on large tables")
    parser.add_argument("--release", help="debias on large tables, beside this commit's")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if options.tables:
        return held_out_errors()
    run = against_release if options.release else large_tables if options.large else study
    run("held back", functions.HELD_BACK, options)
    return run("used to choose", functions.USED_TO_CHOOSE, options)


if __name__ == "__main__":
    main()
