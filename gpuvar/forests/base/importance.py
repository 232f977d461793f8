"""`permutation_importance`, for every kind."""

from typing import Any

import numpy as np
import pandas as pd

from gpuvar.arrays import move, namespace
from gpuvar.data.alignment import read_beside
from gpuvar.data.tables import library_of
from gpuvar.ensemble.model import Points
from gpuvar.forests.base.estimator import MatchedEstimator
from gpuvar.forests.base.parameters import check_level
from gpuvar.inference import permutation
from gpuvar.inference.permutation import TestRows
from gpuvar.inference.repeats import are_training_rows
from gpuvar.intervals import Intervals, intervals_from
from gpuvar.sampling.sizes import check_integer, resolve_seed
from gpuvar.warn import warn


def permutation_importance(
    estimator: MatchedEstimator,
    X_test: Any,
    y_test: Any,
    n_repeats: int,
    level: float,
    random_state: Any,
    of_trees: bool,
    **about: Any,
) -> Intervals:
    """It judges single trees, or else the whole model."""
    check_level(level)
    check_integer("n_repeats", n_repeats, 1)
    if (X_test is None) != (y_test is None):
        raise ValueError("Give both X_test and y_test, or neither to test out of bag.")
    model, seed = estimator._fitted(), resolve_seed(random_state)
    if X_test is None:
        test, xp = TestRows.of_training(model.training, seed), namespace(model.training.features)
    else:
        test, xp = _test_rows(estimator, X_test, y_test), library_of(X_test)
    options = n_repeats, seed, estimator._settings()
    if of_trees:
        ensemble = model.trees_alone("The importance for single trees")
        found = permutation.of_trees(ensemble, estimator._family.to_judge(ensemble, test), *options)
        estimator._warn_if_too_few_trees()
    else:
        found = permutation.of_model(model, test, *options)
    index = pd.Index([column.name for column in estimator.schema_.columns], name="feature")
    return intervals_from(found.limits(level), level, xp, index=index, **about)


def _test_rows(estimator: MatchedEstimator, X_test: Any, y_test: Any) -> TestRows:
    table, given = read_beside(X_test, y=y_test)
    if len(rows := estimator._encode(table)) < 2:
        raise ValueError("X_test needs at least 2 rows to shuffle; got 1.")
    response = move(estimator._family.encode(given["y"], len(rows)), namespace(rows))
    if are_training_rows(estimator._fitted().training, rows, response):
        warn(
            "These are training rows, on which even pure noise looks important. Call "
            "permutation_importance() with no rows, which tests out of bag."
        )
    return TestRows(Points(rows), response, np.ones(len(rows)))
