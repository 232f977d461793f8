"""What the nodes of a forest hold. No model stores it: each tree's rows follow from the seed, and
are sent down again, wherever the trees and the table are."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import (
    Array,
    is_on_another_device,
    move,
    move_all,
    namespace,
    ratio,
    require_current,
    to_host,
)
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cpu.tables import shuffle as compiled_shuffle
from gpuvar.engines.protocol import Layout
from gpuvar.ensemble.model import Ensemble
from gpuvar.estimands import Sample
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import RegrownForest, RunSettings, Scorer, Statistic
from gpuvar.sampling.design import Subsamples, shuffle
from gpuvar.trees.binning import BinnedFeatures
from gpuvar.trees.descent import bin_centres, descend
from gpuvar.trees.format import Trees, concatenate
from gpuvar.trees.totals import gain_shares, node_totals
from gpuvar.trees.training import TrainingSet

CELLS_AT_ONCE = 1 << 18


def numbered(trees: Trees) -> Trees:
    """The same trees, whose leaves hold their own numbers."""
    trees = move_all(trees, np) if is_on_another_device(trees.value) else trees
    xp = namespace(trees.value)
    value = xp.where(trees.split == 0, trees.child, trees.value)
    return trees._replace(value=value, leaf_values=xp.zeros((0, 1)))


class FilledBlock(NamedTuple):
    """On the engine's device if it has one, and otherwise where the training table is."""

    trees: Trees
    subsamples: Subsamples
    leaves: Array
    """The leaf of each row of `subsamples`, as a position in the node arrays."""

    @classmethod
    def of(cls, scorer: Scorer, uploaded: Once[Any], fillers_only: bool = False) -> "FilledBlock":
        """Honest trees get both halves of their subsamples, or only that which fills the leaves.
        `uploaded` keeps a host table on the device from block to block."""
        training, design = scorer.job.training, scorer.design
        if (engine := scorer.job.engine).can.uses_gpu:
            training = uploaded.get(partial(_moved, training, engine.xp))
        table, units = training.features, training.units
        cells, bins = table if isinstance(table, BinnedFeatures) else (table, None)
        require_current(cells)
        xp = namespace(cells)
        trees, shuffler = move_all(scorer.block, xp), compiled_shuffle if xp is np else shuffle
        subsamples = design.subsamples(scorer.groups, units, xp, shuffler)
        if fillers_only and scorer.job.rules.honest:
            subsamples = subsamples.halves(design.k, move_all(units.first_rows(len(cells)), xp))[1]
        find = _descend_on_host if xp is np else descend
        return cls(trees, subsamples, find(trees, cells, bins, training.n_levels, subsamples))

    def of_rows(self, values: Array) -> Array:
        """From a value for each training row to one for each row of `subsamples`."""
        return move(values[move(self.subsamples.rows, namespace(values))], namespace(self.leaves))

    def sample(self, training: TrainingSet, weights: Array | None) -> Sample:
        own = None if weights is None else self.of_rows(weights)
        return Sample(self.of_rows(training.response), own, self.subsamples)


@dataclass
class LeafStatistic(Statistic):
    """One that needs a `FilledBlock`."""

    uploaded: Once[Any] = field(default_factory=Once, kw_only=True)
    reads_trees = True


def _moved(training: TrainingSet, xp: ModuleType) -> TrainingSet:
    require_current(training.features)
    features, response = move_all((training.features, training.response), xp)
    return replace(training, features=features, response=response)


def _descend_on_host(
    trees: Trees, cells: np.ndarray, bins: Any, n_levels: np.ndarray, subsamples: Subsamples
) -> np.ndarray:
    """`descend`, by the compiled scorer."""
    leaves, columns = np.empty(len(subsamples.rows), np.int64), np.arange(len(n_levels))
    centres, step = bins and bin_centres(bins), max(1, CELLS_AT_ONCE // len(columns))
    for tree, (start, stop) in enumerate(pairwise(subsamples.offsets)):
        score = CpuEngine().scorer(numbered(trees.section(tree, tree + 1)), Layout(n_levels, 1))
        for first in range(start, stop, step):
            run = slice(first, min(first + step, stop))
            values = cells.take(subsamples.rows[run], axis=0)
            values = values if bins is None else centres[columns, values[:, : len(columns)]]
            leaves[run] = score(values)[0, :, 0] + trees.offsets[tree]
    return leaves


def trees_with_sizes(ensemble: Ensemble, settings: RunSettings) -> tuple[Trees, np.ndarray]:
    """All the forest's trees on this host, and how many of its tree's rows reach each node."""
    forest: Any = ensemble.forest
    if isinstance(forest, RegrownForest):
        forest = forest.runner.keep(forest.design, settings)
    trees = concatenate(forest.gather().blocks)
    return trees, np.concatenate(move_all(forest.reduce([_NodeSizes(None)], settings)[0], np))


def impurity_importances(ensemble: Ensemble, settings: RunSettings) -> np.ndarray:
    """They sum to one, or are all zero if no tree splits."""
    statistic = _GainShares(None, ensemble.training.relative_weights)
    total = to_host(ensemble.forest.reduce([statistic], settings)[0])
    return ratio(total, total.sum())


class _NodeSizes(LeafStatistic):
    def of_block(self, scorer: Scorer) -> list[np.ndarray]:
        trees, _, leaves = move_all(FilledBlock.of(scorer, self.uploaded), np)
        return [node_totals(trees, leaves, np.ones((len(leaves), 1)))[:, 0]]


@dataclass
class _GainShares(LeafStatistic):
    weights: Array | None

    def of_block(self, scorer: Scorer) -> np.ndarray:
        block, training = move_all(FilledBlock.of(scorer, self.uploaded), np), scorer.job.training
        response, weights = scorer.estimand.split_target(block.sample(training, self.weights))
        weights = np.ones(len(response)) if weights is None else weights
        return gain_shares(block.trees, block.leaves, response, weights, len(training.n_levels))
