"""Survival forests: coverage of the bands, and accuracy and speed against scikit-survival's.

    python -m benchmarks.survival [coverage | accuracy | speed]

Only the quantile of a whole group's band was chosen on these designs, and nothing on the first
three tables.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import RepeatedStratifiedKFold
from threadpoolctl import threadpool_limits

from benchmarks.study import Record, hits, packed, percent, print_table, repeat, study_parser
from gpuvar import MatchedSurvivalForest

LEVEL = 0.9
N_POINTS = 20
TIMES = np.linspace(0.05, 3, 60)
HORIZON = 2.0
STUDY_ENDS = 3.5
"""Its default of 100 takes minutes and gigabytes, so a tenth is timed and scaled up."""


class Population(NamedTuple):
    lifetime: Callable[[np.ndarray], Any]
    """From features, with a trailing axis, to a frozen SciPy distribution."""
    dropout: Callable[[np.ndarray], Any]
    tick: float = 0.0
    """Times are rounded up to multiples of this."""
    cluster_size: int = 1
    """Rows of a cluster are dependent, and come with weights."""


def _proportional(X: np.ndarray) -> Any:
    return stats.weibull_min(1.3, scale=2 * np.exp(-0.5 * X[:, 0] + 0.3 * X[:, 1] * (X[:, 2] > 0)))


def _crossing(X: np.ndarray) -> Any:
    return stats.lognorm(np.where(X[:, 0] > 0, 0.4, 1.5), scale=1.2 * np.exp(0.25 * X[:, 1]))


def _rare(X: np.ndarray) -> Any:
    return stats.fisk(1.5, scale=7 * np.exp(-0.6 * np.abs(X[:, 0]) + 0.4 * X[:, 3]))


POPULATIONS = {
    "Proportional hazards": Population(_proportional, lambda X: stats.uniform(0, 8)),
    "Crossing hazards, dropout depends on X": Population(
        _crossing, lambda X: stats.expon(scale=5 * np.exp(0.5 * X[:, 0]))
    ),
    "Few events, tied times": Population(_rare, lambda X: stats.expon(scale=4), tick=1 / 16),
    "Weights and clusters": Population(_proportional, lambda X: stats.uniform(0, 8), 0.0, 3),
}


def features(rng: np.random.Generator, n: int) -> np.ndarray:
    """Ten normal columns with correlation 0.3."""
    return np.sqrt(0.7) * rng.normal(size=(n, 10)) + np.sqrt(0.3) * rng.normal(size=(n, 1))


def draw(population: Population, rng: np.random.Generator, n: int) -> tuple[Any, Any, dict]:
    X, luck, extras = features(rng, n), rng.normal(size=n), {}
    if population.cluster_size > 1:
        clusters = np.arange(n) // population.cluster_size
        X = (X + features(rng, n)[clusters]) / np.sqrt(2)
        luck = (luck + rng.normal(size=n)[clusters]) / np.sqrt(2)
        extras = {"clusters": clusters, "sample_weight": rng.lognormal(0, 0.5, n)}
    death = population.lifetime(X).ppf(stats.norm.cdf(luck))
    dropout = np.minimum(population.dropout(X).ppf(rng.random(n)), STUDY_ENDS)
    if tick := population.tick:
        death, dropout = (np.ceil(each / tick) * tick for each in (death, dropout))
    y = np.rec.fromarrays([death <= dropout, np.minimum(death, dropout)], names="event,time")
    return X, y, extras


def one_study(population: Population, points: np.ndarray, repetition: int) -> Record:
    X, y, extras = draw(population, np.random.default_rng([1, repetition]), 600)
    forest = MatchedSurvivalForest(random_state=repetition, n_jobs=1).fit(X, y, **extras)
    gap = forest.contrast(points[::2], points[1::2], TIMES, LEVEL, simultaneous=True)
    # Three groups of rows, along the first column.
    crowd = features(np.random.default_rng(2), 150)
    groups = partial(forest.average_survival, crowd, np.digitize(crowd[:, 0], [-1, 0.3]), TIMES)
    return {
        "groups": packed(groups(LEVEL)),
        "whole groups": packed(groups(LEVEL, simultaneous=True)),
        "band": packed(forest.predict_survival(points, TIMES, LEVEL, simultaneous=True)),
        "pointwise": packed(forest.predict_survival(points, TIMES, LEVEL)),
        "difference": packed(gap),
        "mean": packed(forest.restricted_mean(points, HORIZON, LEVEL)),
        "censored": 1 - y["event"].mean(),
    }


def coverage(options: argparse.Namespace) -> None:
    points, rows = features(np.random.default_rng(0), N_POINTS), []

    def whole(covered: np.ndarray) -> str:
        return percent(covered.reshape(len(covered), -1, len(TIMES)).all(axis=2))

    for name, population in POPULATIONS.items():
        once = partial(one_study, population, points)
        runs = repeat(f"survival {name}", once, 10 if options.quick else 150, options)
        seen = np.floor(TIMES / population.tick) * population.tick if population.tick else TIMES
        truth = population.lifetime(points[:, :, None]).sf(seen).ravel()
        band = runs["band"]
        rows.append(
            [
                name,
                f"{runs['censored'].mean():.0%}",
                whole(hits(band)),
                percent(hits(runs["pointwise"])),
                whole(hits(runs["difference"])),
                percent(hits(runs["mean"])),
                percent(hits(runs["groups"])),
                whole(hits(runs["whole groups"])),
                whole((band[:, 2] <= truth) & (truth <= band[:, 3])),
            ]
        )
    covered = [
        "whole curve",
        "pointwise",
        "whole difference",
        "restricted mean",
        "groups",
        "whole group",
        "whole true curve",
    ]
    print_table(["design", "censored", *covered], rows)


def real_tables() -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    from sksurv import datasets

    X, y = datasets.load_flchain()
    some = np.random.default_rng(0).permutation(len(X))[:2000]
    return {
        "ACTG 320": datasets.load_aids(),
        # The chapter is the cause of death.
        "Free light chain": (X.drop(columns="chapter").iloc[some], y[some]),
        "Breast cancer genes": datasets.load_breast_cancer(),
        "GBSG2": datasets.load_gbsg2(),
        "WHAS500": datasets.load_whas500(),
        "Veterans": datasets.load_veterans_lung_cancer(),
    }


def one_fold(X: pd.DataFrame, y: np.ndarray, fold: int) -> Record:
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.metrics import concordance_index_censored, integrated_brier_score

    event, duration = (y[name] for name in y.dtype.names)
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=1 + fold // 5, random_state=1)
    train, test = list(folds.split(X, event))[fold]
    times = np.linspace(*np.quantile(duration[test], [0.1, 0.9]), 40)
    ours = MatchedSurvivalForest(random_state=fold, n_jobs=1).fit(X.iloc[train], y[train])
    numbers = pd.get_dummies(X, drop_first=True).to_numpy(float)
    theirs = RandomSurvivalForest(random_state=fold).fit(numbers[train], y[train])
    scores = []
    for forest, new in ((ours, X.iloc[test]), (theirs, numbers[test])):
        curves = [curve(times) for curve in forest.predict_survival_function(new)]
        harrell = concordance_index_censored(event[test], duration[test], forest.predict(new))[0]
        scores.append([harrell, integrated_brier_score(y, y[test], curves, times)])
    return {"scores": np.array(scores)}


def accuracy(options: argparse.Namespace) -> None:
    rows = []
    for name, (X, y) in real_tables().items():
        count = 2 if options.quick else 5 if len(X) > 1500 else 15
        scores = repeat(f"survival {name}", partial(one_fold, X, y), count, options)["scores"]
        (harrell, brier), (their_harrell, their_brier) = scores.mean(axis=0)
        rows.append(
            [
                f"{name}, {len(X):,} x {X.shape[1]}",
                f"{harrell:.3f}",
                f"{harrell - their_harrell:+.3f}",
                f"{brier:.4f}",
                f"{brier / their_brier - 1:+.1%}",
            ]
        )
    print_table(["table", "concordance", "less theirs", "Brier score", "over theirs"], rows)


def speed(options: argparse.Namespace) -> None:
    from sksurv.ensemble import RandomSurvivalForest

    rng, population = np.random.default_rng(0), POPULATIONS["Proportional hazards"]
    (X, y, _), new = draw(population, rng, 500 if options.quick else 5000), features(rng, 1000)

    def ours(simultaneous: bool, **settings: Any) -> int:
        forest = MatchedSurvivalForest(n_jobs=1, random_state=0, **settings).fit(X, y)
        forest.predict_survival(new, simultaneous=simultaneous)
        return forest.n_estimators_

    def theirs() -> int:
        forest = RandomSurvivalForest(random_state=0).fit(X, y)
        forest.predict_survival_function(new, return_array=True)
        return forest.n_estimators

    ours(False, n_estimators=4)
    runs = {
        "scikit-survival, no bands": theirs,
        "Pointwise bands": partial(ours, False),
        "Simultaneous bands": partial(ours, True),
        "The same, with its leaves of 3": partial(ours, True, min_samples_leaf=3),
    }
    rows, seconds = [], []
    for name, run in runs.items():
        start = time.process_time()
        n_trees = run()
        seconds.append(time.process_time() - start)
        speed_up = seconds[0] / seconds[-1]
        rows.append([name, n_trees, f"{seconds[-1]:.2f}", f"{speed_up:.0f}"])
    print_table(["forest", "trees", "CPU seconds", "speed-up"], rows)


def main() -> None:
    parts = {"coverage": coverage, "accuracy": accuracy, "speed": speed}
    parser = study_parser(__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all three")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for name in [options.part] if options.part else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
