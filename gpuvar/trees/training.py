"""The inputs of every engine: an encoded table and the rules for growing a tree on it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, to_host
from gpuvar.sampling.design import Units


@dataclass(frozen=True, eq=False)
class TrainingSet:
    features: Array
    """(rows, columns) float64, C-ordered, with NaN for missing. On the host or the device."""
    response: Array
    """(rows, outputs) float64, C-ordered, in the same library as `features`."""
    n_levels: np.ndarray
    """Per column: the number of category codes (at most 255), or 0 for a number."""
    weights: np.ndarray | None
    """Host float64 per row, or None where all are equal."""
    units: Units

    @property
    def n_rows(self) -> int:
        return len(self.response)

    def sampled(self, values: Array) -> Array:
        """The rows of `values` that trees can draw: all but those of weight zero."""
        if self.units.rows is None or self.units.n_rows == self.n_rows:
            return values
        return values[move(np.sort(self.units.rows), namespace(values))]

    def on_host(self) -> "TrainingSet":
        return replace(self, features=to_host(self.features), response=to_host(self.response))


class TreeRules(NamedTuple):
    """scikit-learn's tree parameters, resolved to counts."""

    max_features: int
    min_samples_split: int
    min_samples_leaf: int
    max_depth: int
    max_bins: int
    honest: bool = False
    """Half of a subsample picks the splits, and the other half fills the leaves."""


class SplitTarget(NamedTuple):
    """Splits reduce the weighted squared error of `response`, summed over its columns."""

    response: Array
    weights: Array | None


UNLIMITED_DEPTH = 2**31 - 1
