"""Conditional quantiles of y."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvar.arrays import move, to_host
from gpuvar.forests.base.estimator import library_of
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.means.methods import RegressionMethods
from gpuvar.inference.quantiles import quantile_limits
from gpuvar.intervals import Intervals
from gpuvar.variance.matched import join


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles(Intervals):
    """`outputs` are the quantiles' probabilities."""

    @property
    def _title(self) -> str:
        return f"Quantiles, with {100 * self.level:g}% intervals for their expected values"


class QuantileMethods(RegressionMethods):
    """For members that have leaves."""

    def predict_quantiles(
        self, X: Any, quantiles: Any = (0.05, 0.5, 0.95), level: float = 0.95
    ) -> Intervals:
        """Quantiles of y at each point, each with a confidence interval.

        They are those of the training rows' y under `row_weights(X)`, so they never cross and never
        leave the range of y. An interval covers the forest's expected quantile over training sets.
        On a noisy table `tune=True` makes them more accurate. They need a single output, and a
        forest without `debias`.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to predict.
        quantiles : float or sequence of floats, default=(0.05, 0.5, 0.95)
            Probabilities, strictly between 0 and 1.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (points, quantiles), its `outputs` are the quantiles, and its
            index is that of X.
        """
        level, wanted = check_level(level), _check_quantiles(quantiles)
        ensemble = self._mean_of_y("predict_quantiles").trees_alone("predict_quantiles")
        if self.n_outputs_ > 1:
            raise ValueError(
                f"predict_quantiles is for one output, and this forest has {self.n_outputs_}. "
                "Fit a forest to each."
            )
        options, new = (wanted, level, self._settings()), self._batches(X)
        limits = join([quantile_limits(ensemble, each, *options) for each in new])
        self._warn_if_too_few_trees()
        estimate, std, lower, upper = (move(array, library_of(X)) for array in limits)
        outputs = tuple(wanted.tolist())
        return Quantiles(estimate, std, lower, upper, level, index=new.labels, outputs=outputs)


def _check_quantiles(quantiles: Any) -> np.ndarray:
    advice = f"quantiles must be numbers between 0 and 1, such as (0.1, 0.9); got {quantiles=}."
    try:
        wanted = np.atleast_1d(to_host(quantiles))
    except ValueError:
        raise ValueError(advice) from None
    is_list = wanted.ndim == 1 and len(wanted) and wanted.dtype.kind == "f"
    if not is_list or not ((wanted > 0) & (wanted < 1)).all():
        raise ValueError(advice)
    if len(np.unique(wanted)) < len(wanted):
        raise ValueError(f"quantiles must differ from one another; got {quantiles=}.")
    return wanted.astype(np.float64)
