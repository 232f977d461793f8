"""A forest as a Treelite model."""

from typing import Any

import numpy as np

from gpuvar.ensemble.model import Ensemble
from gpuvar.estimands import Estimand
from gpuvar.execution.protocol import RunSettings
from gpuvar.inference.nodes import trees_with_sizes
from gpuvar.trees.leaves import leaf_values_of, with_leaf_values
from gpuvar.trees.treelite_io import to_treelite


def treelite_model(ensemble: Ensemble, as_ratio: bool, settings: RunSettings) -> Any:
    """Its leaves hold their own estimates or, `as_ratio`, n and then d."""
    (trees, sizes), estimand = trees_with_sizes(ensemble, settings), ensemble.job.estimand
    if as_ratio or estimand.needs_averages:
        own = estimand.own_values(stored := leaf_values_of(trees))
        trees = with_leaf_values(trees, as_fraction(own, stored, estimand) if as_ratio else own)
    return to_treelite(trees, ensemble.training.n_levels, sizes)


def as_fraction(values: np.ndarray, stored: np.ndarray, estimand: Estimand) -> np.ndarray:
    """The numerators, and then the denominator."""
    weights = stored[:, -1:] if estimand.needs_averages else np.ones((len(stored), 1))
    return np.hstack([values * weights, weights])
