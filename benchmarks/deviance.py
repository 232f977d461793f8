"""Held-out log loss or Poisson deviance on real tables, beside early-stopped LightGBM and a GLM."""

import argparse
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.outcomes import Outcome
from benchmarks.risks import fitted
from benchmarks.study import print_table
from benchmarks.worlds import HALVES

FOLDS, ENOUGH_ROWS = 5, 8000
"""Folds are held out in turn until so many rows have been."""


def boosted(is_classes: bool, X: pd.DataFrame, y: np.ndarray, weights: np.ndarray) -> Any:
    import lightgbm

    options: Any = {"n_estimators": 3000, "learning_rate": 0.05, "verbose": -1, "n_jobs": 1}
    model = lightgbm.LGBMClassifier() if is_classes else lightgbm.LGBMRegressor(objective="poisson")
    X, X_stop, y, y_stop, weights, of_stop = train_test_split(
        X, y, weights, test_size=0.1, random_state=0
    )
    stopping = {"eval_set": [(X_stop, y_stop)], "eval_sample_weight": [of_stop]}
    callbacks = [lightgbm.early_stopping(50, verbose=False)]
    return model.set_params(**options).fit(X, y, weights, callbacks=callbacks, **stopping)


def glm(is_classes: bool, X: pd.DataFrame, y: np.ndarray, weights: np.ndarray) -> Any:
    """With main effects, and a light ridge penalty."""
    columns = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), make_column_selector(dtype_include="category")),
        remainder=StandardScaler(),
    )
    model = LogisticRegression() if is_classes else PoissonRegressor(alpha=1 / len(y))
    pipeline = make_pipeline(columns, model.set_params(max_iter=1000))
    return pipeline.fit(X, y, **{f"{pipeline.steps[-1][0]}__sample_weight": weights})


def losses(table: Outcome) -> np.ndarray:
    (X, y, given), is_classes, found = table.frame(), table.kind == "classes", []
    exposure = np.ones(len(y)) if given is None else given
    rates = y if is_classes else y / exposure
    for seed, (train, test) in enumerate(KFold(FOLDS).split(X)):
        known, new = X.iloc[train], X.iloc[test]
        models = [
            fitted(table.kind, known, y[train], None if given is None else given[train], seed)
        ]
        models += [fit(is_classes, known, rates[train], exposure[train]) for fit in (boosted, glm)]
        if is_classes:
            found.append([log_loss(y[test], each.predict_proba(new)) for each in models])
        else:
            counts = (each.predict(new) * exposure[test] for each in models)
            found.append([mean_poisson_deviance(y[test], each) for each in counts])
        if len(found) * len(test) >= ENOUGH_ROWS and table.name != "Motor policies":
            break
    return np.mean(found, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the tables whose name or half matches this")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for title, worlds in HALVES.items():
        rows, ratios = [], []
        for table in dict.fromkeys(w.table for w in worlds if w.table.kind != "numbers"):
            if table.is_available and re.search(options.only, f"{table.name} {title}"):
                found = losses(table)
                ratios.append(found[0] / found[1:].min())
                rows.append([table.name, *(f"{each:.4f}" for each in (*found, ratios[-1]))])
        if rows:
            rows.append(["Geometric mean", "", "", "", f"{gmean(ratios):.4f}"])
            print_table([title, "gpuvar", "LightGBM", "GLM", "over the better"], rows)


if __name__ == "__main__":
    main()
