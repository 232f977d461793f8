"""Per-tree predictions from nvForest, left on the device."""

import warnings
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
NEWER_TREELITE = r"(?s).*originated from a newer Treelite version"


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

    # nvForest embeds an older Treelite, which reads every field we write but warns on each load.
    # The filter stays, because catch_warnings is not safe on threads.
    warnings.filterwarnings("ignore", NEWER_TREELITE, UserWarning)
    return nvforest.load_from_treelite_model(model, device="gpu", precision="double")
