"""Seeded problems for the CUDA engine, and its comparison with the CPU engine."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move, move_all, to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.engines.protocol import Control, Layout
from gpuvar.estimands import Estimand, Mean
from gpuvar.execution.grower import Grower
from gpuvar.execution.protocol import Job
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.format import Trees
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

COLUMNS = {
    "normal": lambda random, n: random.normal(size=n),
    "ties": lambda random, n: random.integers(4, size=n),
    "rare": lambda random, n: random.random(n) < 0.05,
    "constant": lambda random, n: np.ones(n),
    "empty": lambda random, n: np.full(n, np.nan),
    "adjacent": lambda random, n: 1 + random.integers(6, size=n) * 2.0**-52,
    "category": lambda random, n: random.integers(6, size=n),
    "wide category": lambda random, n: random.integers(255, size=n),
}
LEVELS = {"category": 6, "wide category": 255}
RESPONSES = {
    "real": lambda y: y[:, :1],
    "rounded": lambda y: np.round(y[:, :1]),
    "shifted": lambda y: y[:, :1] * 1e-3 + 1e9,
    "skewed": lambda y: np.exp(4 * y[:, :1]),
    "constant": lambda y: np.full((len(y), 1), 0.1),
    "outputs": lambda y: y * [1, 0, 2.5],
    "classes": lambda y: np.eye(3)[y.argmax(axis=1)],
}


class Case(NamedTuple):
    training: TrainingSet
    rules: TreeRules
    design: Design
    points: np.ndarray
    along_paths: bool = False
    estimand: Estimand = Mean()


class Outcome(NamedTuple):
    trees: Trees
    predictions: np.ndarray


def make_case(
    seed=0,
    n=160,
    k=None,
    columns=("normal", "ties", "normal"),
    response="real",
    missing=0.0,
    weighted=False,
    clustered=False,
    bootstrap=False,
    group_size=2,
    n_groups=1,
    n_queries=None,
    **rules,
):
    random = np.random.default_rng(seed)
    table = np.column_stack([COLUMNS[kind](random, n + 40) for kind in columns]).astype(float)
    signal = np.sin(np.nan_to_num(table)) @ random.normal(size=(len(columns), 3))
    y = np.ascontiguousarray(RESPONSES[response](signal + random.normal(size=signal.shape))[:n])
    table[random.random(table.shape) < missing] = np.nan
    weights = None
    if weighted:
        weights = random.lognormal(size=n) * (random.random(n) < 0.9)
        weights[:4] = 1, 1e-30, 1, 1
    clusters = np.concatenate([[0, 1], random.integers(2 + n // 3, size=n - 2)])
    units = Units.of(n, weights, clusters if clustered else None)
    n_levels = np.array([LEVELS.get(kind, 0) for kind in columns])
    # Points lack values even where no training row did.
    points = table[-60:].copy()
    points[random.random(points.shape) < 0.1] = np.nan
    usual = TreeRules(max(1, len(columns) // 2), 2, 1, UNLIMITED_DEPTH, 256)
    k = k or units.count // (1 if bootstrap else group_size)
    return Case(
        TrainingSet(table[:n], y, n_levels, weights, units),
        usual._replace(**rules),
        Design(units.count, k, group_size, n_groups, seed, with_replacement=bootstrap),
        points[:n_queries],
        n_queries is not None,
    )


def run(engine, case):
    training, rules, design, points, along_paths, estimand = case
    grower, points = Grower(Job(engine, training, rules, estimand)), move(points, engine.xp)
    control = Control(np.zeros(1, np.uint8))
    trees = grower.grow(design, range(design.n_groups), control, points if along_paths else None)
    predictions = engine.scorer(trees, layout_of(case))(points)
    return Outcome(move_all(trees, np), to_host(predictions))


def layout_of(case):
    return Layout(case.training.n_levels, case.estimand.leaf_width(case.training.response.shape[1]))


def canonical(tree):
    """One tree's nodes in preorder, with floats as their bits. Asserts that it obeys the format."""
    nodes, seen, leaves, waiting = [], [], [], [0]
    while waiting:
        node = waiting.pop()
        seen.append(node)
        split, child, value = tree.split[node], tree.child[node], tree.value[node]
        assert child > node if split else child == node
        if split:
            waiting += [child + 1, child]
        elif tree.n_outputs > 1:
            leaves.append(value)
            value = tree.leaf_values[int(value)]
        nodes.append((int(split), value.tobytes()))
    assert sorted(seen) == list(range(len(tree.split)))
    assert sorted(leaves) == list(range(len(tree.leaf_values)))
    return nodes


def assert_same_trees(found, expected):
    for mine, theirs in zip(found, expected, strict=True):
        assert (type(mine), mine.dtype, mine.shape) == (np.ndarray, theirs.dtype, theirs.shape)
    np.testing.assert_array_equal(found.offsets, expected.offsets)
    np.testing.assert_array_equal(found.ranks, expected.ranks)
    for at in range(expected.n_trees):
        assert canonical(found.section(at, at + 1)) == canonical(expected.section(at, at + 1))


def assert_matches_cpu(case, found=None):
    found = found or run(CudaEngine(), case)
    expected = run(CpuEngine(), case._replace(along_paths=False))
    if not case.along_paths:
        assert_same_trees(found.trees, expected.trees)
    np.testing.assert_array_equal(found.predictions, expected.predictions, strict=True)
    return found
