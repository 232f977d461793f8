"""The classification forest."""

from dataclasses import replace
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.data import check_labels
from gpuvar.data.descriptions import Description, shares_of
from gpuvar.data.named import split_off_named
from gpuvar.estimands import Estimand, Mean, WeightedMean
from gpuvar.forests.base.diagnostics import ImpurityImportances
from gpuvar.forests.base.estimator import Measure, Targets, library_of
from gpuvar.forests.base.exports import ExportMethods
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.notes import name_of
from gpuvar.forests.means.class_weights import (
    BALANCED,
    BALANCED_IN_EACH_TREE,
    BalancedShares,
    classes_of,
    with_class_weights,
)
from gpuvar.forests.means.methods import MeanMethods
from gpuvar.memory import require_memory
from gpuvar.storage.labels import read_values, write_values
from gpuvar.storage.records import Reader, Writer, field, require
from gpuvar.trees.training import TrainingSet
from gpuvar.tuning.loss import Loss
from gpuvar.variance.estimate import Estimate, Limits


class MatchedForestClassifier(
    ClassifierMixin, MeanMethods, ImpurityImportances, ExportMethods, BaseForest
):
    """A random forest whose class probabilities come with confidence intervals.

    It splits by the Gini criterion. Variances and intervals have shape (points, classes), in the
    order of `classes_`, and the limits of a probability stay within [0, 1].

    Parameters
    ----------
    n_estimators, max_samples, group_size, large_subsample
        As in `MatchedForestRegressor`.
    max_features, min_samples_split, min_samples_leaf, max_depth, max_bins
        As in `MatchedForestRegressor`.
    engine, n_jobs, random_state, verbose, honest, store_trees, tune, max_categories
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

    __module__ = "gpuvar"
    _task = "classification"
    _score_name = "accuracy"
    _estimate_name = "probability"
    _instead_of_prediction_intervals = (
        "A new observation's class is described by predict_proba, and kind='confidence' gives "
        "intervals for those probabilities."
    )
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
        tune: bool = False,
        max_categories: int | None = None,
    ) -> None:
        self._take_parameters(locals())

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

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`, for rows that it did not see.

        Returns
        -------
        float
            The share of the rows that get their own class.
        """
        X, named = split_off_named(X, {"y": y, "sample_weight": sample_weight})
        return super().score(X, **named)

    def _learn_targets(self, y: Any, weights: np.ndarray | None, n_rows: int) -> Targets:
        classes, codes = check_labels(y, n_rows)
        names = (name,) if (name := name_of(y)) else None
        attributes = {"classes_": classes, "target_names_": names, "n_outputs_": 1}
        text = f"{len(classes):,} classes: {shares_of(pd.Index(classes).tolist(), codes)}"
        if self.class_weight is not None:
            text += "; probabilities are for the classes as class_weight reweights them"
        weights = with_class_weights(self.class_weight, classes, codes, weights)
        indicators = _indicators(codes, len(classes))
        return Targets(indicators, weights, attributes, [Description(name, "target", text)])

    def _outcomes(self, response: Array) -> Array:
        return 1.0 * classes_of(response)[:, None]

    def _estimand(self, training: TrainingSet) -> Estimand:
        if self.class_weight == BALANCED_IN_EACH_TREE:
            return BalancedShares()
        return Mean() if training.weights is None else WeightedMean()

    def _loss(self, table: TrainingSet, estimand: Estimand) -> Loss:
        """The Brier score, in the population that the class weights make."""
        if self.class_weight == BALANCED_IN_EACH_TREE:
            codes = to_host(classes_of(table.response)).astype(np.int64)
            weights = with_class_weights(BALANCED, np.arange(codes.max() + 1), codes, table.weights)
            table = replace(table, weights=weights)
        return Loss.of_means(table, estimand)

    def _encode_targets(self, y: Any, n_rows: int) -> Array:
        labels, codes = check_labels(y, n_rows)
        positions = pd.Index(self.classes_).get_indexer(labels)
        if (positions < 0).any():
            raise ValueError(f"y_test has classes unseen in fit: {labels[positions < 0].tolist()}.")
        return _indicators(positions[codes], len(self.classes_))

    def _agreement(
        self, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None
    ) -> float:
        observed, predicted = (
            self._public_outputs(shares, "level").argmax(axis=1) for shares in (observed, predicted)
        )
        return float(np.average(observed == predicted, weights=weights))

    def _confidence_limits(self, estimate: Estimate, level: float) -> Limits:
        value, std, lower, upper = estimate.limits(level)
        xp = namespace(value)
        return Limits(value, std, xp.clip(lower, 0.0, 1.0), xp.clip(upper, 0.0, 1.0))

    def _public_outputs(self, values: Array, measure: Measure) -> Array:
        if len(self.classes_) != 2:
            return values
        other = {"level": 1 - values, "change": -values, "variance": values}[measure]
        return namespace(values).concatenate([other, values], axis=-1)

    def _output_names(self) -> tuple[Any, ...]:
        return tuple(pd.Index(self.classes_).tolist())

    def _n_estimates(self) -> int:
        return 1 if len(self.classes_) == 2 else len(self.classes_)

    def _write_description(self, writer: Writer) -> dict[str, Any]:
        items = write_values(writer, "classes", self.classes_)
        if items is not None and len(set(map(repr, items))) < len(items):
            raise ValueError("Cannot save these class labels: as text, two of them are the same.")
        return super()._write_description(writer) | {"classes": {"items": items}}

    def _read_description(self, reader: Reader, manifest: dict[str, Any]) -> None:
        super()._read_description(reader, manifest)
        require(self.n_outputs_ == 1, "a classifier has several outputs")
        items = field(field(manifest, "classes", dict), "items", list, NoneType)
        self.classes_ = classes = read_values(reader, "classes", items)
        require(0 < len(classes) == len(pd.unique(classes)), "classes are missing or repeated")


def _indicators(codes: np.ndarray, n_classes: int) -> np.ndarray:
    """One column a class; but two classes need only the second, which gives the same splits."""
    columns = np.array([1]) if n_classes == 2 else np.arange(n_classes)
    require_memory(
        8 * len(codes) * len(columns), f"A y of {n_classes:,} classes", "Is y really categorical?"
    )
    return (codes[:, None] == columns).astype(np.float64)
