"""A forest as the shap library takes it."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import RunSettings
from gpuvar.export.shap_trees import shap_tree
from gpuvar.export.treelite import as_fraction
from gpuvar.inference.nodes import trees_with_sizes
from gpuvar.memory import available_bytes, require_memory
from gpuvar.trees.leaves import leaf_values_of
from gpuvar.warn import warn

SHAP_BYTES_PER_NODE = 88
SHAP_BYTES_PER_VALUE = 24
"""With the copies that an explainer makes."""
NOTABLE_GROWTH = 10
AS_NUMBERS = (
    "shap has no splits on categories, so their branches are copied. Fit fewer trees, or encode "
    "columns of many categories as numbers first, as OrdinalEncoder does."
)


def shap_model(
    ensemble: Ensemble,
    as_ratio: bool,
    outputs: Callable[[np.ndarray], np.ndarray],
    settings: RunSettings,
) -> dict[str, Any]:
    """Trees to be summed. `outputs` turns a leaf's estimates into those that users see."""
    (trees, sizes), estimand = trees_with_sizes(ensemble, settings), ensemble.job.estimand
    stored = leaf_values_of(trees)
    values = outputs(estimand.own_values(stored)).reshape(len(stored), -1)
    values = as_fraction(values, stored, estimand) if as_ratio else values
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
