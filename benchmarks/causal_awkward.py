"""Coverage of average treatment effects on awkward tables."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks.study import Record, packed, print_table, repeat, study_parser
from gpuvar import Intervals, MatchedCausalForest

LEVEL, N_ROWS = 0.9, 1200
Result = tuple[Intervals, np.ndarray | float]
"""With the truth."""


def fitted(*arguments: object, **named: object) -> MatchedCausalForest:
    return MatchedCausalForest(200, n_jobs=1, random_state=0).fit(*arguments, **named)


def few_treated(rng: np.random.Generator) -> Result:
    X, w = rng.normal(size=(N_ROWS, 2)), np.arange(N_ROWS) < 12
    return fitted(X, X[:, 0] + w + rng.normal(size=N_ROWS), w).average_effect(level=LEVEL), 1.0


def sites(count: int, rng: np.random.Generator) -> Result:
    site, quality = rng.integers(count, size=N_ROWS), rng.normal(size=count)
    X = pd.DataFrame({"site": pd.Categorical(site), "x": rng.normal(size=N_ROWS)})
    w = rng.random(N_ROWS) < expit(quality[site])
    y = 2 * quality[site] + w + rng.normal(size=N_ROWS)
    return fitted(X, y, w, clusters=site).average_effect(level=LEVEL), 1.0


def clusters_randomised(rng: np.random.Generator) -> Result:
    site, X = rng.integers(30, size=N_ROWS), rng.normal(size=(N_ROWS, 2))
    y = X[:, 0] + site % 2 + rng.normal(size=30)[site] / 2 + rng.normal(size=N_ROWS)
    return fitted(X, y, site % 2, clusters=site).average_effect(level=LEVEL), 1.0


def three_arms(rng: np.random.Generator) -> Result:
    X = rng.normal(size=(N_ROWS, 2))
    arm = (softmax(X[:, :1] * [0, 0.5, -0.5], axis=1).cumsum(axis=1) < rng.random((N_ROWS, 1))).sum(
        1
    )
    y = 2 * X[:, 0] + (arm == 1) * (1 + X[:, 1]) + rng.normal(size=N_ROWS)
    return fitted(X, y, arm, control=0).average_effect(level=LEVEL), np.array([1.0, 0.0])


def on_each_arm(rng: np.random.Generator) -> Result:
    """The feature is uniform, and is the chance of treatment but for a margin."""
    X = rng.random((N_ROWS, 2))
    w = rng.random(N_ROWS) < 0.1 + 0.8 * X[:, 0]
    forest = fitted(X, 3 * X[:, 0] * (1 + w) + rng.normal(size=N_ROWS), w)
    return forest.average_effect(by=w, level=LEVEL), np.array([1.1, 1.9])


def another_population(rng: np.random.Generator) -> Result:
    X = rng.normal(size=(2 * N_ROWS, 4))
    enrolled = rng.random(len(X)) < expit(X[:, 0])
    trial, others, w = X[enrolled], X[~enrolled], rng.random(enrolled.sum()) < 0.5
    y = trial[:, 1] + w * (1 + trial[:, 0]) + rng.normal(size=len(w))
    return fitted(trial, y, w, 0.5).average(others, level=LEVEL), 1 + others[:, 0].mean()


def rare(is_amount: bool, rng: np.random.Generator) -> Result:
    """A fifth are treated, which doubles a chance of 1.5%. Amounts are lognormal, of mean one."""
    X = rng.random((N_ROWS, 2))
    w = rng.random(N_ROWS) < 0.1 + 0.2 * X[:, 0]
    happened = rng.random(N_ROWS) < 0.03 * X[:, 0] * (1 + w)
    y = happened * rng.lognormal(-0.5, 1, N_ROWS) if is_amount else happened
    return fitted(X, y, w).average_effect(level=LEVEL), 0.015


def uneven_dose(rng: np.random.Generator) -> Result:
    """The effect is largest where the dose varies least."""
    X = rng.random((N_ROWS, 2))
    dose = X[:, 1] + (2 - 1.7 * X[:, 0]) * rng.normal(size=N_ROWS)
    y = X[:, 1] + 2 * X[:, 0] * dose + rng.normal(size=N_ROWS)
    return fitted(X, y, dose).average_effect(level=LEVEL), 1.0


TABLES: dict[str, Callable[[np.random.Generator], Result]] = {
    "12 treated": few_treated,
    "30 sites that confound, as a feature and as clusters": partial(sites, 30),
    "150 such sites": partial(sites, 150),
    "30 clusters, randomised whole": clusters_randomised,
    "Three arms": three_arms,
    "The effect on each arm": on_each_arm,
    "`average` over another population": another_population,
    "A rare outcome": partial(rare, False),
    "A rare amount": partial(rare, True),
    "A dose of uneven spread": uneven_dose,
}


def once(name: str, repetition: int) -> Record:
    found, truth = TABLES[name](np.random.default_rng([23, repetition]))
    estimate, std, lower, upper = packed(found)
    return {"covered": (lower <= truth) & (truth <= upper), "error": (estimate - truth) / std}


def main() -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--count", type=int, default=100, help="runs of each table")
    options, rows = parser.parse_args(), []
    for name in [name for name in TABLES if re.search(options.only, name)]:
        count = 2 if options.quick else options.count
        runs = repeat(f"causal awkward {name}", partial(once, name), count, options)
        errors = (f"{each:.2f}" for each in (runs["error"].mean(), runs["error"].std()))
        rows.append([name, f"{100 * runs['covered'].mean():.0f}", *errors])
    print_table(["table", "covered", "bias / std", "spread / std"], rows)


if __name__ == "__main__":
    main()
