"""With debias=True: 90% intervals for true quantiles, and for true permutation importances."""

import argparse
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit

from benchmarks.designs import mars_mean
from benchmarks.study import Record, percent, print_table, repeat, study_options
from gpuvar import MatchedForestRegressor

LEVEL, QUANTILES = 0.9, np.array([0.1, 0.5, 0.9])
RUNS = {500: 12, 4000: 4}


class World(NamedTuple):
    name: str
    quantile: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Of y, from (5, rows) uniform columns and a probability."""

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        X = rng.random((n, 5))
        return X, self.quantile(X.T, rng.random(n))


def _mostly_zero(x: np.ndarray, p: np.ndarray) -> np.ndarray:
    chance = expit(3 * x[0] - 2)
    return (1 + x[1]) * stats.expon.ppf(np.maximum(p - 1 + chance, 0) / chance)


normal = stats.norm.ppf
HALVES = {
    "used to choose": [
        World("Even noise", lambda x, p: mars_mean(x.T) + normal(p)),
        World("Noise that grows", lambda x, p: 4 * x[0] + (0.3 + 2 * x[1]) * normal(p)),
        World("Log-normal", lambda x, p: np.exp(x[0] + x[1] + 0.6 * normal(p))),
        World("Mostly zero", _mostly_zero),
    ],
    "held back": [
        World("Only the spread varies", lambda x, p: (1 + 2 * (x[0] > 0.5)) * normal(p)),
        World("Heavy tails", lambda x, p: 5 * np.sin(4 * x[0] * x[1]) + stats.t.ppf(p, 3)),
        World("Steps, skewed", lambda x, p: 3 * (x[0] > 0.3) * (x[1] > 0.6) + stats.expon.ppf(p)),
        World("Counts", lambda x, p: stats.poisson.ppf(p, 8 * np.exp(2 * x[0] * x[2]))),
        World("Gamma", lambda x, p: stats.gamma.ppf(p, 1 + 6 * x[0]) * (1 + x[1])),
    ],
}


def quantiles(world: World, n: int, repetition: int) -> Record:
    rng, found = np.random.default_rng(repetition), {}
    (X, y), points = world.draw(rng, n), rng.random((200, 5))
    truth = np.transpose([world.quantile(points.T, each) for each in QUANTILES])
    for debias in (True, False):
        forest = MatchedForestRegressor("auto", tune=True, debias=debias, random_state=repetition)
        got = forest.set_params(n_jobs=1).fit(X, y).predict_quantiles(points, QUANTILES, LEVEL)
        holds = (got.lower <= truth) & (truth <= got.upper)
        found[str(debias)] = np.array([*100 * holds.mean(0), np.abs(got.estimate - truth).mean()])
    return found


def importances(world: World, repetition: int) -> Record:
    """The interval is for the rise that such fits give on average, on new rows."""
    rng = np.random.default_rng(repetition)
    forest = MatchedForestRegressor("auto", debias=True, n_jobs=1, random_state=repetition)
    own = forest.fit(*world.draw(rng, 500)).permutation_importance(level=LEVEL)
    on_new_rows = forest.permutation_importance(*world.draw(rng, 3000), 1)
    return {"limits": np.array([own.lower, own.upper]), "truth": on_new_rows.estimate}


def study(half: str, options: argparse.Namespace) -> None:
    rows, for_importances = [], []
    for world in (each for each in HALVES[half] if re.search(options.only, f"{each.name} {half}")):
        for n, count in RUNS.items():
            label, once = f"true quantiles {world.name} {n}", partial(quantiles, world, n)
            runs = repeat(label, once, 1 if options.quick else count, options)
            ours, plain = (runs[each].mean(axis=0) for each in ("True", "False"))
            covered = (f"{each:.0f}" for each in (*ours[:3], plain[:3].mean()))
            rows.append([world.name, f"{n:,}", *covered, f"{ours[3] / plain[3]:.2f}"])
        label, once = f"true importances {world.name}", partial(importances, world)
        runs = repeat(label, once, 2 if options.quick else 50, options)
        truth, (lower, upper) = runs["truth"].mean(axis=0), runs["limits"].transpose(1, 0, 2)
        holds, matters = (lower <= truth) & (truth <= upper), truth > 0.01
        shown = (percent(holds[:, each]) if each.any() else "" for each in (matters, ~matters))
        for_importances.append([world.name, *shown])
    print_table([half, "n", *map(str, QUANTILES), "without debias", "error over its"], rows)
    print_table([half, "importances over 0.01", "the others"], for_importances)


def main() -> None:
    options = study_options(__doc__)
    for half in HALVES:
        study(half, options)


if __name__ == "__main__":
    main()
