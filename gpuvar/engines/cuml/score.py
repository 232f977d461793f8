"""Per-tree predictions from nvForest, left on the device."""

import struct
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, namespace
from gpuvar.engines import device
from gpuvar.trees.format import Trees
from gpuvar.trees.treelite_io import to_treelite

CACHE_SHARE = 0.25
"""Loaded models may hold this much of the device memory that would otherwise be free."""
VERSION = struct.Struct("=3i")


class Loaded(NamedTuple):
    model: Any
    nbytes: int


_loaded: dict[int, Loaded] = {}
"""By the identity of a block's `value` array. An entry goes when that array does."""


def nvforest_scorer(block: Trees, n_levels: np.ndarray) -> Callable[[Array], Array]:
    model = _model_of(block, n_levels)

    def score(points: Array) -> Array:
        xp = namespace(points)
        if not len(points):
            return xp.zeros((block.n_trees, 0, block.n_outputs))
        xp.cuda.get_current_stream().synchronize()  # nvForest reads on a stream of its own.
        values = model.predict_per_tree(points).reshape(len(points), block.n_trees, -1)
        return xp.ascontiguousarray(values.transpose(1, 0, 2))

    return score


def _model_of(block: Trees, n_levels: np.ndarray) -> Any:
    key = id(block.value)
    if key in _loaded:
        return _loaded[key].model
    model = _load(to_treelite(block, n_levels))
    # Blocks are scored in a cycle, where evicting the oldest would make every look-up miss.
    held = sum(each.nbytes for each in _loaded.copy().values())
    if held + block.nbytes <= CACHE_SHARE * (held + device.free_bytes()):
        _loaded[key] = Loaded(model, block.nbytes)
        weakref.finalize(block.value, _loaded.pop, key, None)
    return model


def _load(model: Any) -> Any:
    import nvforest

    return nvforest.load_from_treelite_model(_FirstFormat(model), device="gpu", precision="double")


class _FirstFormat:
    """A Treelite model that serialises as version 4.0, whose fields are all that ours fill.

    nvForest embeds its own Treelite, which prints a warning for each model from a later release.
    """

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def serialize_bytes(self) -> bytes:
        data = self._model.serialize_bytes()
        major = VERSION.unpack_from(data)[0]
        return VERSION.pack(4, 0, 0) + data[VERSION.size :] if major == 4 else data
