"""The inputs of every engine: an encoded table and the rules for growing a tree on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace, require_current, to_host
from gpuvar.memory import require_memory
from gpuvar.sampling.design import Units

CELLS_PER_FETCH = 1 << 24
LEAF_OVER_LEAST = 1.3
"""A typical leaf's rows, over `min_samples_leaf`."""
LIGHTEST_WEIGHT = 1e-290
"""Of the heaviest. A leaf's mean weight is divided by, so it must not round to zero."""


class RemoteFeatures(ABC):
    """An encoded table that is in other processes."""

    shape: tuple[int, int]
    on_device: bool

    @abstractmethod
    def take(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def map(self, work: Callable[..., Any], columns: Sequence[Any]) -> Iterator[tuple[slice, Any]]:
        """`work(features, *columns)` of each partition, done there, with the rows that it has."""

    @abstractmethod
    def reduce(
        self, work: Callable[..., Any], columns: Sequence[Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """The same, merged there too."""


@dataclass(frozen=True, eq=False)
class TrainingSet:
    features: Array
    """(rows, columns) float64, C-ordered, with NaN for missing. On the host or the device.
    Of a Dask table, the client has `RemoteFeatures` and a worker `binning.BinnedFeatures`."""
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

    @property
    def relative_weights(self) -> np.ndarray | None:
        """As a `Sample` has them: positive, and at most 1."""
        if self.weights is None:
            return None
        return np.maximum(self.weights / self.weights.max(), LIGHTEST_WEIGHT)

    def weights_or_zero(self) -> np.ndarray:
        """Relative, for every row. One that no tree can draw has none."""
        relative = self.relative_weights
        return (self.units.of_rows(self.n_rows) >= 0) * (1.0 if relative is None else relative)

    def sampled(self, values: Array) -> Array:
        """The rows of `values` that trees can draw: all but those of weight zero."""
        require_current(values)
        if self.units.rows is None or self.units.n_rows == self.n_rows:
            return values
        return values[move(np.sort(self.units.rows), namespace(values))]

    def features_at(self, rows: np.ndarray) -> Array:
        if isinstance(self.features, RemoteFeatures):
            return self.features.take(rows)
        require_current(self.features)
        return self.features[move(rows, namespace(self.features))]

    def feature_batches(self) -> Iterator[tuple[slice, Array]]:
        """The whole table: at once if it is here, and otherwise a run of rows at a time."""
        if not isinstance(self.features, RemoteFeatures):
            require_current(self.features)
            yield slice(None), self.features
            return
        step = max(1, CELLS_PER_FETCH // self.features.shape[1])
        for start in range(0, self.n_rows, step):
            stop = min(start + step, self.n_rows)
            yield slice(start, stop), self.features.take(np.arange(start, stop))

    def all_features(self) -> Array:
        if not isinstance(self.features, RemoteFeatures):
            return self.features
        advice = "Saving, pickling and method='ms-smooth' need it; predicting does not."
        n_bytes = 8 * self.n_rows * self.features.shape[1]
        require_memory(n_bytes, "Fetching the training table from the workers", advice)
        whole = np.empty(self.features.shape)
        for rows, batch in self.feature_batches():
            whole[rows] = batch
        return whole

    def response_at(self, rows: np.ndarray) -> Array:
        require_current(self.response)
        return self.response[move(rows, namespace(self.response))]

    def with_categories_up_to(self, most: int | None) -> "TrainingSet":
        """The codes of a column with more levels are then split as numbers are."""
        if most is None:
            return self
        return replace(self, n_levels=self.n_levels * (self.n_levels <= most))

    def subset(self, rows: np.ndarray) -> "TrainingSet":
        """A table of these sampled rows, in this process."""
        clusters = None if self.units.starts is None else self.units.of_rows(self.n_rows)[rows]
        weights = None if self.weights is None else self.weights[rows]
        values = self.features_at(rows), self.response_at(rows)
        return TrainingSet(*values, self.n_levels, weights, Units.of(len(rows), None, clusters))

    def without_rows(self) -> "TrainingSet":
        """All that scoring new points needs."""
        features, response = (np.empty((0, a.shape[1])) for a in (self.features, self.response))
        return TrainingSet(features, response, self.n_levels, None, Units(0))

    def on_host(self) -> "TrainingSet":
        features, response = to_host(self.all_features()), to_host(self.response)
        return replace(self, features=features, response=response)


class TreeRules(NamedTuple):
    """scikit-learn's tree parameters, resolved to counts."""

    max_features: int
    min_samples_split: int
    min_samples_leaf: int
    max_depth: int
    max_bins: int
    honest: bool = False
    """Half of a subsample picks the splits, and the other half fills the leaves."""

    @classmethod
    def loosest(cls, n_columns: int, honest: bool = False) -> "TreeRules":
        """For members whose own rules are not known, and are not needed to grow them."""
        return cls(n_columns, 2, 1, UNLIMITED_DEPTH, 256, honest)

    def rows_per_leaf(self, rows: float) -> float:
        """In a typical leaf of a tree whose splits are picked by this many rows."""
        deepest = rows / 2 ** min(self.max_depth, 31)
        return min(
            max(LEAF_OVER_LEAST * self.min_samples_leaf, self.min_samples_split / 2, deepest), rows
        )


class SplitTarget(NamedTuple):
    """Splits reduce the weighted squared error of `response`, summed over its columns."""

    response: Array
    weights: Array | None


UNLIMITED_DEPTH = 2**31 - 1
