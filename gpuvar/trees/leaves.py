"""Filling the leaves of grown trees, on either array library and with the same bits on both."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import Array, is_device_array, namespace, occurrences
from gpuvar.trees.arithmetic import SUM_BITS
from gpuvar.trees.format import Trees

SIGN = np.uint64(1 << 63)


class Leaves(NamedTuple):
    """Which leaf each of some rows falls in. Every leaf holds at least one."""

    of_row: Array
    sizes: Array
    """The rows in each leaf."""

    @classmethod
    def of(cls, labels: Array) -> "Leaves":
        """Rows with the same label, such as a node's position, share a leaf. Order is kept."""
        xp = namespace(labels)
        sizes = occurrences(labels)
        return cls((xp.cumsum(sizes > 0) - 1).take(labels), sizes[sizes > 0])

    def mean(self, values: Array, weights: Array | None = None) -> Array:
        """(leaves, columns) means of (rows, columns) `values`, with positive `weights` if given.

        A GPU adds in no fixed order, so the sums are of integers. Each leaf has a scale of its
        own, which keeps a light leaf as precise as a heavy one and a constant leaf exact.
        """
        xp = namespace(values)
        unit = xp.floor(2.0**SUM_BITS / self.sizes)
        mass, total_mass = unit.take(self.of_row), unit * self.sizes
        if weights is not None:
            heaviest = self._heaviest(weights)
            mass = xp.maximum(xp.floor(weights / heaviest.take(self.of_row) * mass), 1.0)
            total_mass = self._total(mass)
        means = []
        for column in range(values.shape[1]):
            each = xp.ascontiguousarray(values[:, column], dtype=np.float64)
            low, high = self._extremes(each)
            span = high - low
            terms = each - low.take(self.of_row)
            terms /= xp.where(span > 0, span, 1.0).take(self.of_row)
            terms *= mass
            means.append(low + span * xp.minimum(self._total(terms) / total_mass, 1.0))
        return xp.stack(means, axis=1)

    def masses(self, weights: Array | None) -> tuple[Array, Array]:
        """An integer for each row and a unit for each leaf. Over any of a leaf's rows, the sum of
        the integers times the unit is the sum of the weights over the leaf's size."""
        xp = namespace(self.of_row)
        if weights is None:
            return xp.ones(len(self.of_row), dtype=np.uint64), 1 / self.sizes
        heaviest = self._heaviest(weights)
        full = xp.floor(2.0 ** (SUM_BITS - 1) / self.sizes)
        mass = xp.floor(weights / heaviest.take(self.of_row) * full.take(self.of_row))
        return xp.maximum(mass, 1.0).astype(np.uint64), heaviest / (full * self.sizes)

    def _extremes(self, values: Array) -> tuple[Array, Array]:
        if not is_device_array(values):
            return self._fold(np.minimum, values, np.inf), self._fold(np.maximum, values, -np.inf)
        # CuPy's atomic extremes round floats to float32, and are exact for integers.
        xp, keys = namespace(values), _ordered_keys(values)
        low, high = self._fold(xp.minimum, keys, ~np.uint64(0)), self._fold(xp.maximum, keys, 0)
        return _floats_of(low), _floats_of(high)

    def _heaviest(self, weights: Array) -> Array:
        if not is_device_array(weights):
            return self._fold(np.maximum, weights, 0.0)
        # The bits of positive floats are already in order.
        bits = weights.astype(np.float64, copy=False).view(np.uint64)
        return self._fold(namespace(weights).maximum, bits, 0).view(np.float64)

    def _total(self, values: Array) -> Array:
        # CuPy's atomic sums are unsigned, and NumPy converts to signed integers faster.
        integers = values.astype(np.int64).view(np.uint64)
        return self._fold(namespace(values).add, integers, 0).astype(np.float64)

    def _fold(self, operation: np.ufunc, values: Array, start: float | np.uint64) -> Array:
        result = namespace(values).full(len(self.sizes), start, dtype=values.dtype)
        operation.at(result, self.of_row, values)
        return result


def _ordered_keys(values: Array) -> Array:
    """Unsigned integers in the order of the float64 `values`, none of which is NaN."""
    bits = values.view(np.uint64)
    return namespace(bits).where(bits < SIGN, bits ^ SIGN, ~bits)


def _floats_of(keys: Array) -> Array:
    return namespace(keys).where(keys < SIGN, ~keys, keys ^ SIGN).view(np.float64)


def with_leaf_values(trees: Trees, values: Array) -> Trees:
    """The same splits, with a row of (leaves, width) `values` in each leaf, in order."""
    xp = namespace(values)
    leaves = xp.flatnonzero(trees.split == 0)
    value = trees.value.copy()
    if values.shape[1] == 1:
        value[leaves] = values[:, 0]
        return trees._replace(value=value, leaf_values=xp.zeros((0, 1)))
    value[leaves] = (xp.arange(len(leaves)) - _first_leaves(trees, leaves)).astype(np.float64)
    return trees._replace(value=value, leaf_values=xp.ascontiguousarray(values))


def leaf_values_of(trees: Trees) -> Array:
    """The inverse of `with_leaf_values`."""
    leaves = namespace(trees.value).flatnonzero(trees.split == 0)
    if trees.n_outputs == 1:
        return trees.value[leaves, None]
    return trees.leaf_values[_first_leaves(trees, leaves) + trees.value[leaves].astype(np.int64)]


def _first_leaves(trees: Trees, nodes: Array) -> Array:
    """Where the leaves of each node's tree begin. A full binary tree has (nodes + 1) / 2."""
    tree = trees.tree_of_nodes()[nodes]
    return (trees.offsets[tree] + tree) // 2
