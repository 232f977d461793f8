"""Known regression functions, for the study of intervals that aim at the truth."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import cross_val_predict

from benchmarks import tables

Draw = tuple[np.ndarray, np.ndarray, np.ndarray | float]
"""X, the true function there, and the standard deviation of the noise."""
N_POINTS = 200


class Function(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator, int], Draw]

    def sample(self, n: int, repetition: int) -> tuple[np.ndarray, ...]:
        """X and y, then fresh points and the truth at those."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), n, repetition])
        X, truth, noise = self.draw(rng, n + N_POINTS)
        y = truth + noise * rng.normal(size=len(X))
        return X[:n], y[:n], X[n:], truth[n:]


def uniform(p: int, mean: Callable[..., np.ndarray], noise: float | Callable = 1.0) -> Callable:
    """`mean` and `noise` take the columns."""

    def draw(rng: np.random.Generator, n: int) -> Draw:
        X = rng.random((n, p))
        return X, mean(X.T), noise(X.T) if callable(noise) else noise

    return draw


def normal(p: int, correlation: float, mean: Callable[..., np.ndarray], noise: float) -> Callable:
    def draw(rng: np.random.Generator, n: int) -> Draw:
        shared, own = rng.normal(size=(n, 1)), rng.normal(size=(n, p))
        X = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
        return X, mean(X.T), noise

    return draw


@cache
def _boosted(table: tables.Table) -> tuple[np.ndarray, np.ndarray, float]:
    """A real table's rows. The truth is a boosted model of it, and the noise that model's error."""
    X, y = table.arrays()
    y = (y - y.mean()) / y.std()
    model = HistGradientBoostingRegressor(max_leaf_nodes=12, early_stopping=False, random_state=0)
    error = float(np.std(y - cross_val_predict(model, X, y, cv=3)))
    return X, model.fit(X, y).predict(X), error


def _on_real_rows(table: tables.Table, rng: np.random.Generator, n: int) -> Draw:
    X, truth, noise = _boosted(table)
    rows = rng.integers(0, len(X), n)
    return X[rows], truth[rows], noise


def real(table: tables.Table) -> Function:
    return Function(f"Real columns: {table.name.lower()}", partial(_on_real_rows, table))


def _friedman(x: np.ndarray, centre: float = 0.5) -> np.ndarray:
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - centre) ** 2 + 10 * x[3] + 5 * x[4]


def _small_tree(x: np.ndarray) -> np.ndarray:
    left = np.where(x[1] < 0.3, -2.0, np.where(x[2] < 0.6, 0.0, 2.0))
    return np.where(x[0] < 0.5, left, np.where(x[3] < 0.4, 1.0, np.where(x[4] < 0.5, 4.0, 2.5)))


def _impedance(x: np.ndarray) -> np.ndarray:
    """Friedman's third function."""
    frequency = np.pi * (40 + 520 * x[1])
    return np.arctan((frequency * x[2] - 1 / (frequency * (1 + 10 * x[3]))) / (100 * x[0]))


USED_TO_CHOOSE = [
    Function("Friedman 1", uniform(10, _friedman)),
    Function("Linear", uniform(6, lambda x: 2 * x[0] + 3 * x[1] - 5 * x[2] - x[3])),
    Function(
        "A bump in three columns",
        uniform(6, lambda x: 5 * np.exp(-8 * ((x[:3] - 0.5) ** 2).sum(axis=0)), 0.5),
    ),
    Function("A small tree", uniform(8, _small_tree)),
    Function(
        "3 of 50 matter", uniform(50, lambda x: 3 * x[0] + 2 * np.sin(4 * x[1]) + (x[2] > 0.6))
    ),
    Function("Nothing matters, 5 columns", uniform(5, lambda x: 0 * x[0])),
    Function(
        "Correlated columns",
        normal(8, 0.9, lambda x: x[0] + np.sin(2 * x[1]) + x[2] * x[3] / 2, 0.5),
    ),
    Function(
        "A wave along a diagonal, uneven noise",
        uniform(6, lambda x: 2 * np.sin(2 * x[:4].sum(axis=0)), lambda x: 0.2 + 1.3 * x[0]),
    ),
    real(tables.WAGES),
    real(tables.CONCRETE),
    real(tables.QUAKES),
]
HELD_BACK = [
    Function("MARS", uniform(6, partial(_friedman, centre=0.05))),
    Function("Friedman 3", uniform(4, _impedance, 0.1)),
    Function(
        "Two sigmoids",
        uniform(6, lambda x: (1 + expit(20 * x[0] - 20 / 3)) * (1 + expit(20 * x[1] - 20 / 3))),
    ),
    Function(
        "Stairs and a corner",
        uniform(10, lambda x: np.floor(4 * x[0]) + 3 * ((x[1] > 0.4) & (x[2] < 0.7)), 0.7),
    ),
    Function(
        "5 of 100 matter",
        normal(
            100, 0.2, lambda x: x[0] + np.abs(x[1]) + np.tanh(2 * x[2]) + x[3] * (x[4] > 0), 1.0
        ),
    ),
    Function("Nothing matters, 20 columns", normal(20, 0.5, lambda x: 0 * x[0], 1.0)),
    Function(
        "Distance from the centre",
        normal(5, 0.0, lambda x: 2 * np.sqrt((x * x).sum(axis=0)), 0.7),
    ),
    Function(
        "The larger of two, uneven noise",
        uniform(5, lambda x: 4 * np.maximum(x[0], x[1]) + x[2], lambda x: 0.2 + 2 * x[3] ** 2),
    ),
    real(tables.HOUSES),
    real(tables.COMPUTERS),
    real(tables.DIAMONDS),
]
