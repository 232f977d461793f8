"""Worlds with a known truth that does not favour splines.

A small neural network, or boosted trees, are fitted to a real table and called the truth. Rows are
drawn from the table, and new outcomes from that truth.
"""

import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from joblib import Memory
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.preprocessing import scale

from benchmarks import outcomes as real
from benchmarks.outcomes import Outcome

N_POINTS = 2000


class Draw(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    exposure: np.ndarray | None
    truth: np.ndarray
    """(rows, outputs): the probability of each class but the first, or the mean of y."""


class World(NamedTuple):
    table: Outcome
    truth: Literal["network", "trees"]
    n_rows: int

    @property
    def label(self) -> str:
        return f"{self.table.name}, {self.truth}, n = {self.n_rows:,}"

    def draw(self, n_rows: int, seed: int) -> Draw:
        (X, y, exposure), rng = self.table.frame(), np.random.default_rng(seed)
        everywhere, rows = (
            _truth(self.table.name, self.truth, self.table),
            rng.choice(len(X), n_rows),
        )
        X, truth = X.iloc[rows].reset_index(drop=True), everywhere[rows]
        if self.table.kind == "classes":
            classes = (rng.random((n_rows, 1)) > truth.cumsum(axis=1)[:, :-1]).sum(axis=1)
            return Draw(X, classes, None, truth[:, 1:])
        mean = truth[:, 0]
        if self.table.kind == "numbers":
            # The noise is the table's own, from other rows.
            noise = y - everywhere[:, 0]
            return Draw(X, mean + rng.choice(noise - noise.mean(), n_rows), None, truth)
        if self.table.kind == "amounts":
            # Sums of gamma claims, of which there may be none.
            claims = rng.poisson(CLAIMS[self.table.name] * (mean / y.mean()) ** 0.5)
            size = (mean * y.mean()) ** 0.5 / CLAIMS[self.table.name]
            return Draw(X, rng.gamma(claims, size), None, truth)
        exposure = rng.uniform(0.05, 1, n_rows) if exposure is None else exposure[rows]
        frailty = rng.gamma(2, 1 / 2, n_rows)
        return Draw(X, rng.poisson(mean * exposure * frailty), exposure, truth)


CLAIMS = {real.SPENDING.name: 0.3, real.PAY.name: 5.0}
"""In a typical row. With the first, three amounts in four are zero."""


@Memory(Path(__file__).parent / "runs" / "truths", verbose=0).cache(ignore=["table"])
def _truth(name: str, model: str, table: Outcome) -> np.ndarray:
    import lightgbm

    (X, y, exposure), is_positive = table.frame(), table.kind in ("counts", "amounts")
    y, centre, unit = y if exposure is None else y / exposure, 0.0, 1.0
    if table.kind != "classes":
        centre, unit = (0.0, y.mean()) if is_positive else (y.mean(), y.std())
        y = (y - centre) / unit
    learner: Any
    if model == "trees":
        kind = lightgbm.LGBMClassifier if table.kind == "classes" else lightgbm.LGBMRegressor
        learner = kind(num_leaves=8, learning_rate=0.05, min_child_samples=40, verbose=-1)
        learner.set_params(**({"objective": "poisson"} if is_positive else {}))
    else:
        X = scale(pd.get_dummies(X).to_numpy(float)).clip(-5, 5)
        kind = MLPClassifier if table.kind == "classes" else MLPRegressor
        learner = kind(
            hidden_layer_sizes=(12,), activation="tanh", alpha=0.05, max_iter=40, random_state=0
        )
        learner.set_params(learning_rate_init=0.003, **({"loss": "poisson"} if is_positive else {}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        learner.fit(X, y, sample_weight=exposure)
    if table.kind == "classes":
        return learner.predict_proba(X)
    return centre + unit * learner.predict(X)[:, None]


HALVES = {
    "used to choose": [
        World(real.MORTGAGES, "trees", 500),
        World(real.DEFAULTS, "network", 3000),
        World(real.CREDIT, "network", 3000),
        World(real.LATE, "trees", 3000),
        World(real.CRASHES, "network", 10_000),
        World(real.SMOKERS, "trees", 100_000),
        World(real.JOBS, "network", 3000),
        World(real.ADMISSIONS, "network", 1000),
        World(real.CONTACTS, "trees", 40_000),
        World(real.SPENDING, "network", 5000),
        World(real.HOUSES, "network", 500),
        World(real.DIAMONDS, "network", 3000),
        World(real.WAGES, "trees", 30_000),
    ],
    "held back": [
        World(real.CABLE, "network", 500),
        World(real.CHURN, "trees", 3000),
        World(real.LENDING, "network", 3000),
        World(real.PENSIONS, "trees", 3000),
        World(real.RELEASES, "trees", 10_000),
        World(real.VOTES, "network", 100_000),
        World(real.PLEBISCITE, "trees", 2000),
        World(real.ARRESTS, "network", 500),
        World(real.VISITS, "trees", 5000),
        World(real.POLICIES, "network", 60_000),
        World(real.PAY, "trees", 3000),
        World(real.CONCRETE, "network", 1000),
        World(real.COMPUTERS, "trees", 5000),
        World(real.DELAYS, "network", 100_000),
        World(real.PENSIONS, "network", 50_000),
        World(real.LENDING, "trees", 100_000),
        World(real.VISITS, "network", 40_000),
    ],
}
