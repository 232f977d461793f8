"""A fitted spline model of one response."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.debias.basis import Term, basis
from gpuvar.debias.ridge import Observations
from gpuvar.debias.search import choose_terms

POINTS_AT_ONCE = 2048


class Spline(NamedTuple):
    terms: list[Term]
    coefficients: np.ndarray
    """For `curves.basis`."""
    error_root: np.ndarray
    """Times its transpose, their mean squared error."""

    @classmethod
    def fit(cls, rows: Observations, n_levels: np.ndarray) -> "Spline":
        # From one of its own values, so that a constant response stays exact.
        origin = rows.response[0]
        centre = np.average(rows.response - origin, weights=rows.weights)
        deviations = rows.response - origin - centre
        scale = np.sqrt(np.average(deviations**2, weights=rows.weights))
        terms, model = choose_terms(rows._replace(response=deviations / (scale or 1.0)), n_levels)
        coefficients = scale * model.coefficients
        coefficients[0] += origin + centre
        return cls(terms, coefficients, scale * model.error_root())

    def value_of(self, functions: Array) -> Array:
        """From (functions, items) of the basis, or of any linear functional of it."""
        return move(self.coefficients, namespace(functions)) @ functions

    def errors_of(self, functions: Array) -> Array:
        """E, where E'E is the items' covariance."""
        return move(self.error_root, namespace(functions)).T @ functions

    def predict(self, points: Array) -> Array:
        runs = (points[at : at + POINTS_AT_ONCE] for at in range(0, len(points), POINTS_AT_ONCE))
        return namespace(points).concatenate(
            [self.value_of(basis(self.terms, run)) for run in runs]
        )
