"""Coverage of 90% intervals for classes, contrasts, effects, bagging and clusters."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from benchmarks import designs
from benchmarks.designs import Setting
from benchmarks.study import (
    Record,
    hits,
    packed,
    percent,
    print_table,
    relative_width,
    repeat,
    study_options,
)
from gpuvar import MatchedBaggingRegressor, MatchedForestClassifier, MatchedForestRegressor

LEVEL = 0.9
PLANTED_ROWS = 10
MARS, MLR = designs.paper_settings((100,))


def effects(setting: Setting, repetition: int) -> Record:
    X, y = setting.training(repetition)
    points, truths = setting.points()
    forest = MatchedForestRegressor(**setting.parameters(repetition)).fit(X, y)
    # Each point has one column, in turn, replaced by its neighbour's in the list.
    rows, columns = np.arange(len(points)), np.arange(len(points)) % X.shape[1]
    others, edited = np.roll(points, 1, axis=0), points.copy()
    edited[rows, columns] = others[rows, columns]
    moved = (edited != points).any(axis=1)
    grid = np.quantile(points[:, 0], np.linspace(0.05, 0.95, 10))
    dependence = partial(forest.partial_dependence, points, 0, grid, level=LEVEL)
    results = {
        "contrast, unrelated points": forest.contrast(points, others, LEVEL),
        "contrast, one column changed": forest.contrast(points[moved], edited[moved], LEVEL),
        "partial dependence, pointwise": dependence(),
        "partial dependence, whole curve": dependence(simultaneous=True),
        "permutation importance": forest.permutation_importance(points, truths, level=LEVEL),
    }
    record = {name: packed(intervals) for name, intervals in results.items()}
    new_X, new_y = setting.population(setting.rng(10**6 + repetition), 100)
    new = forest.predict_interval(new_X, LEVEL, kind="prediction")
    record["new observation"] = np.stack([new_y, new.lower, new.upper])
    return record


def out_of_bag(setting: Setting, repetition: int) -> Record:
    """A few training rows are the same in every repetition, so that they have an expectation."""
    X, y = setting.training(repetition)
    X[:PLANTED_ROWS], y[:PLANTED_ROWS] = (array[:PLANTED_ROWS] for array in setting.points())
    forest = MatchedForestRegressor(**setting.parameters(repetition)).fit(X, y)
    return {"out of bag": packed(forest.oob_interval(LEVEL))[:, :PLANTED_ROWS]}


def classes(setting: Setting, repetition: int) -> Record:
    forest = MatchedForestClassifier(**setting.parameters(repetition))
    points, _ = setting.points()
    intervals = forest.fit_predict_interval(*setting.training(repetition), points, LEVEL)
    return {"class probabilities": packed(intervals)}


def bagged(name: str, kernel: object, setting: Setting, repetition: int) -> Record:
    bag = MatchedBaggingRegressor(kernel, 400, n_jobs=1, random_state=repetition)
    points, _ = setting.points()
    return {name: packed(bag.fit_predict_interval(*setting.training(repetition), points, LEVEL))}


def clustered(setting: Setting, repetition: int) -> Record:
    X, y = setting.training(repetition)
    points = setting.population(setting.rng(0), 5 * setting.n_points)[0][::5]
    forest = MatchedForestRegressor(n_jobs=1, random_state=repetition)
    labels = {"clusters given": np.arange(setting.n) // 5, "clusters ignored": None}
    return {
        name: packed(forest.fit_predict_interval(X, y, points, LEVEL, clusters=clusters))
        for name, clusters in labels.items()
    }


def serial(setting: Setting, repetition: int) -> Record:
    X, y = setting.training(repetition)
    points = setting.population(setting.rng(0), 20 * setting.n_points)[0][::20]
    forest = MatchedForestRegressor(1000, n_jobs=1, random_state=repetition)
    labels = {"average, months as clusters": np.arange(setting.n) // 30, "average, days": None}
    return {
        name: packed(
            forest.fit(X, y, clusters=months).average(points, points[:, 0] > 0, level=LEVEL)
        )
        for name, months in labels.items()
    }


def importance(setting: Setting, repetition: int) -> Record:
    forest = MatchedForestRegressor(200, **setting.parameters(repetition))
    found = forest.fit(*setting.training(repetition)).permutation_importance(level=LEVEL)
    return {"importance out of bag": packed(found)}


def debiased(setting: Setting, repetition: int) -> Record:
    """Against the true function. The MARS design's is known."""
    forest = MatchedForestRegressor("auto", debias=True, n_jobs=1, random_state=repetition)
    forest.fit(*setting.training(repetition))
    points, grid, truth = setting.points()[0], np.linspace(0.05, 0.95, 10), designs.mars_mean
    others, side = np.roll(points, 1, axis=0), points[:, 0] > 0.5
    curve = [truth(np.c_[np.full(len(points), at), points[:, 1:]]).mean() for at in grid]
    results = {
        "contrast": (forest.contrast(points, others, LEVEL), truth(points) - truth(others)),
        "average": (
            forest.average(points, side, level=LEVEL),
            [truth(points[side == flag]).mean() for flag in (False, True)],
        ),
        "partial dependence": (forest.partial_dependence(points, 0, grid, level=LEVEL), curve),
        "out of bag": (forest.oob_interval(LEVEL), truth(setting.training(repetition)[0])),
    }
    return {
        f"debias: true {name}": np.stack([values, found.lower, found.upper])
        for name, (found, values) in results.items()
    }


