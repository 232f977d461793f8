"""What the regressor and the classifier have that takes bare trees: importances and exports."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from gpuvar.export.shap import shap_model
from gpuvar.export.treelite import treelite_model
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.means.methods import MeanMethods
from gpuvar.inference.nodes import impurity_importances
from gpuvar.warn import warn


class MeanForest(MeanMethods, BaseForest):
    @property
    def feature_importances_(self) -> np.ndarray:
        """Each feature's part in the fall in impurity, as in scikit-learn. They sum to one.

        It favours features with many values; `permutation_importance` does not, and has intervals.
        It is computed on first use.
        """
        ensemble = self._fitted().trees_alone("feature_importances_", AttributeError)
        compute = partial(impurity_importances, ensemble, self._settings())
        return ensemble.remembered("feature_importances_", compute).copy()

    @in_one_pool
    def to_treelite(self, *, ratio: bool = False) -> Any:
        """The forest as a Treelite model, for serving its predictions elsewhere.

        Each node has its size: how many of its tree's training rows reach it.

        Parameters
        ----------
        ratio : bool, default=False
            A weighted forest predicts a ratio of two averages, which Treelite cannot form. True
            exports the denominator as a last output: divide the others by it to get `predict`.
            False exports the mean of the trees' own estimates, and warns if that differs.

        Returns
        -------
        treelite.Model
            It takes `schema_.encode(X)`, of shape (points, features). Of two classes it gives the
            probability of the second.
        """
        ensemble = self._fitted().trees_alone("to_treelite")
        if ensemble.job.estimand.needs_averages and not ratio:
            warn(
                "This export does not give `predict`: a weighted forest predicts a ratio, which "
                "Treelite cannot form. Use to_treelite(ratio=True), and divide by its last output."
            )
        return treelite_model(ensemble, ratio, self._settings())

    @in_one_pool
    def to_shap(self, *, ratio: bool = False) -> dict[str, Any]:
        """The forest in the form that `shap.TreeExplainer` takes.

        The SHAP values and the explainer's expected value add up to `predict`, or for classes to
        `predict_proba`. Columns of many categories make the trees larger, and so slower.

        Parameters
        ----------
        ratio : bool, default=False
            A weighted forest predicts a ratio of two averages, which shap cannot form, and needs
            True. The outputs are then the numerators and, last, the denominator.

        Returns
        -------
        dict
            Give the explainer `schema_.encode(X)`, of shape (points, features), and not X itself.
        """
        ensemble = self._fitted().trees_alone("to_shap")
        if ensemble.job.estimand.needs_averages and not ratio:
            raise ValueError(
                "SHAP values cannot add up to this forest's prediction: with weights it is a ratio "
                "of two averages over trees, which shap cannot form. to_shap(ratio=True) explains "
                "the numerator and the denominator, and docs/scikit-learn.md shows how to combine "
                "them."
            )
        outputs = partial(self._family.public, measure="level")
        model = shap_model(ensemble, ratio, outputs, self._settings())
        is_probability = is_classifier(self) and not ratio
        return model | {"tree_output": "probability" if is_probability else "raw_value"}
