"""The methods that look at single trees, to which a causal forest adds its splines' part."""

from typing import Any

from scipy.sparse import csr_array

from gpuvar.arrays import Array, move, namespace
from gpuvar.ensemble import score
from gpuvar.ensemble.model import Quantity
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.causal.model import Effects
from gpuvar.inference.quantities import AtPoints
from gpuvar.variance.estimate import Estimate


class TreeMethods(InferenceMethods, BaseForest):
    def predict_trees(self, X: Any) -> Array:
        """The effect, plus each tree's influence on it. Their mean is `predict`.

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

    def _from_trees(self, quantity: Quantity, trees: Estimate) -> Estimate:
        model = self._fitted()
        return model.with_splines(quantity, trees) if isinstance(model, Effects) else trees

    def _matrices_from_trees(self, points: Array, trees: Array) -> Array:
        if not isinstance(model := self._fitted(), Effects):
            return trees
        return model.matrices_with_splines(AtPoints(points), trees)
