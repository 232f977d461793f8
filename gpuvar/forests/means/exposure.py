"""Counts and amounts that were observed over an exposure, such as policy years.

A model is fitted to their rates, with the exposures as weights.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.data.alignment import warn_if_reordered
from gpuvar.data.collections import computed_together
from gpuvar.data.named import split_off_named
from gpuvar.data.tables import at_row, first_row, row_labels
from gpuvar.data.targets import check_numbers
from gpuvar.storage.records import Reader, Writer, require


class Exposed(NamedTuple):
    """Of each training row, on the host."""

    exposure: np.ndarray
    amounts: np.ndarray
    """y as it was given, which a rate times the exposure would miss by its rounding."""

    @classmethod
    def checked(cls, y: Array, exposure: Any, weights: np.ndarray | None) -> "Exposed":
        amounts, values = to_host(y), _checked(exposure, len(y))
        counts = (amounts != 0).any(axis=1) & (True if weights is None else weights > 0)
        if (row := first_row(counts & (values == 0))) is not None:
            raise ValueError(
                f"exposure is zero {at_row(row)}, where y is not. Nothing can happen over no "
                "exposure: correct that row, or leave it out."
            )
        if not (values if weights is None else values * weights).any():
            raise ValueError("exposure is zero for every row that has any weight.")
        return cls(values, amounts)

    def rates(self, like: Array) -> Array:
        divisor = np.where(self.exposure > 0, self.exposure, 1.0)
        return move(self.amounts / divisor[:, None], namespace(like))

    def write(self, writer: Writer) -> dict[str, Any]:
        for name, values in self._asdict().items():
            writer.array(f"rows/{name}", values, np.float64)
        return {"exposure": True}

    @classmethod
    def read(cls, reader: Reader, shape: tuple[int, ...]) -> "Exposed":
        exposure = reader.array("rows/exposure", np.float64, shape[:1])
        amounts = reader.array("rows/amounts", np.float64, shape)
        is_finite = np.isfinite(exposure).all() and np.isfinite(amounts).all()
        require(is_finite and exposure.min() >= 0, "an exposure or an amount is out of range")
        return cls(exposure, amounts)


def of_new_rows(exposure: Any, X: Any, n_rows: int) -> np.ndarray:
    """By default each has an exposure of one. A string names a column of X."""
    _, named = split_off_named(X, {"exposure": 1.0 if exposure is None else exposure})
    (given,) = computed_together(named["exposure"])
    if not isinstance(exposure, str):
        warn_if_reordered(row_labels(X), exposure=given)
    return _checked(given, n_rows)


def _checked(exposure: Any, n_rows: int) -> np.ndarray:
    advice = " Give it in a unit of your choice, such as years."
    values = check_numbers(exposure, n_rows, "exposure", advice)
    if (row := first_row(~np.isfinite(values) | (values < 0))) is not None:
        raise ValueError(
            f"exposure must be finite and not negative, but is {values[row]} {at_row(row)}."
        )
    return values
