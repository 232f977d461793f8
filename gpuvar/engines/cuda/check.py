"""A one-off comparison with the CPU engine, before the kernels are trusted on this machine."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from gpuvar.arrays import move, to_host
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuda.engine import CudaEngine
from gpuvar.engines.protocol import Control, Engine, Layout
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.format import concatenate
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules

N_ROWS = 240
N_LEVELS = 5
RULES = TreeRules(
    max_features=3, min_samples_split=4, min_samples_leaf=1, max_depth=UNLIMITED_DEPTH, max_bins=256
)
DESIGN = Design(N_ROWS, k=N_ROWS // 2, group_size=2, n_groups=1, seed=0)


@cache
def self_check() -> str | None:
    """None if the CUDA engine agrees with the CPU engine here, to the bit; else the reason."""
    for name, training in _problems():
        try:
            found = _outcome(CudaEngine(), training)
        except Exception as error:  # Compilers, drivers and loaders raise unrelated types.
            return f"its kernels failed to compile or run ({_summary(error)})"
        if not all(map(np.array_equal, found, _outcome(CpuEngine(), training))):
            return f"its trees differ from the CPU engine's on a test problem with {name}"
    return None


def _problems() -> Iterator[tuple[str, TrainingSet]]:
    """Large enough to reach every kernel, with missing values and a category."""
    random = np.random.default_rng(0)
    features = random.normal(size=(N_ROWS, 4))
    features[:, 3] = random.integers(N_LEVELS, size=N_ROWS)
    response = features @ random.normal(size=(4, 2)) + random.normal(size=(N_ROWS, 2))
    features[random.random(features.shape) < 0.1] = np.nan
    n_levels, units = np.array([0, 0, 0, N_LEVELS]), Units(N_ROWS)
    yield "one output", TrainingSet(features, response[:, :1].copy(), n_levels, None, units)
    weights = random.uniform(0.5, 2, N_ROWS)
    yield "two weighted outputs", TrainingSet(features, response, n_levels, weights, units)


def _outcome(engine: Engine, training: TrainingSet) -> list[np.ndarray]:
    """What must match, in a form that does not depend on how nodes are numbered."""
    prepared = engine.prepare(training, RULES, map)
    runs = engine.subsamples(prepared, training.units, DESIGN, range(DESIGN.n_groups))
    trees = concatenate(
        [engine.grow(prepared, run, Control(np.zeros(1, np.uint8))) for run in runs]
    )
    score = engine.scorer(trees, Layout(training.n_levels, training.response.shape[1]))
    predictions = to_host(score(move(training.features, engine.xp)))
    thresholds = trees.value[trees.split != 0]
    return [trees.offsets, trees.ranks, np.sort(trees.split), np.sort(thresholds), predictions]


def _summary(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    errors = [line for line in lines if "error" in line.lower()]
    return ": ".join([type(error).__name__, *(errors or lines)[:1]])
