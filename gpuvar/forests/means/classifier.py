"""The classification forest."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from gpuvar.arrays import Array, move, to_host
from gpuvar.data.alignment import read_beside
from gpuvar.data.series import on_host
from gpuvar.data.tables import library_of
from gpuvar.estimands import Estimand, Mean, WeightedMean
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.means.class_weights import BALANCED_IN_EACH_TREE, BalancedProportions
from gpuvar.forests.means.families import Classes
from gpuvar.forests.means.forest import MeanForest
from gpuvar.trees.training import TrainingSet


class MatchedForestClassifier(ClassifierMixin, MeanForest):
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
    debias : bool, default=False
        Fit a logistic generalised additive model (GAM) first, and let the trees correct its log
        odds. Intervals then aim at the true probability, and none reaches 0 or 1. This rests on
        simulation, not on proof.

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
    _family_type = Classes
    class_weight: Any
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
        debias: bool = False,
    ) -> None:
        self._take_parameters(locals())

    @in_one_pool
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

    @in_one_pool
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

    @in_one_pool
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`, for rows that it did not see.

        Returns
        -------
        float
            The proportion of the rows that get their own class.
        """
        X, given = read_beside(X, y=y, sample_weight=sample_weight)
        predicted, (y, weights) = to_host(self.predict(X)), map(on_host, given.values())
        return accuracy_score(y, predicted, sample_weight=weights)

    def _estimand(self, training: TrainingSet) -> Estimand:
        if self.class_weight == BALANCED_IN_EACH_TREE:
            return BalancedProportions()
        return Mean() if training.weights is None else WeightedMean()
