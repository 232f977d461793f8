"""90% intervals for true probabilities, rates and means, in worlds built from real tables.

Two classes are compared with probit BART, and plain numbers with a release.
"""

import argparse
import re
import time
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, rel_entr
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

from benchmarks.release import Version
from benchmarks.same_results import RELEASE
from benchmarks.study import Record, print_table, repeat, study_parser
from benchmarks.worlds import HALVES, N_POINTS, Draw, World

LEVEL, SEGMENT_ROWS, MOST_SEGMENTS = 0.9, range(30, 301), 20
MOST_ROWS_FOR_BART, BART_RUNS = 10_000, 2


def fitted(kind: str, X: Any, y: Any, exposure: Any, seed: int) -> Any:
    import gpuvar

    options: Any = {"tune": True, "debias": True, "n_jobs": 1, "random_state": seed}
    if kind == "classes":
        return gpuvar.MatchedForestClassifier("auto", **options).fit(X, y)
    if kind == "numbers":
        return gpuvar.MatchedForestRegressor("auto", **options).fit(X, y)
    return gpuvar.MatchedForestRegressor("auto", link="log", **options).fit(X, y, exposure=exposure)


def limits(found: Any) -> list[np.ndarray]:
    """Without the first class, which the others decide."""
    arrays = found.estimate, found.lower, found.upper
    return [each[:, 1:] if each.ndim > 1 else each[:, None] for each in arrays]


def in_a_release(X: Any, y: Any, points: Any, seed: int) -> list[np.ndarray]:
    return limits(fitted("numbers", X, y, None, seed).predict_interval(points, LEVEL))


def bart(X: pd.DataFrame, y: np.ndarray, points: pd.DataFrame, seed: int) -> list[np.ndarray]:
    from stochtree import BARTModel, OutcomeModel

    known, new = (pd.get_dummies(each).to_numpy(float) for each in (X, points))
    probit = OutcomeModel(outcome="binary", link="probit")
    settings = {"random_seed": seed, "num_threads": 1, "outcome_model": probit}
    sweeps = {"num_gfr": 10, "num_burnin": 200, "num_mcmc": 500}
    model, settings = BARTModel(), settings | {"sample_sigma2_global": False}
    model.sample(X_train=known, y_train=1.0 * y, X_test=new, general_params=settings, **sweeps)
    draws = ndtr(model.y_hat_test)
    ends = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1)
    return [each[:, None] for each in (draws.mean(axis=1), *ends)]


def segmentings(X: pd.DataFrame, rng: np.random.Generator) -> list[np.ndarray]:
    """Labels of the rows by each category, and by a few combinations of columns."""
    categories = [name for name in X if X[name].dtype == "category"]
    found = [X[name].cat.codes.to_numpy() for name in categories]
    choices = list(combinations(X, 2 + (len(X) > 10_000)))
    for at in rng.permutation(len(choices))[:4]:
        n_bins = max(2, round((len(X) / 100) ** (1 / len(choices[at]))))
        cells = [
            X[name] if name in categories else pd.cut(X[name].rank(), n_bins)
            for name in choices[at]
        ]
        found.append(X.groupby(cells, observed=True).ngroup().to_numpy())
    return found


def holds(found: list[np.ndarray], truth: np.ndarray) -> np.ndarray:
    return (found[1] <= truth) & (truth <= found[2])


def scores(kind: str, found: list[np.ndarray], truth: np.ndarray) -> list[float]:
    """The interval score, and the excess log loss, deviance or squared error."""
    estimate, lower, upper = found
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    excess = (estimate - truth) ** 2
    if kind == "classes":
        whole = (np.c_[each, 1 - each.sum(axis=1)] for each in (truth, estimate))
        excess = rel_entr(*whole).sum(axis=1)
    elif kind != "numbers":
        excess = rel_entr(truth, estimate) - truth + estimate
    return [np.mean(upper - lower + 2 / (1 - LEVEL) * miss), excess.mean()]


