"""The methods that look at single trees, to which a causal forest adds its splines' part."""

from typing import Any

from scipy.sparse import csr_array

from gpuvar.arrays import Array, move, namespace
from gpuvar.data import row_labels
from gpuvar.ensemble import score
from gpuvar.forests.base.estimator import library_of
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.inference import InferenceMethods, paired_rows
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.causal.model import Effects
from gpuvar.inference import paper
from gpuvar.inference.quantities import AtPoints, Differences
from gpuvar.intervals import Intervals
from gpuvar.variance.estimate import Estimate


class TreeMethods(InferenceMethods, BaseForest):
    def predict_trees(self, X: Any) -> Array:
        """The effect, plus each tree's pull on the forest's part of it. Their mean is `predict`.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.

        Returns
        -------
        array of shape (trees, points) or (trees, points, effects)
            The trees of a group are adjacent.
        """
        values, model = super().predict_trees(X), self._fitted()
        if not isinstance(model, Effects):
            return values
        effects = self._public_outputs(
            score.predict(model, self._encode(X), self._settings()), "level"
        )
        return values + (move(effects, namespace(values)) - values.mean(axis=0))

    def predict_covariance(self, X: Any, method: str = "pooled") -> Array:
        model = self._fitted()
        if not isinstance(model, Effects) or method != "ms":
            return super().predict_covariance(X, method)
        points = self._encode(X)
        matrices = paper.covariance(model.trees_alone(f"{method=}"), points, self._settings())
        matrices = model.matrices_with_splines(AtPoints(points), matrices)
        return move(self._public_outputs(matrices, "variance"), library_of(X))

    def contrast(
        self, X_a: Any, X_b: Any, level: float = 0.95, method: str = "pooled"
    ) -> Intervals:
        model = self._fitted()
        if not isinstance(model, Effects) or method != "ms":
            return super().contrast(X_a, X_b, level, method)
        check_level(level)
        first, second, longer = paired_rows(self._encode, X_a, X_b)
        pairs = Differences(first, second)
        forest = paper.contrast(model.trees_alone(f"{method=}"), pairs, self._settings())
        paper.warn_if_negative(estimate := model.with_splines(pairs, forest), method)
        limits = estimate.limits(level)
        return self._intervals(limits, level, "change", library_of(X_a), row_labels(longer))

    def row_weights(self, X: Any) -> csr_array:
        """How much each training row counts in the forest's correction to the splines' effect.

        They show which rows are alike in their effects. No weights give the effect itself.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            The points.

        Returns
        -------
        scipy.sparse.csr_array of shape (points, training rows)
            Each point's weights sum to one. It is on the host, whatever X is.
        """
        return super().row_weights(X)

    predict_covariance.__doc__ = InferenceMethods.predict_covariance.__doc__
    contrast.__doc__ = InferenceMethods.contrast.__doc__

    def _estimate_at(self, points: Array, method: str) -> Estimate:
        found, model = super()._estimate_at(points, method), self._fitted()
        if not isinstance(model, Effects) or method == "pooled":
            return found
        return model.with_splines(AtPoints(points), found)
