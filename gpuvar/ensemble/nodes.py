"""What the nodes of a forest hold. No model stores it: each tree's rows follow from the seed, and
are sent down again. In an honest tree those are both halves of its subsample."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move_all, ratio
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.protocol import Control, Layout
from gpuvar.ensemble.model import Ensemble
from gpuvar.estimands import Sample
from gpuvar.execution.grower import LIGHTEST_WEIGHT
from gpuvar.execution.local import LocalRunner
from gpuvar.execution.progress import progress_bar
from gpuvar.execution.protocol import Blocks, RunSettings, block_ranges
from gpuvar.execution.threads import Threads
from gpuvar.sampling.design import Subsamples
from gpuvar.trees.format import Trees
from gpuvar.trees.totals import gain_shares, node_totals
from gpuvar.trees.training import TrainingSet


class FilledBlock(NamedTuple):
    trees: Trees
    subsamples: Subsamples
    leaves: np.ndarray
    """The leaf of each row of `subsamples`, as a position in the node arrays."""


def gathered_trees(ensemble: Ensemble, settings: RunSettings) -> Blocks:
    """All the forest's trees on this host, regrown if they are not stored."""
    blocks = ensemble.forest.gather()
    if blocks is None:
        assert ensemble.runner is not None
        blocks = ensemble.runner.keep(ensemble.plan.forest, settings).gather()
        assert blocks is not None
    return blocks


def node_sizes(ensemble: Ensemble, blocks: Blocks, settings: RunSettings) -> np.ndarray:
    """How many of its tree's rows reach each node of `blocks`, end to end."""

    def count(block: FilledBlock) -> np.ndarray:
        return node_totals(block.trees, block.leaves, np.ones((len(block.leaves), 1)))[:, 0]

    training = ensemble.training.on_host()
    return np.concatenate(list(_map_blocks(count, ensemble, training, blocks, settings)))


def impurity_importances(ensemble: Ensemble, settings: RunSettings) -> np.ndarray:
    """They sum to one, or are all zero if no tree splits."""
    training, estimand = ensemble.training.on_host(), ensemble.job.estimand
    all_weights = training.weights
    if all_weights is not None:
        all_weights = np.maximum(all_weights / all_weights.max(), LIGHTEST_WEIGHT)

    def shares(block: FilledBlock) -> np.ndarray:
        rows = block.subsamples.rows
        weights = None if all_weights is None else all_weights[rows]
        sample = Sample(training.response[rows], weights, block.subsamples)
        response, weights = estimand.split_target(sample)
        weights = np.ones(len(rows)) if weights is None else weights
        return gain_shares(block.trees, block.leaves, response, weights, len(training.n_levels))

    blocks = ensemble.forest.gather()
    if blocks is None and not isinstance(ensemble.runner, LocalRunner):
        blocks = gathered_trees(ensemble, settings)
    total = np.zeros(len(training.n_levels))
    for each in _map_blocks(shares, ensemble, training, blocks, settings):
        total += each
    return ratio(total, total.sum())


def _map_blocks(
    function: Callable[[FilledBlock], np.ndarray],
    ensemble: Ensemble,
    training: TrainingSet,
    blocks: Blocks | None,
    settings: RunSettings,
) -> Iterator[np.ndarray]:
    """`training` is on the host. Without `blocks`, each is regrown here and then dropped."""
    design, runner, engine = ensemble.plan.forest, ensemble.runner, ensemble.job.engine
    if blocks is None:
        assert isinstance(runner, LocalRunner)
        grower, step = runner.grower(settings.n_threads), runner.job.groups_per_block(design)
        threads = Threads(engine.concurrent_blocks(settings.n_threads), engine.xp)
    else:
        step, threads = blocks.groups_per_block, Threads(settings.n_threads, np)

    def visit(groups: range) -> np.ndarray:
        if blocks is None:
            trees = move_all(grower.grow(design, groups, Control(threads.cancelled)), np)
        else:
            trees = blocks.blocks[groups.start // step]
        subsamples = design.subsamples(groups, training.units)
        return function(FilledBlock(trees, subsamples, _leaves(trees, training, subsamples)))

    ranges = block_ranges(design, step)
    with threads, progress_bar("Reading nodes", design.n_trees, settings.verbose) as bar:
        for groups, result in zip(ranges, threads.map(visit, ranges), strict=True):
            yield result
            bar.update(len(groups) * design.group_size)


def _leaves(trees: Trees, training: TrainingSet, subsamples: Subsamples) -> np.ndarray:
    """By the rows' own values, since a model file does not say how they were binned."""
    positions = np.where(trees.split == 0, np.arange(len(trees.split)), trees.value)
    numbered = trees._replace(value=positions, leaf_values=np.empty((0, 1)))
    engine, layout = CpuEngine(), Layout(training.n_levels, 1)
    leaves = np.empty(len(subsamples.rows), np.int64)
    for tree, (start, stop) in enumerate(pairwise(subsamples.offsets)):
        score = engine.scorer(numbered.section(tree, tree + 1), layout)
        leaves[start:stop] = score(training.features.take(subsamples.rows[start:stop], 0))[0, :, 0]
    return leaves
