"""A confounded table with known treatment effects, and a small causal forest."""

import numpy as np
import pandas as pd
from scipy.special import expit

from gpuvar import MatchedCausalForest


def study(n, seed=0):
    """Older people are treated more often and do better anyway. The effect is 2 in town."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.random(n), "home": rng.choice(["farm", "town"], n)})
    chance = expit(3 * X["age"].to_numpy() - 1.5)
    w, effect = rng.random(n) < chance, 2.0 * (X["home"] == "town").to_numpy()
    return X, 5 * X["age"].to_numpy() + w * effect + rng.normal(size=n), w, chance, effect


def forest(n_estimators=40, **parameters):
    defaults = {"random_state": 0, "engine": "cpu", "n_jobs": 1}
    return MatchedCausalForest(n_estimators, **defaults | parameters)


def holds(intervals, truth):
    return (intervals.lower <= truth) & (truth <= intervals.upper)


X, y, w, CHANCE, EFFECT = study(1500)
ARM = np.random.default_rng(5).choice(["placebo", "low", "high"], 1500)
Y_OF_ARMS = y - w * EFFECT + (ARM == "high") * (1 + EFFECT)
"""The high dose adds 1 on a farm and 3 in town. The low one does nothing."""
