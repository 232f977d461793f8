"""A forest's trees in the forms that other libraries take."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.nodes import gathered_trees, node_sizes
from gpuvar.estimands import Estimand
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import RunSettings
from gpuvar.memory import available_bytes, require_memory
from gpuvar.trees.format import concatenate
from gpuvar.trees.leaves import leaf_values_of, with_leaf_values
from gpuvar.trees.shap_io import shap_tree
from gpuvar.trees.treelite_io import to_treelite
from gpuvar.warn import warn

SHAP_BYTES_PER_NODE = 88
SHAP_BYTES_PER_VALUE = 24
"""With the copies that an explainer makes."""
NOTABLE_GROWTH = 10
AS_NUMBERS = (
    "shap has no splits on categories, so their branches are copied. Fit fewer trees, or encode "
    "columns of many categories as numbers first, as OrdinalEncoder does."
)


def treelite_model(ensemble: Ensemble, as_ratio: bool, settings: RunSettings) -> Any:
    """Its leaves hold their own estimates or, `as_ratio`, n and then d."""
    blocks, estimand = gathered_trees(ensemble, settings), ensemble.job.estimand
    try:
        sizes = node_sizes(ensemble, blocks, settings)
    except MemoryError:
        sizes = None
        warn("This export has no node sizes: counting them does not fit in memory.")
    trees = concatenate(blocks.blocks)
    if as_ratio or estimand.needs_averages:
        stored = leaf_values_of(trees)
        values = estimand.own_values(stored)
        trees = with_leaf_values(trees, _ratio(values, stored, estimand) if as_ratio else values)
    return to_treelite(trees, ensemble.training.n_levels, sizes)


def shap_model(
    ensemble: Ensemble,
    as_ratio: bool,
    outputs: Callable[[np.ndarray], np.ndarray],
    settings: RunSettings,
) -> dict[str, Any]:
    """Trees to be summed. `outputs` turns a leaf's estimates into those that users see."""
    blocks, estimand = gathered_trees(ensemble, settings), ensemble.job.estimand
    sizes, trees = node_sizes(ensemble, blocks, settings), concatenate(blocks.blocks)
    stored = leaf_values_of(trees)
    values = outputs(estimand.own_values(stored)).reshape(len(stored), -1)
    values = _ratio(values, stored, estimand) if as_ratio else values
    # With background rows shap works in float32, which a large offset would swamp.
    offset = values.mean(axis=0)
    values = (values - offset) / trees.n_trees

    # An explainer pads every tree to the size of the largest.
    node_bytes = trees.n_trees * (SHAP_BYTES_PER_NODE + SHAP_BYTES_PER_VALUE * values.shape[1])
    largest = int(np.diff(trees.offsets).max())
    require_memory(largest * node_bytes, "Explaining this forest with shap", "Fit fewer trees.")
    most_nodes = (available_bytes() or sys.maxsize) // node_bytes
    exported = []
    with progress_bar("Exporting", trees.n_trees, settings.verbose) as bar:
        for at in range(trees.n_trees):
            start, stop = trees.offsets[at : at + 2]
            tree = shap_tree(
                trees.section(at, at + 1),
                values[(start + at) // 2 : (stop + at + 1) // 2],
                sizes[start:stop],
                ensemble.training.n_levels,
                most_nodes,
            )
            if tree is None:
                raise MemoryError(f"This forest is too large for shap. {AS_NUMBERS}")
            if not at and (growth := len(tree["values"]) / (stop - start)) > NOTABLE_GROWTH:
                warn(f"The trees grow about {growth:.0f} times as large and slow. {AS_NUMBERS}")
            exported.append(tree)
            bar.update()
    return {"trees": exported, "base_offset": offset}


def _ratio(values: np.ndarray, stored: np.ndarray, estimand: Estimand) -> np.ndarray:
    weights = stored[:, -1:] if estimand.needs_averages else np.ones((len(stored), 1))
    return np.hstack([values * weights, weights])