def draws(world: World, run: int) -> tuple[Draw, Draw]:
    return world.draw(world.n_rows, 2 * run), world.draw(N_POINTS, 2 * run + 1)


def ours(world: World, run: int) -> Record:
    (known, new), rng = draws(world, run), np.random.default_rng(run)
    with threadpool_limits(1):
        start = time.process_time()
        model = fitted(world.table.kind, *known[:3], run)
        found = limits(model.predict_interval(new.X, LEVEL))
        seconds, hits = time.process_time() - start, holds(found, new.truth)
        of_means, of_rows = [np.empty(0)], [np.empty(0)]
        for labels in segmentings(known.X, rng):
            small = np.flatnonzero(np.isin(np.bincount(labels), SEGMENT_ROWS))
            if (own := np.isin(labels, rng.permutation(small)[:MOST_SEGMENTS])).any():
                rows, truth = known.X[own], known.truth[own]
                means = limits(model.average(rows, labels[own], level=LEVEL))
                true_means = pd.DataFrame(truth).groupby(labels[own]).mean().to_numpy()
                of_means.append(holds(means, true_means).ravel())
                of_rows.append(holds(limits(model.predict_interval(rows, LEVEL)), truth).ravel())
    top = hits[new.truth >= np.quantile(new.truth, 0.9, axis=0)]
    covers = [100 * each.mean() for each in (hits, top, *map(np.concatenate, (of_rows, of_means)))]
    return {
        "covers": np.array(covers),
        "scores": np.array([*scores(world.table.kind, found, new.truth), seconds]),
    }


def rival(world: World, release: str, run: int) -> Record:
    known, new = draws(world, run)
    if world.table.kind == "numbers":
        with Version(release) as before:
            found = before(in_a_release, known.X, known.y, new.X, run)
        return {"scores": np.array([*scores("numbers", found, new.truth), np.nan])}
    with threadpool_limits(1):
        start = time.process_time()
        found = bart(known.X, known.y, new.X, run)
        seconds = time.process_time() - start
    return {"scores": np.array([*scores("classes", found, new.truth), seconds])}


def study(title: str, worlds: list[World], options: argparse.Namespace) -> None:
    rows, covers, over = [], [], {"classes": [], "numbers": []}
    for world in worlds:
        kind, count = world.table.kind, 2 if options.quick or world.n_rows > 10_000 else 6
        if not world.table.is_available or not re.search(options.only, f"{world.label} {title}"):
            continue
        runs = repeat(f"risks {world.label}", partial(ours, world), count, options)
        covers.append(runs["covers"].mean(axis=0))
        rows.append([world.label, kind, *(f"{each:.0f}" for each in covers[-1]), "", "", ""])
        is_binary = kind == "classes" and world.draw(1, 0).truth.shape[1] == 1
        if kind == "numbers" or (is_binary and world.n_rows <= MOST_ROWS_FOR_BART):
            once, count = partial(rival, world, options.release), BART_RUNS if is_binary else count
            theirs = repeat(f"rival {world.label}", once, count, options)["scores"]
            over[kind].append(runs["scores"][:count].mean(axis=0) / theirs.mean(axis=0))
            rows[-1][-3:] = _shown(over[kind][-1])
    if rows:
        rows.append(["Mean", "", *(f"{each:.1f}" for each in np.mean(covers, axis=0)), "", "", ""])
        for name, ratios in zip(("BART", options.release), over.values(), strict=True):
            rows += [[f"Over {name}", *[""] * 5, *_shown(gmean(ratios))]] if ratios else []
        header = ["covered", "top tenth", "rows of segments", "means of segments"]
        print_table([title, "y", *header, "interval score", "excess loss", "time"], rows)


def _shown(ratios: np.ndarray) -> list[str]:
    return [f"{each:.2f}".replace("nan", "") for each in ratios]


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--release", default=RELEASE)
    options = parser.parse_args()
    for title, worlds in HALVES.items():
        study(title, worlds, options)


if __name__ == "__main__":
    main()
