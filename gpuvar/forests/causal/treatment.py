"""A treatment, and what is known of its expectation."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.data.tables import at_row, first_row
from gpuvar.data.targets import check_numbers


class Treatment(NamedTuple):
    values: np.ndarray
    """Of two values, the lower becomes 0 and the higher 1."""
    is_binary: bool
    propensity: np.ndarray | None

    @classmethod
    def of(cls, treatment: Any, propensity: Any, sampled: np.ndarray) -> "Treatment":
        """`sampled` flags the rows of positive weight."""
        if treatment is None:
            raise ValueError("Give the treatment of each row, as in fit(X, y, treatment=w).")
        advice = " Give 1 for treated and 0 for not, or a dose."
        values = _finite(treatment, len(sampled), "treatment", advice)
        low, high = values[sampled].min(), values[sampled].max()
        if low == high:
            raise ValueError(f"treatment is {low:g} in every row, so it can show no effect.")
        is_binary = bool(((values == low) | (values == high))[sampled].all())
        if propensity is not None:
            propensity = _finite(propensity, len(sampled), "propensity")
            impossible = is_binary & sampled & ((propensity <= 0) | (propensity >= 1))
            if (row := first_row(impossible)) is not None:
                raise ValueError(
                    "propensity is the chance of being treated, and must lie strictly between 0 "
                    f"and 1; it is {propensity[row]:g} {at_row(row)}."
                )
        return cls(1.0 * (values == high) if is_binary else values, is_binary, propensity)


def _finite(data: Any, n_rows: int, subject: str, advice: str = "") -> np.ndarray:
    values = check_numbers(data, n_rows, subject, advice)
    if (row := first_row(~np.isfinite(values))) is not None:
        raise ValueError(f"{subject} must be a finite number, but is {values[row]} {at_row(row)}.")
    return values
