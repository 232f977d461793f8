"""The populations that the studies draw from."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, softmax
from sklearn.datasets import load_diabetes

from benchmarks import seattle

Sample = tuple[np.ndarray, ...]
"""X, y and perhaps weights."""
Population = Callable[[np.random.Generator, int], Sample]
PAPER_TREES = {"max_features": 3, "min_samples_split": 9}


def mars_mean(X: np.ndarray) -> np.ndarray:
    wave = 10 * np.sin(np.pi * X[:, 0] * X[:, 1])
    return wave + 20 * (X[:, 2] - 0.05) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def mars(rng: np.random.Generator, n: int, p: int = 6) -> Sample:
    X = rng.random((n, p))
    return X, mars_mean(X) + rng.normal(size=n)


def mlr(rng: np.random.Generator, n: int) -> Sample:
    X = rng.random((n, 6))
    return X, X[:, :4] @ [2, 3, -5, -1] + 1 + rng.normal(size=n)


def skewed(rng: np.random.Generator, n: int) -> Sample:
    """Skewed and discrete columns, with noise that grows along one of them."""
    size, wait, count = rng.lognormal(size=n), rng.exponential(size=n), rng.poisson(2, n)
    flag = rng.random(n) < 0.2
    X = np.column_stack([size, wait, count, flag, rng.integers(0, 5, n), rng.normal(size=n)])
    mean = 2 * np.log1p(size) + np.sqrt(wait) + count / 2 + 2 * flag
    return X, mean + (0.3 + 0.7 * wait) * rng.normal(size=n)


def correlated(rng: np.random.Generator, n: int) -> Sample:
    """Eight columns with correlation 0.9."""
    X = np.sqrt(0.9) * rng.normal(size=(n, 1)) + np.sqrt(0.1) * rng.normal(size=(n, 8))
    return X, X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] / 2 + rng.normal(size=n) / 2


def sparse(rng: np.random.Generator, n: int) -> Sample:
    X = rng.random((n, 30))
    return X, 4 * X[:, 0] + 3 * np.sin(np.pi * X[:, 1]) + 2 * (X[:, 2] > 0.5) + rng.normal(size=n)


def heavy_tailed(rng: np.random.Generator, n: int) -> Sample:
    """The response follows columns whose tails carry most of its variance."""
    X = np.column_stack([rng.lognormal(0, 1.5, (n, 2)), rng.standard_t(2, (n, 2)), rng.random(n)])
    return X, X[:, 0] + np.log(X[:, 1]) + X[:, 2] + np.abs(X[:, 3]) + rng.normal(size=n)


def curve(rng: np.random.Generator, n: int, p: int = 1) -> Sample:
    X = rng.random((n, p))
    return X, np.sin(6 * X[:, 0]) + X[:, -1] + rng.normal(size=n) / 2


def staircase(rng: np.random.Generator, n: int) -> Sample:
    """One column, with jumps and skewed noise."""
    X = rng.normal(size=(n, 1))
    return X, np.floor(X[:, 0]) + rng.gamma(4, 0.4, n)


def discrete(rng: np.random.Generator, n: int) -> Sample:
    X = rng.integers(0, 4, (n, 4)).astype(float)
    return X, X[:, 0] * X[:, 1] / 2 + X[:, 2] + rng.normal(size=n)


def two_classes(rng: np.random.Generator, n: int) -> Sample:
    X = rng.random((n, 6))
    return X, (rng.random(n) < expit((mars_mean(X) - 18) / 2.5)).astype(int)


def three_classes(rng: np.random.Generator, n: int) -> Sample:
    X = rng.normal(size=(n, 5))
    shares = softmax(np.column_stack([1.5 * X[:, 0], X[:, 1] * X[:, 2], X[:, 3] - 1]), axis=1)
    return X, (rng.random((n, 1)) > shares.cumsum(axis=1)[:, :2]).sum(axis=1)


def households(rng: np.random.Generator, n: int) -> Sample:
    """Runs of five rows that share most of their features and noise."""
    X, y = (np.repeat(array, 5, axis=0) for array in mlr(rng, n // 5))
    return X + rng.normal(0, 0.02, X.shape), y + rng.normal(0, 0.3, n)


def daily(rng: np.random.Generator, n: int) -> Sample:
    """Days in order, with columns and errors that each carry over from the day before."""
    shocks = rng.normal(size=(n + 100, 4))
    series = lfilter([0.6], [1, -0.8], shocks, axis=0)[100:]
    X = series[:, :3]
    return X, X[:, 0] + np.sin(X[:, 1]) + series[:, 3]


def uneven_weights(rng: np.random.Generator, n: int) -> Sample:
    """Weights that have nothing to do with X or y."""
    return *mars(rng, n), rng.lognormal(0, 0.7, n)


def oversampled(rng: np.random.Generator, n: int) -> Sample:
    """A survey that is five times as likely to reach a high response."""
    X, y = mlr(rng, 10 * n)
    chance = np.where(y > 1.5, 1.0, 0.2)
    kept = np.flatnonzero(rng.random(10 * n) < chance)[:n]
    return X[kept], y[kept], 1 / chance[kept]


def case_control(rng: np.random.Generator, n: int) -> Sample:
    """All the events of a population with a rate of 5%, and a tenth of its other rows."""
    X = rng.random((20 * n, 5))
    event = rng.random(20 * n) < expit(2 * X[:, 0] + X[:, 1] - 4.6)
    kept = np.flatnonzero(event | (rng.random(20 * n) < 0.1))[:n]
    return X[kept], event[kept].astype(int), np.where(event[kept], 1.0, 10.0)


def resampled(table: Callable[[], Sample]) -> Population:
    def draw(rng: np.random.Generator, n: int) -> Sample:
        X, y = table()
        rows = rng.integers(0, len(X), n)
        return X[rows], y[rows]

    return draw


@cache
def _diabetes() -> Sample:
    return load_diabetes(return_X_y=True)


@dataclass(frozen=True)
class Setting:
    name: str
    population: Population
    n: int
    k: int
    trees: dict[str, Any] = field(default_factory=dict)
    n_points: int = 50
    classify: bool = False

    @property
    def label(self) -> str:
        return f"{self.name}, n = {self.n:,}, k = {self.k:,}"

    def rng(self, repetition: int) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(self.label.encode()), repetition])

    def training(self, repetition: int) -> Sample:
        return self.population(self.rng(1 + repetition), self.n)

    def points(self) -> Sample:
        """The same fresh draws in every repetition."""
        return self.population(self.rng(0), self.n_points)[:2]

    def parameters(self, repetition: int) -> dict[str, Any]:
        return {"max_samples": self.k, "n_jobs": 1, "random_state": repetition, **self.trees}


def paper_settings(sizes: tuple[int, ...]) -> list[Setting]:
    models = [("MARS", mars), ("MLR", mlr)]
    return [Setting(name, model, 200, k, PAPER_TREES) for name, model in models for k in sizes]


SKEWED = Setting("Skewed, uneven noise", skewed, 1000, 500)
SEATTLE = Setting("Seattle", resampled(seattle.arrays), 2000, 1000)
DIABETES = Setting("Diabetes", resampled(_diabetes), 200, 100)


def runnable(settings: list[Setting]) -> list[Setting]:
    if SEATTLE in settings and not seattle.available():
        print(f"Seattle is skipped: {seattle.VARIABLE} is not set.")
        return [setting for setting in settings if setting is not SEATTLE]
    return settings
