"""A fitted spline model of one response."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvar.first_stage.gam.basis import Term
from gpuvar.first_stage.gam.observations import Observations
from gpuvar.first_stage.gam.search import choose_terms


class Spline(NamedTuple):
    terms: list[Term]
    coefficients: np.ndarray
    """Of the constant, and then of each term's functions."""
    error_root: np.ndarray
    """Times its transpose, their mean squared error."""
    spare_terms: Sequence[Term] = ()
    """Left out, but worth a try on more rows. They are not stored."""
    weak_blocks: Sequence[int] = ()
    """The sizes of the last blocks of coefficients, which each share a penalty. Not stored."""

    def raised_by(self, shift: float) -> "Spline":
        return self._replace(
            coefficients=np.append(self.coefficients[0] + shift, self.coefficients[1:])
        )

    @classmethod
    def fit(cls, rows: Observations, n_levels: np.ndarray, rival: float | None = None) -> "Spline":
        """Given a `rival`'s mean squared error, it is only a start for a refit, with no error."""
        standardised, centre, scale = (rows, rows.offset, 1.0) if rows.link else standardise(rows)
        to_reach = np.inf if rival is None or not scale else rival / scale**2
        terms, model, spare = choose_terms(
            standardised, n_levels, to_reach, "fit" if rival is None else "refit"
        )
        coefficients = scale * model.coefficients
        coefficients[0] += centre
        root = model.error_root() if rival is None else np.zeros((len(coefficients),) * 2)
        sizes = np.bincount(model.block_of).tolist()
        return cls(terms, coefficients, scale * root, spare, sizes[len(sizes) - model.n_weak :])


def standardise(rows: Observations) -> tuple[Observations, float, float]:
    """With the response's mean and standard deviation."""
    # From one of its own values, so that a constant response stays exact.
    origin = rows.response[0]
    centre = np.average(rows.response - origin, weights=rows.weights)
    deviations = rows.response - origin - centre
    scale = np.sqrt(np.average(deviations**2, weights=rows.weights))
    return rows._replace(response=deviations / (scale or 1.0)), origin + centre, scale
