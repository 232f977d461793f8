"""The tables, folds and other packages that quantiles and prediction intervals are compared on."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.model_selection import KFold

from benchmarks import tables
from benchmarks.study import Record, repeat
from benchmarks.tables import Table

TREES = 300
LEAVES = (1, 5, 15, 50)
QUANTILES = [0.05, 0.1, 0.5, 0.9, 0.95]
ENOUGH_TEST_ROWS = 5000
Method = Callable[[np.ndarray, np.ndarray, np.ndarray], Record]
"""From training X and y and new X to arrays with a row for each new point."""

WEEKS = Table(
    "Weeks worked", "AER", "Fertility", "work", "morekids gender1 gender2 age afam hispanic other"
)
EARNINGS = Table("Hourly earnings", "AER", "CPSSW8", "earnings", "gender age region education")
SPENDING = Table(
    "Medical spending",
    "Ecdat",
    "MedExp",
    "med",
    "lc idp lpi fmde physlim ndisease health linc lfam educdec age sex child black",
)
HOURS = Table(
    "Hours worked",
    "Ecdat",
    "Workinghours",
    "hours",
    "income age education child5 child13 child17 nonwhite owned mortgage occupation unemp",
)
HALVES = {
    "chose the method": [
        *(tables.DIAMONDS, tables.COMPUTERS, tables.CONCRETE, tables.WAGES),
        *(tables.STAYS, tables.VISITS, WEEKS, SPENDING),
    ],
    "held back": [
        *(tables.HOUSES, tables.QUAKES, tables.DELAYS, EARNINGS),
        *(tables.SPELLS, tables.ADMISSIONS, tables.ARRESTS, HOURS),
    ],
}


def folds(table: Table) -> list[tuple[np.ndarray, np.ndarray]]:
    """Three, of which a large table needs only the first."""
    splits = list(KFold(3, shuffle=True, random_state=0).split(table.arrays()[1]))
    return splits[:1] if len(splits[0][1]) >= ENOUGH_TEST_ROWS else splits


def on_test_rows(name: str, method: Method, table: Table, options: argparse.Namespace) -> Record:
    """With their responses, as "y"."""
    found = repeat(f"{name} {table.name}", partial(_over_folds, method, table), 1, options)
    return {key: values[0] for key, values in found.items()}


def _over_folds(method: Method, table: Table, _: int) -> Record:
    X, y = table.arrays()
    parts = [method(X[train], y[train], X[test]) | {"y": y[test]} for train, test in folds(table)]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def quantile_forests(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> Record:
    """`QUANTILES`, by the size of leaves."""
    from quantile_forest import RandomForestQuantileRegressor

    make = partial(RandomForestQuantileRegressor, TREES, max_features=0.5, random_state=0)
    return {
        str(leaf): make(min_samples_leaf=leaf).fit(X, y).predict(new, QUANTILES) for leaf in LEAVES
    }


def conformal_lightgbm(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> Record:
    """90% limits, by Romano, Patterson and Candès's method. A quarter of the rows stop the
    boosting and calibrate it."""
    import lightgbm

    held = np.random.default_rng(0).random(len(y)) < 0.25
    models = [
        lightgbm.train(
            {"objective": "quantile", "alpha": p, "learning_rate": 0.05}
            | {"num_threads": 1, "verbose": -1},
            lightgbm.Dataset(X[~held], y[~held]),
            1000,
            [lightgbm.Dataset(X[held], y[held])],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        for p in (0.05, 0.95)
    ]
    seen, limits = (np.column_stack([m.predict(at) for m in models]) for at in (X[held], new))
    misses = np.sort(np.maximum(seen[:, 0] - y[held], y[held] - seen[:, 1]))
    return {"limits": limits + misses[int(np.ceil(0.9 * (len(misses) + 1))) - 1] * np.r_[-1, 1]}


def pinball(y: np.ndarray, estimates: np.ndarray, quantiles: list[float]) -> float:
    errors, p = y[:, None] - estimates, np.array(quantiles)
    return float(np.maximum(p * errors, (p - 1) * errors).mean())
