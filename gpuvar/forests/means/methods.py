"""The methods that take a prediction to be a mean of y."""

from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from gpuvar.arrays import to_host
from gpuvar.data.alignment import read_beside
from gpuvar.data.named import in_order_of
from gpuvar.data.series import on_host
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.importance import permutation_importance
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.base.intervals import Request
from gpuvar.forests.base.one_pass import in_one_pass
from gpuvar.forests.means.families import Numbers, require_mean
from gpuvar.intervals import Intervals


class MeanMethods(InferenceMethods):
    def fit_predict_interval(
        self,
        X: Any,
        y: Any,
        X_new: Any,
        level: float = 0.95,
        method: str = "pooled",
        kind: str = "confidence",
        sample_weight: Any = None,
        clusters: Any = None,
        client: Any = None,
    ) -> Intervals:
        """The result of `fit` then `predict_interval`, in one pass that keeps no trees.

        Memory does not grow with the number of trees. Afterwards the estimator has its fitted
        attributes and its `summary`, but cannot predict until `fit` is called.

        Parameters
        ----------
        X, y, sample_weight, clusters, client
            As in `fit`.
        X_new : array or data frame of shape (points, features)
            Where to predict.
        level, method, kind
            As in `predict_interval`.

        Returns
        -------
        Intervals
            Its arrays have shape (points,) or (points, outputs), and its index is that of X_new.
        """
        request = Request.checked(self, level, method, kind)
        by_row = {"y": y, "sample_weight": sample_weight, "clusters": clusters}
        return in_one_pass(self, X_new, request, X, client, **by_row)

    @in_one_pool
    def permutation_importance(
        self,
        X_test: Any = None,
        y_test: Any = None,
        n_repeats: int = 3,
        level: float = 0.95,
        random_state: Any = 0,
    ) -> Intervals:
        """How much a tree's squared error on unseen rows rises when a feature is shuffled.

        With no rows given, each tree is tested on the training rows that it never saw (up to 5,000
        of them), and the intervals cover the importance in the population. Test rows and their
        shuffles are held fixed instead.

        Several outputs are summed; for classes it is the Brier score. It is a mean over single
        trees, so in a weighted forest it uses each leaf's own weighted mean.

        With `debias=True` it is the rise for the whole model's prediction instead, and test rows
        count as a sample of the population.

        Parameters
        ----------
        X_test : array or data frame of shape (rows, features), optional
            Rows that the ensemble was not fitted on.
        y_test : array of shape (rows,) or (rows, outputs), optional
            Their responses.
        n_repeats : int, default=3
            Shuffles of each feature.
        level : float, default=0.95
            The nominal coverage.
        random_state : int, Generator or RandomState, default=0
            The seed of the shuffles.

        Returns
        -------
        Intervals
            Its arrays have shape (features,), and its index is the feature names.
        """
        model = self._fitted()
        require_mean(model.ensemble.job.estimand, "permutation_importance")
        options = n_repeats, level, random_state
        return permutation_importance(self, X_test, y_test, *options, model is model.ensemble)

    @property
    def oob_score_(self) -> float:
        """`score`, with each training row predicted by the trees that never saw it.

        Rows count by the weights of the fit, `class_weight` included. It is computed on first use.
        """
        return self._family.oob_score(self._fitted(), self._settings())


class RegressionMethods(RegressorMixin, MeanMethods):
    _family_type = Numbers

    @in_one_pool
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The ensemble's prediction.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard error, by the pooled method. It leaves out the noise in y, so
            it is not the spread of a new observation.

        Returns
        -------
        mean : array of shape (points,) or (points, outputs)
            The prediction.
        std : array of the same shape
            Only if `return_std`.
        """
        if not return_std:
            return self._mean(X)
        intervals = self.predict_interval(X)
        return intervals.estimate, intervals.std

    @in_one_pool
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of `predict`.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`, for rows that it did not see.

        Returns
        -------
        float
            One is perfect, and zero is no better than the mean.
        """
        X, given = read_beside(X, y=y, sample_weight=sample_weight)
        predicted, (y, weights) = to_host(self.predict(X)), map(on_host, given.values())
        return r2_score(
            in_order_of(self._family.target_names_, y), predicted, sample_weight=weights
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
