"""The classification forest."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin

from gpuvar.arrays import Array, move, namespace
from gpuvar.data import check_labels
from gpuvar.estimands import BalancedShares, Estimand
from gpuvar.estimators.class_weights import BALANCED_IN_EACH_TREE, with_class_weights
from gpuvar.estimators.core import Quantity, Targets
from gpuvar.estimators.forest import MatchedForest
from gpuvar.estimators.prediction import library_of
from gpuvar.memory import require_memory
from gpuvar.trees.training import TrainingSet
from gpuvar.variance.estimate import Estimate, Limits


class MatchedForestClassifier(ClassifierMixin, MatchedForest):
    """A random forest whose class probabilities come with confidence intervals.

    It splits by the Gini criterion. Variances and intervals have shape (points, classes), in the
    order of `classes_`, and the limits of a probability stay within [0, 1].

    Parameters
    ----------
    n_estimators, max_samples, group_size, large_subsample
        As in `MatchedForestRegressor`.
    max_features, min_samples_split, min_samples_leaf, max_depth, max_bins
        As in `MatchedForestRegressor`.
    engine, n_jobs, random_state, verbose, honest, store_trees
        As in `MatchedForestRegressor`.
    class_weight : dict, "balanced" or "balanced_subsample", optional
        A weight for each class, which multiplies `sample_weight`. "balanced" gives every class the
        same total over the table, and "balanced_subsample" within each tree. Probabilities are
        then those of the reweighted population.

    Attributes
    ----------
    classes_ : array of shape (classes,)
        The labels, sorted. The other attributes are those of `MatchedForestRegressor`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> MatchedForestClassifier(random_state=0).fit(X, y).predict_interval(X[:2]).lower.shape
    (2, 3)
    """

    _task = "classification"
    classes_: np.ndarray

    def __init__(
        self,
        n_estimators: int | str = 2000,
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
        honest: bool = False,
        store_trees: bool = True,
        class_weight: Any = None,
    ) -> None:
        super().__init__(
            n_estimators,
            max_samples=max_samples,
            group_size=group_size,
            large_subsample=large_subsample,
            max_features=max_features,
            min_samples_split=min_samples_split,
            min_samples_leaf=min_samples_leaf,
            max_depth=max_depth,
            max_bins=max_bins,
            engine=engine,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            honest=honest,
            store_trees=store_trees,
        )
        self.class_weight = class_weight

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (points, classes)
            In the order of `classes_`.
        """
        return self._mean(X)

    def predict(self, X: Any) -> Array:
        """The most probable class.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (points,)
            Labels that are not numbers always come back on the host.
        """
        winners = self.predict_proba(X).argmax(axis=1)
        xp = library_of(X) if self.classes_.dtype.kind in "biuf" else np
        return move(self.classes_, xp)[move(winners, xp)]

    def _learn_targets(self, y: Any, weights: np.ndarray | None, n_rows: int) -> Targets:
        classes, codes = check_labels(y, n_rows)
        name = getattr(y, "name", None)
        names = (name,) if isinstance(name, str) else None
        described = {"classes_": classes, "target_names_": names, "n_outputs_": 1}
        weights = with_class_weights(self.class_weight, classes, codes, weights)
        return Targets(_indicators(codes, len(classes)), weights, described)

    def _estimand(self, training: TrainingSet) -> Estimand:
        if self.class_weight == BALANCED_IN_EACH_TREE:
            return BalancedShares()
        return super()._estimand(training)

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
