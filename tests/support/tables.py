"""Small seeded tables, and forests to match."""

import numpy as np
import pandas as pd

from gpuvar import MatchedForestRegressor
from gpuvar.arrays import to_host
from gpuvar.ensemble.statistics import Predictions, TreeValues


def smooth_table(n=200, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, p))
    return X, 5 * X[:, 0] + 3 * np.sin(4 * X[:, -1]) + rng.normal(size=n)


def mixed_table(n=240, seed=0):
    """Text, dates, booleans, nullable integers and gaps."""
    rng = np.random.default_rng(seed)
    town = rng.choice(list("abcdefgh"), n)
    frame = pd.DataFrame(
        {
            "size": np.where(rng.random(n) < 0.1, np.nan, rng.random(n)),
            "town": pd.Series(town).mask(rng.random(n) < 0.05),
            "rooms": pd.array(rng.integers(1, 6, n), dtype="Int64"),
            "garden": rng.random(n) < 0.5,
            "listed": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )
    y = 3 * frame["size"].fillna(2) + 4 * np.isin(town, list("adf")) + rng.normal(size=n)
    return frame, y.to_numpy()


def forest(n_estimators=400, **parameters):
    return MatchedForestRegressor(
        n_estimators, **{"engine": "cpu", "random_state": 0, **parameters}
    )


def fields(intervals):
    return np.stack([intervals.estimate, intervals.std, intervals.lower, intervals.upper])


def grid_table(n, p, seed=0):
    """At most 200 values a column, all exact in scikit-learn's float32."""
    X, y = smooth_table(n, p, seed)
    return np.floor(200 * X), y


def subsamples(model):
    return [rows for b in range(model.n_groups_) for rows in model.group_indices(b)]


def own_estimates(model, X):
    """Each tree's leaf means, which `predict_trees` of a weighted forest does not give."""
    statistic = TreeValues(Predictions(model._encode(X)))
    values = model._model.forest.reduce([statistic], model._settings())[0]
    return model._family.public(to_host(values), "level")
