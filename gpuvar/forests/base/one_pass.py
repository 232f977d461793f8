"""Fitting and predicting in one pass, which keeps no trees."""

from typing import Any

from gpuvar.forests.base.intervals import IntervalMethods
from gpuvar.forests.base.summary import SummaryMethod
from gpuvar.inference.new_rows import NewRows
from gpuvar.intervals import Intervals
from gpuvar.warn import recorded

NO_SCORE = [("Out of bag", "no score, as fit_predict_interval keeps no trees")]


class OnePass(IntervalMethods, SummaryMethod):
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
        return self._in_one_pass(
            X, y, X_new, (level, method, kind), sample_weight, clusters, client
        )

    def _in_one_pass(
        self,
        X: Any,
        y: Any,
        X_new: Any,
        options: tuple[float, str, str],
        sample_weight: Any,
        clusters: Any,
        client: Any,
        with_score: bool = False,
    ) -> Intervals:
        self._check_options(*options)
        with recorded() as messages:
            fit = self._check_fit(X, y, sample_weight, clusters, client)
        new = NewRows(X_new, fit.attributes["schema_"], type(self).__name__, client)
        with recorded() as later:
            model = self._fit_model(fit, self._compute(fit, client, keep=False))
        fit.attributes["_notes"]["warnings"] += messages + later
        before = dict(vars(self))
        try:
            self._adopt(model, fit.attributes)
            if with_score:
                self._foresee_results()
            intervals = self._intervals_at(X_new, new.watched(self._extent()), *options)
            self._prepare_intervals(*options)
            facts = self._facts(self._results() if with_score else NO_SCORE)
            self._after_one_pass = facts, self._features()
        except BaseException:
            self.__dict__ = before
            raise
        self._model = None
        return intervals
