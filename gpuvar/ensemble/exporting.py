"""A forest's trees in the form that other libraries average."""

import numpy as np

from gpuvar.ensemble.model import Ensemble
from gpuvar.execution.protocol import RunSettings
from gpuvar.trees.format import Trees, concatenate
from gpuvar.trees.leaves import leaf_values_of, with_leaf_values


def exported_trees(ensemble: Ensemble, as_ratio: bool, settings: RunSettings) -> Trees:
    """Host trees whose leaves hold their own estimates or, `as_ratio`, n and then d."""
    gathered = ensemble.forest.gather()
    if gathered is None:
        assert ensemble.runner is not None
        gathered = ensemble.runner.keep(ensemble.plan.forest, settings).gather()
        assert gathered is not None
    trees, estimand = concatenate(gathered.blocks), ensemble.scoring.estimand
    if not (as_ratio or estimand.needs_averages):
        return trees
    stored = leaf_values_of(trees)
    values = estimand.own_values(stored)
    if as_ratio:
        weights = stored[:, -1:] if estimand.needs_averages else np.ones((len(stored), 1))
        values = np.hstack([values * weights, weights])
    return with_leaf_values(trees, values)
