"""Test error against scikit-learn, and prediction intervals against quantile-forest."""

import warnings
from importlib.util import find_spec

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

from benchmarks import designs, seattle
from benchmarks.study import print_table
from gpuvar import MatchedForestClassifier, MatchedForestRegressor

FOLDS = KFold(5, shuffle=True, random_state=0)


def against_exact_trees(name: str, X: np.ndarray, y: np.ndarray, **rules: int) -> list[str]:
    """Both grow 300 trees on the very same subsamples, so only binning and ties differ."""
    errors = np.zeros(2)
    for train, test in FOLDS.split(X):
        forest = MatchedForestRegressor(300, random_state=0, **rules).fit(X[train], y[train])
        groups = [forest.group_indices(b) for b in range(forest.n_groups_)]
        exact = [
            DecisionTreeRegressor(random_state=seed, **rules).fit(X[rows], y[rows]).predict(X[test])
            for seed, rows in enumerate(train[np.concatenate(groups)])
        ]
        predictions = np.array([forest.predict(X[test]), np.mean(exact, axis=0)])
        errors += ((predictions - y[test]) ** 2).sum(axis=1) / len(y)
    return [name, f"{errors[0]:.4g}", f"{errors[1]:.4g}", f"{errors[0] / errors[1] - 1:+.1%}"]


def classification(name: str, X: np.ndarray, y: np.ndarray) -> list[list[str]]:
    rows = []
    for package, model in {
        "gpuvar, defaults": MatchedForestClassifier(500, random_state=0),
        "gpuvar, scikit-learn's tree settings": MatchedForestClassifier(
            500, max_samples=0.632, max_features="sqrt", min_samples_split=2, random_state=0
        ),
        "scikit-learn, defaults": RandomForestClassifier(500, random_state=0, n_jobs=-1),
    }.items():
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        shares = cross_val_predict(model, X, y, cv=folds, method="predict_proba")
        brier = ((shares - np.eye(shares.shape[1])[y]) ** 2).sum(axis=1).mean()
        rows.append([name, package, f"{np.mean(shares.argmax(axis=1) == y):.1%}", f"{brier:.4f}"])
    return rows


def prediction_intervals(X: np.ndarray, y: np.ndarray) -> list[list[str]]:
    limits: dict[str, np.ndarray] = {}
    for train, test in FOLDS.split(X):
        forest = MatchedForestRegressor(300, random_state=0).fit(X[train], y[train])
        ours = forest.predict_interval(X[test], 0.9, kind="prediction")
        found = {"gpuvar": np.column_stack([ours.lower, ours.upper])}
        if find_spec("quantile_forest"):
            from quantile_forest import RandomForestQuantileRegressor

            for leaf in (1, 5):
                peer = RandomForestQuantileRegressor(
                    300, max_features=0.5, min_samples_leaf=leaf, n_jobs=-1, random_state=0
                ).fit(X[train], y[train])
                found[f"quantile-forest, leaves of {leaf}"] = peer.predict(X[test], [0.05, 0.95])
        for name, values in found.items():
            limits.setdefault(name, np.empty((len(y), 2)))[test] = values
    rows = []
    for name, (lower, upper) in ((name, values.T) for name, values in limits.items()):
        covered = np.mean((lower <= y) & (y <= upper))
        rows.append([name, f"{covered:.1%}", f"{np.mean(upper - lower):.1f}"])
    return rows


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    rules = {"max_features": 3, "min_samples_split": 6}
    heavy = designs.heavy_tailed(np.random.default_rng(0), 10_000)
    rows = [against_exact_trees("Heavy tails, n = 10,000", *heavy, **rules)]
    if seattle.available():
        rules["min_samples_split"] = 37
        rows.append(against_exact_trees("Seattle", *seattle.arrays(), **rules))
    print_table(["table", "gpuvar MSE", "scikit-learn trees", "difference"], rows)

    rows = classification("Breast cancer", *load_breast_cancer(return_X_y=True))
    rows += classification("Digits", *load_digits(return_X_y=True))
    print_table(["table", "forest", "accuracy", "Brier score"], rows)
    if seattle.available():
        header = ["90% prediction intervals, Seattle", "coverage", "mean width"]
        print_table(header, prediction_intervals(*seattle.arrays()))


if __name__ == "__main__":
    main()
