"""Per-tree predictions from nvForest, left on the device."""

import struct
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.engines import device, residence
from gpuvar.engines.streams import rapids_stream
from gpuvar.trees.format import Trees
from gpuvar.trees.treelite_io import to_treelite

MOST_TREES_PER_MODEL = 48 * 1024 // 8
"""A point's float64 results must fit in a block's shared memory. Otherwise nvForest adds them to a
buffer that it has not cleared, and returns wrong numbers."""
MOST_CELLS = 2**32 - 1
"""Of the points in one call. nvForest finds a row by 32-bit arithmetic, and does not check it."""
VERSION = struct.Struct("=3i")


class Loaded(NamedTuple):
    """A block on the device. With several outputs, the models give the numbers of leaves."""

    models: list[Any]
    leaf_values: Array
    first_leaves: Array


def nvforest_scorer(block: Trees, n_levels: np.ndarray) -> Callable[[Array], Array]:
    loaded = residence.resident_copy(block)
    if loaded is None:
        loaded = _load(block, n_levels)
        residence.admit(block, loaded)

    def score(points: Array) -> Array:
        xp = namespace(points)
        if not len(points):
            return xp.zeros((block.n_trees, 0, block.n_outputs))
        found = xp.empty((block.n_trees, len(points)), np.float64)
        step = MOST_CELLS // points.shape[1]
        starts = range(0, len(points), step)
        with rapids_stream(xp):
            for (at, model), start in product(enumerate(loaded.models), starts):
                trees = slice(at * MOST_TREES_PER_MODEL, (at + 1) * MOST_TREES_PER_MODEL)
                part = points[start : start + step]
                values = model.predict_per_tree(part).reshape(len(part), -1)
                found[trees, start : start + step] = values.T
        if block.n_outputs == 1:
            return found[:, :, None]
        return loaded.leaf_values[loaded.first_leaves[:, None] + found.astype(np.int64)]

    return score


def _load(block: Trees, n_levels: np.ndarray) -> Loaded:
    import nvforest

    xp = device.cupy()
    scalar_leaves, models = block._replace(leaf_values=np.empty((0, 1))), []
    for start in range(0, block.n_trees, MOST_TREES_PER_MODEL):
        trees = scalar_leaves.section(start, min(start + MOST_TREES_PER_MODEL, block.n_trees))
        model = _FirstFormat(to_treelite(trees, n_levels))
        # It does not wait for its upload, and another thread may be the first to use the model.
        with rapids_stream(xp):
            forest = nvforest.load_from_treelite_model(model, device="gpu", precision="double")
        models.append(forest)
        # nvForest holds on to these, at four times the size of the trees, only to retune itself.
        model.serialized.clear()
    first_leaves = (block.offsets[:-1] + np.arange(block.n_trees)) // 2
    return Loaded(models, move(block.leaf_values, xp), move(first_leaves, xp))


class _FirstFormat:
    """A Treelite model that serialises as version 4.0, whose fields are all that ours fill.

    nvForest embeds its own Treelite, which prints a warning for each model from a later release.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self.serialized = bytearray(model.serialize_bytes())
        if VERSION.unpack_from(self.serialized)[0] == 4:
            VERSION.pack_into(self.serialized, 0, 4, 0, 0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def serialize_bytes(self) -> bytearray:
        return self.serialized
