"""`gpuvar doctor`: what is installed, which devices there are, and whether the engines agree."""

import platform
import time
from importlib import metadata
from typing import NamedTuple

import numpy as np
from sklearn.datasets import make_friedman1

from gpuvar._version import __version__
from gpuvar.engines import device
from gpuvar.engines.select import CUML_LIBRARIES
from gpuvar.estimators.parameters import resolve_settings
from gpuvar.estimators.regressor import MatchedForestRegressor

LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "pandas")
OPTIONAL_LIBRARIES = ("distributed", "treelite", "cupy", "cuml", "nvforest", "cudf", "dask-cuda")
CUDA_SUFFIXES = ("", "-cu12", "-cu13", "-cuda12x", "-cuda13x")
N_ROWS, N_TREES, N_POINTS = 10_000, 200, 200
LARGEST_GAP = {"cuda": 1e-6, "cuml": 2.0}
"""In Monte Carlo errors. cuML draws other features, so about 1 is expected of it."""
LARGEST_SPREAD_RATIO = 1.2


class Trial(NamedTuple):
    trees: np.ndarray
    """(trees, points) predictions."""
    seconds: float


def run_doctor() -> int:
    """Print the report. Returns 1 if a GPU engine is installed but wrong, else 0."""
    _say("gpuvar", __version__)
    _say("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for library in LIBRARIES + OPTIONAL_LIBRARIES:
        _say(library, _version(library))
    _say("CPU threads", str(resolve_settings(-1, False).n_threads))
    if problem := device.gpu_problem():
        _say("GPU", f"none: {problem}")
        print(f"\nThe CPU engine will be used. For an NVIDIA GPU: {device.INSTALL_LINE}")
        return 0
    _describe_devices()
    print(f"\nGrowing {N_TREES} trees on {N_ROWS:,} rows and scoring {N_POINTS} points:")
    reference = _trial("cpu")
    _say("cpu", f"{reference.seconds:.2f} s")
    # cuML comes last, because importing it replaces CuPy's pooled allocator.
    verdicts = [_check("cuda", reference)]
    if problem := device.gpu_problem(*CUML_LIBRARIES):
        _say("cuml", f"unavailable: {problem}")
    else:
        verdicts.append(_check("cuml", reference))
    return int(not all(verdicts))


def _say(subject: str, finding: str) -> None:
    print(f"{subject:<14}{finding}", flush=True)


def _version(library: str) -> str:
    for suffix in CUDA_SUFFIXES:
        try:
            return metadata.version(library + suffix)
        except metadata.PackageNotFoundError:
            continue
    return "not installed"


def _describe_devices() -> None:
    runtime = device.cupy().cuda.runtime
    versions = runtime.driverGetVersion(), runtime.runtimeGetVersion()
    driver, toolkit = (f"{each // 1000}.{each % 1000 // 10}" for each in versions)
    _say("CUDA", f"driver {driver}, runtime {toolkit}")
    for number in range(runtime.getDeviceCount()):
        found = runtime.getDeviceProperties(number)
        _say(
            f"GPU {number}",
            f"{found['name'].decode()}, compute capability {found['major']}.{found['minor']}, "
            f"{found['totalGlobalMem'] / 2**30:.1f} GiB",
        )


def _trial(engine: str) -> Trial:
    X, y = make_friedman1(N_ROWS + N_POINTS, noise=1.0, random_state=0)

    def run(n_trees: int) -> np.ndarray:
        forest = MatchedForestRegressor(n_trees, engine=engine, random_state=0, verbose=False)
        return forest.fit(X[:N_ROWS], y[:N_ROWS]).predict_trees(X[N_ROWS:])

    run(4)  # Compiling is not part of the time.
    start = time.perf_counter()
    trees = run(N_TREES)
    return Trial(trees, time.perf_counter() - start)


def _check(engine: str, reference: Trial) -> bool:
    """Asking for "cuda" by name also runs its self-check."""
    try:
        trial = _trial(engine)
    except Exception as error:  # Whatever went wrong is the finding.
        _say(engine, f"FAILED: {type(error).__name__}: {error}")
        return False
    variance = reference.trees.var(axis=0).mean()
    differences = trial.trees.mean(axis=0) - reference.trees.mean(axis=0)
    gap = np.sqrt(np.mean(differences**2) / (variance / len(reference.trees)))
    spread = np.sqrt(trial.trees.var(axis=0).mean() / variance)
    agrees = gap <= LARGEST_GAP[engine] and 1 / LARGEST_SPREAD_RATIO < spread < LARGEST_SPREAD_RATIO
    _say(
        engine,
        f"{trial.seconds:.2f} s, {'agrees' if agrees else 'DISAGREES'} with cpu: predictions "
        f"{gap:.2f} Monte Carlo errors apart, {spread:.2f} times the spread between trees",
    )
    return bool(agrees)
