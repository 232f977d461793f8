"""A one-off comparison with the CPU engine, before the kernels are trusted on this machine."""

import hashlib
from collections.abc import Container, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuvar.arrays import move, move_all, to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda import geometry
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.engines.device import cupy
from gpuvar.engines.protocol import Control, Layout, Paths, TreeEngine
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

N_COLUMNS, MAX_FEATURES = 10, 4
"""Enough for subtraction, and for a pass that takes more than 48 KiB of shared memory."""
N_LEVELS = 5
N_POINTS = 240
N_QUERIES = 3
CPU_DIGESTS = (
    "59784b4d14f23ebf",
    "d2a9aacb79df3b4f",
    "d050a0371e262d2b",
    "42159b62bec6e844",
    "a155da66718191c1",
    "5b0fc9d1593e90cf",
    "1c11dc43803b467c",
    "8857589b2d0431c2",
)
"""What `cpu_digests` gives, which a test checks. A match saves compiling the CPU engine."""


class Trial(NamedTuple):
    """Two trees whose roots belong to one tier of kernels."""

    name: str
    n_rows: int
    """In each tree."""
    max_depth: int


def self_check() -> str | None:
    """None if the CUDA engine agrees with the CPU engine here, to the bit; else the reason."""
    return _check_device(cupy().cuda.Device().id)


@cache
def _check_device(number: int) -> str | None:
    return next(filter(None, (problem_in(trial, CPU_DIGESTS) for trial in trials())), None)


def trials() -> list[Trial]:
    """Together they run every kernel, with every size of block. Only the smallest go deep."""
    *larger, smallest = geometry.TIERS
    sizes = [(tier, tier.floor * 5 // 4) for tier in larger[::-1]]
    sizes.append((geometry.TRUNKS, geometry.TRUNKS.floor * 5 // 2))  # It has a trunk for a child.
    return [
        Trial("nodes of a few rows", 4 * smallest.floor - 8, UNLIMITED_DEPTH),
        *(Trial(f"nodes of over {tier.floor:,} rows", n_rows, 2) for tier, n_rows in sizes),
    ]


def problem_in(trial: Trial, known: Container[str] = ()) -> str | None:
    """The CPU engine itself judges any outcome whose digest is not `known`."""
    for name, training in _tables(2 * trial.n_rows):
        try:
            found = _outcome(CudaEngine(), training, trial)
        except Exception as error:  # Compilers, drivers and loaders raise unrelated types.
            return f"its kernels failed to compile or run ({_summary(error)})"
        if _digest(trial, name, found) in known:
            continue
        if not all(map(np.array_equal, found, _outcome(CpuEngine(), training, trial))):
            return f"its trees differ from the CPU engine's on {trial.name}, with {name}"
    return None


def cpu_digests() -> list[str]:
    return [
        _digest(trial, name, _outcome(CpuEngine(), training, trial))
        for trial in trials()
        for name, training in _tables(2 * trial.n_rows)
    ]


def _digest(trial: Trial, table: str, outcome: list[np.ndarray]) -> str:
    shapes = [each.shape for each in outcome]
    digest = hashlib.sha256(repr((trial.n_rows, trial.max_depth, table, shapes)).encode())
    for each in outcome:
        digest.update(each.astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def _tables(n_rows: int) -> Iterator[tuple[str, TrainingSet]]:
    """With missing values and a category. They have the same bits on every machine, as they take
    NumPy's frozen generator, no logarithm and no matrix product."""
    uniform = np.random.RandomState(0).random_sample
    features = uniform((n_rows, N_COLUMNS)) / (0.1 + uniform((n_rows, N_COLUMNS))) - 1
    features[:, -1] = np.floor(N_LEVELS * uniform(n_rows))
    response = uniform((n_rows, 2))
    for column in features.T:
        response += column[:, None] * (uniform(2) - 0.5)
    features[uniform(features.shape) < 0.1] = np.nan
    n_levels, units = np.array([0] * (N_COLUMNS - 1) + [N_LEVELS]), Units(n_rows)
    yield "one output", TrainingSet(features, response[:, :1].copy(), n_levels, None, units)
    weights = 0.5 + 1.5 * uniform(n_rows)
    yield "two weighted outputs", TrainingSet(features, response, n_levels, weights, units)


def _outcome(engine: TreeEngine, training: TrainingSet, trial: Trial) -> list[np.ndarray]:
    """What must match, in a form that does not depend on how nodes are numbered."""
    rules = TreeRules(MAX_FEATURES, 4, 1, trial.max_depth, max_bins=256)
    design = Design(training.n_rows, trial.n_rows, group_size=2, n_groups=1, seed=0)
    layout = Layout(training.n_levels, training.response.shape[1])
    prepared, control = engine.prepare(training, rules, map), Control(np.zeros(1, np.uint8))
    points = move(training.features[:N_POINTS], engine.xp)
    (run,) = engine.subsamples(prepared, training.units, design, range(1))
    grown = engine.grow(prepared, run, control)
    trees = move_all(grown, np)
    leaf_sizes = np.bincount(to_host(engine.locate(prepared, grown, run)))
    thresholds = trees.value[trees.split != 0]
    found = [trees.offsets, trees.ranks, np.sort(trees.split), np.sort(thresholds)]
    found += [np.sort(leaf_sizes[leaf_sizes > 0]), engine.scorer(grown, layout)(points)]
    if training.weights is None:
        along_paths = engine.grow(prepared, run, control, Paths(points[:N_QUERIES]))
        found.append(engine.scorer(along_paths, layout)(points[:N_QUERIES]))
    return move_all(found, np)


def _summary(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    errors = [line for line in lines if "error" in line.lower()]
    return ": ".join([type(error).__name__, *(errors or lines)[:1]])
