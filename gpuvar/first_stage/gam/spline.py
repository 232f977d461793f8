"""A fitted spline model of one response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvar.first_stage.gam.basis import Term
from gpuvar.first_stage.gam.ridge import Observations
from gpuvar.first_stage.gam.search import choose_terms


class Spline(NamedTuple):
    terms: list[Term]
    coefficients: np.ndarray
    """Of the constant, and then of each term's functions."""
    error_root: np.ndarray
    """Times its transpose, their mean squared error."""
    spare_terms: Sequence[Term] = ()
    """Left out, but worth a try on more rows. They are not stored."""

    @classmethod
    def fit(cls, rows: Observations, n_levels: np.ndarray) -> "Spline":
        standardised, centre, scale = standardise(rows)
        terms, model, spare = choose_terms(standardised, n_levels)
        coefficients = scale * model.coefficients
        coefficients[0] += centre
        return cls(terms, coefficients, scale * model.error_root(), spare)


def standardise(rows: Observations) -> tuple[Observations, float, float]:
    """With the response's mean and standard deviation."""
    # From one of its own values, so that a constant response stays exact.
    origin = rows.response[0]
    centre = np.average(rows.response - origin, weights=rows.weights)
    deviations = rows.response - origin - centre
    scale = np.sqrt(np.average(deviations**2, weights=rows.weights))
    return rows._replace(response=deviations / (scale or 1.0)), origin + centre, scale
