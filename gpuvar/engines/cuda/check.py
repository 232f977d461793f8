"""A one-off comparison with the CPU engine, before the kernels are trusted on this machine."""

from collections.abc import Iterator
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

N_LEVELS = 5
N_POINTS = 240
N_QUERIES = 3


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
    return next(filter(None, map(problem_in, trials())), None)


def trials() -> list[Trial]:
    """Together they run every kernel, with every size of block. Only the smallest go deep."""
    *larger, smallest = geometry.TRUNKS, *geometry.TIERS
    return [
        Trial("nodes of a few rows", 4 * smallest.floor - 8, UNLIMITED_DEPTH),
        *(
            Trial(f"nodes of over {tier.floor:,} rows", tier.floor * 5 // 4, 2)
            for tier in larger[::-1]
        ),
    ]


def problem_in(trial: Trial) -> str | None:
    for name, training in _tables(2 * trial.n_rows):
        try:
            found = _outcome(CudaEngine(), training, trial)
        except Exception as error:  # Compilers, drivers and loaders raise unrelated types.
            return f"its kernels failed to compile or run ({_summary(error)})"
        if not all(map(np.array_equal, found, _outcome(CpuEngine(), training, trial))):
            return f"its trees differ from the CPU engine's on {trial.name}, with {name}"
    return None


def _tables(n_rows: int) -> Iterator[tuple[str, TrainingSet]]:
    """With missing values and a category."""
    random = np.random.default_rng(0)
    features = random.normal(size=(n_rows, 4))
    features[:, 3] = random.integers(N_LEVELS, size=n_rows)
    response = features @ random.normal(size=(4, 2)) + random.normal(size=(n_rows, 2))
    features[random.random(features.shape) < 0.1] = np.nan
    n_levels, units = np.array([0, 0, 0, N_LEVELS]), Units(n_rows)
    yield "one output", TrainingSet(features, response[:, :1].copy(), n_levels, None, units)
    weights = random.uniform(0.5, 2, n_rows)
    yield "two weighted outputs", TrainingSet(features, response, n_levels, weights, units)


def _outcome(engine: TreeEngine, training: TrainingSet, trial: Trial) -> list[np.ndarray]:
    """What must match, in a form that does not depend on how nodes are numbered."""
    rules = TreeRules(3, 4, 1, trial.max_depth, max_bins=256)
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