STUDIES: list[tuple[str, Callable[[Setting, int], Record], Setting, int]] = [
    ("classes", classes, Setting("Two classes", designs.two_classes, 1000, 500), 300),
    ("classes", classes, Setting("Three classes", designs.three_classes, 400, 200), 300),
    ("effects", effects, MARS, 100),
    ("effects", effects, Setting("Skewed, uneven noise", designs.skewed, 500, 250), 100),
    ("out of bag", out_of_bag, MARS, 100),
    ("out of bag", out_of_bag, Setting("Correlated", designs.correlated, 500, 250), 100),
    ("least squares", partial(bagged, "bagged least squares", LinearRegression()), MLR, 100),
    ("neighbours", partial(bagged, "bagged 5 neighbours", KNeighborsRegressor()), MARS, 100),
    ("clusters", clustered, Setting("50 households", designs.households, 250, 125), 100),
    ("clusters", clustered, Setting("200 households", designs.households, 1000, 500), 100),
    ("serial", serial, Setting("Autocorrelated days", designs.daily, 720, 360), 100),
    ("importance", importance, MARS, 100),
    ("importance", importance, Setting("Skewed, uneven noise", designs.skewed, 500, 250), 100),
    ("debias", debiased, Setting("MARS", designs.mars, 500, 250), 50),
]


def scores(name: str, runs: np.ndarray) -> list[str]:
    if name == "new observation" or name.startswith("debias"):
        observed, lower, upper = runs.transpose(1, 0, 2)
        covered = (lower <= observed) & (observed <= upper)
        return [percent(covered), "", f"{np.mean(upper - lower):.3g}"]
    covered = hits(runs).all(axis=1) if "whole curve" in name else hits(runs)
    return [
        percent(covered),
        relative_width(runs, LEVEL),
        f"{np.mean(runs[:, 3] - runs[:, 2]):.3g}",
    ]


def main() -> None:
    options = study_options(__doc__)
    rows = []
    for study, once, setting, full in STUDIES:
        label, count = f"{study} {setting.label}", 10 if options.quick else full
        if re.search(options.only, label):
            results = repeat(label, partial(once, setting), count, options)
            design = f"{setting.name}, n = {setting.n:,}"
            rows += [[name, design, count, *scores(name, runs)] for name, runs in results.items()]
    rows.sort(key=lambda row: str(row[0]))
    print_table(["quantity", "design", "runs", "90% coverage", "width / ideal", "width"], rows)


if __name__ == "__main__":
    main()
