"""What the regression forest and the bagged regressor share."""

from typing import Any

from sklearn.base import RegressorMixin

from gpuvar.estimators.inference import InferenceMethods


class MatchedRegression(RegressorMixin, InferenceMethods):
    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The ensemble's prediction.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        return_std : bool, default=False
            Also return the standard error, by the pooled method.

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
