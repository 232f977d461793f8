"""The random forests."""

from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin, RegressorMixin

from gpuvar.arrays import Array, is_device_array, move, namespace
from gpuvar.data import check_labels
from gpuvar.engines.protocol import Engine
from gpuvar.engines.select import ENGINES, select_engine
from gpuvar.estimators.core import Fit, Quantity
from gpuvar.estimators.inference import InferenceMethods
from gpuvar.estimators.parameters import check_choice, resolve_rules
from gpuvar.estimators.prediction import library_of
from gpuvar.memory import require_memory
from gpuvar.trees.format import concatenate
from gpuvar.trees.training import TreeRules
from gpuvar.variance.estimate import Estimate, Limits


class MatchedRegression(RegressorMixin, InferenceMethods):
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean over trees and, if `return_std`, its standard error by the pooled method."""
        if not return_std:
            return self._mean(X)
        intervals = self.predict_interval(X)
        return intervals.estimate, intervals.std

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class MatchedForest(InferenceMethods):
    def __init__(
        self,
        n_estimators: int = 2000,
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        max_features: float | str | None = 0.5,
        min_samples_split: float = 6,
        min_samples_leaf: float = 1,
        max_depth: int | None = None,
        max_bins: int = 256,
        engine: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ) -> None:
        self.n_estimators = n_estimators
        self.max_samples = max_samples
        self.group_size = group_size
        self.large_subsample = large_subsample
        self.max_features = max_features
        self.min_samples_split = min_samples_split
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.max_bins = max_bins
        self.engine = engine
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model atomically, as plain arrays and JSON. `gpuvar.load` reads it.

        The file holds the training table, which smoothing and out-of-bag intervals need.
        """
        from gpuvar.storage.model import save

        save(self, path)

    def to_treelite(self) -> Any:
        """The forest as a `treelite.Model`, which takes the encoded matrix (see docs/api.md)."""
        from gpuvar.trees.treelite_io import to_treelite

        ensemble = self._fitted()
        blocks, _ = ensemble.forest.gather()
        return to_treelite(concatenate(blocks), ensemble.training.n_levels)

    def _resolve_rules(self, n_columns: int, rows_per_tree: int) -> TreeRules:
        return resolve_rules(self, n_columns, rows_per_tree)

    def _select_engine(self, fit: Fit, client: Any) -> Engine:
        name = check_choice("engine", self.engine, ENGINES)
        on_device = is_device_array(fit.training.features)
        choice = (name, fit.plan.forest, self._pace().n_threads, on_device)
        if client is None:
            return select_engine(*choice)
        from gpuvar.execution.cluster import select_cluster_engine

        return select_cluster_engine(client, *choice)


class MatchedForestRegressor(MatchedRegression, MatchedForest):
    """A random forest whose predictions come with confidence intervals.

    Trees grow on groups of disjoint subsamples, from which the forest's variance can be estimated
    (Xu, Zhu and Shao). The intervals cover the forest's expected prediction over training sets,
    not the true regression function and not a new observation.

    Parameters
    ----------
    n_estimators : int, default=2000
        The number of trees, rounded up to whole groups.
    max_samples : float or int, default=0.5
        The subsample size k: a fraction of the rows, or a count. It must leave some out.
    group_size : int, optional
        Disjoint subsamples in a group, M, from 2 to n // k. By default the most that leaves 20
        groups.
    large_subsample : {"scaled", "bootstrap"}, default="scaled"
        Where the variance comes from when k > n/2: a second forest at n/2, extrapolated; or the
        paper's bootstrap trees, which overstate it.
    max_features, min_samples_split, min_samples_leaf, max_depth
        As in scikit-learn. The defaults are 0.5, 6, 1 and None.
    max_bins : int, default=256
        Columns with no more distinct values than this are split exactly.
    engine : {"auto", "cpu", "cuml", "cuda"}, default="auto"
    n_jobs : int, default=-1
        Threads; -1 is all cores. It never changes a result.
    random_state : int, Generator or RandomState, optional
    verbose : "auto" or bool, default="auto"
        "auto" shows a progress bar when work is long and a person is watching.

    Attributes
    ----------
    n_estimators_, n_groups_, group_size_, subsample_size_ : int
        The sizes T, B, M and k that were used.
    engine_ : str
        The engine that grew the trees.
    n_features_in_, feature_names_in_, n_outputs_
        As in scikit-learn.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> forest = MatchedForestRegressor(random_state=0).fit(X[3:], y[3:])
    >>> forest.predict_interval(X[:3]).to_frame().shape
    (3, 4)
    """


class MatchedForestClassifier(ClassifierMixin, MatchedForest):
    """A random forest whose class probabilities come with confidence intervals.

    It has the parameters of `MatchedForestRegressor`, and splits by the Gini criterion. Variances
    and intervals have shape (points, classes), in the order of `classes_`, and the limits of a
    probability stay within [0, 1].

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> MatchedForestClassifier(random_state=0).fit(X, y).predict_interval(X[:2]).lower.shape
    (2, 3)
    """

    classes_: np.ndarray

    def predict_proba(self, X: Any) -> Array:
        """The mean over trees of the class shares in a point's leaf, shape (points, classes)."""
        return self._mean(X)

    def predict(self, X: Any) -> Array:
        """The most probable class. Labels that are not numbers always come back on the host."""
        winners = self.predict_proba(X).argmax(axis=1)
        xp = library_of(X) if self.classes_.dtype.kind in "biuf" else np
        return move(self.classes_, xp)[move(winners, xp)]

    def _learn_targets(self, y: Any, n_rows: int) -> tuple[Array, dict[str, Any]]:
        classes, codes = check_labels(y, n_rows)
        name = getattr(y, "name", None)
        names = (name,) if isinstance(name, str) else None
        described = {"classes_": classes, "target_names_": names, "n_outputs_": 1}
        return _indicators(codes, len(classes)), described

    def _encode_targets(self, y: Any, n_rows: int) -> Array:
        labels, codes = check_labels(y, n_rows)
        positions = pd.Index(self.classes_).get_indexer(labels)
        if (positions < 0).any():
            raise ValueError(f"y_test has classes unseen in fit: {labels[positions < 0].tolist()}.")
        return _indicators(positions[codes], len(self.classes_))

    def _check_options(self, level: Any, method: Any, kind: Any) -> None:
        super()._check_options(level, method, kind)
        if kind == "prediction":
            raise ValueError(
                "kind='prediction' is for regression. A new observation's class is described by "
                "predict_proba, and kind='confidence' gives intervals for those probabilities."
            )

    def _confidence_limits(self, estimate: Estimate, level: float) -> Limits:
        value, std, lower, upper = estimate.limits(level)
        xp = namespace(value)
        return Limits(value, std, xp.clip(lower, 0.0, 1.0), xp.clip(upper, 0.0, 1.0))

    def _public_outputs(self, values: Array, quantity: Quantity) -> Array:
        if len(self.classes_) != 2:
            return values
        other = {"level": 1 - values, "change": -values, "variance": values}[quantity]
        return namespace(values).concatenate([other, values], axis=-1)

    def _output_names(self) -> tuple[Any, ...]:
        return tuple(pd.Index(self.classes_).tolist())


def _indicators(codes: np.ndarray, n_classes: int) -> np.ndarray:
    """One column a class; but two classes need only the second, which gives the same splits."""
    columns = np.array([1]) if n_classes == 2 else np.arange(n_classes)
    require_memory(
        8 * len(codes) * len(columns), f"A y of {n_classes:,} classes", "Is y really categorical?"
    )
    return (codes[:, None] == columns).astype(np.float64)
