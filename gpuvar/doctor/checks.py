"""Small jobs on each GPU path, compared with the CPU engine."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1

from gpuvar.arrays import Array, to_host
from gpuvar.engines import device
from gpuvar.engines.cuda import check
from gpuvar.engines.select import CUML_LIBRARIES
from gpuvar.forests import registry

N_ROWS, N_TREES, N_POINTS = 10_000, 200, 200
CLUSTER_TREES = 2000
"""Enough for eight GPUs to get a block each."""
MANY_OUTPUTS = 300
"""With a block of 128 trees, more than any device's shared memory holds."""
LARGEST_GAP = {"cuda": 1e-6, "cuml": 2.0}
"""In Monte Carlo errors. cuML draws other features, so about 1 is expected of it."""
LARGEST_SPREAD_RATIO = 1.2


class WrongResultError(Exception):
    """The work ran, and gave other numbers than it should."""


class Check(NamedTuple):
    name: str
    run: Callable[[], str | None]
    """Returns what it has to say beyond having passed."""
    libraries: tuple[str, ...] = ()
    n_gpus: int = 1


def all_checks() -> Iterator[Check]:
    """Those that import RAPIDS come last, because that replaces CuPy's allocator."""
    for trial in check.trials():
        yield Check(f"kernels, {trial.name}", partial(_kernels, trial))
    yield Check("cuda engine", partial(_agreement, "cuda"))
    yield Check("honest weighted trees, in one pass", _one_pass)
    yield Check("a second stream", lambda: _within(device.cupy().cuda.Stream(non_blocking=True)))
    yield Check("a second GPU", lambda: _within(device.cupy().cuda.Device(1)), n_gpus=2)
    yield Check("cuDF input", _cudf_input, ("cudf",))
    yield Check("cuml engine", partial(_agreement, "cuml"), CUML_LIBRARIES)
    yield Check(f"cuml engine, {MANY_OUTPUTS} outputs", _many_outputs, CUML_LIBRARIES)
    yield Check("LocalCUDACluster", _cluster, ("dask_cuda",), n_gpus=2)


def _kernels(trial: check.Trial) -> None:
    if problem := check.problem_in(trial):
        raise WrongResultError(problem)


def _agreement(engine: str) -> str:
    (X, y, points), found, seconds = _table(), {}, {}
    for name in ("cpu", engine):
        _forest(name, 4).fit(X, y).predict_trees(points)  # Compiling is not part of the time.
        start = time.perf_counter()
        found[name] = _forest(name).fit(X, y).predict_trees(points)
        seconds[name] = time.perf_counter() - start
    variance = found["cpu"].var(axis=0).mean()
    differences = found[engine].mean(axis=0) - found["cpu"].mean(axis=0)
    gap = np.sqrt(np.mean(differences**2) / (variance / N_TREES))
    spread = np.sqrt(found[engine].var(axis=0).mean() / variance)
    finding = (
        f"{gap:.2f} Monte Carlo errors from cpu, with {spread:.2f} times its spread between trees; "
        f"{N_TREES} trees on {N_ROWS:,} rows take {seconds[engine]:.2f} s "
        f"against {seconds['cpu']:.2f} s"
    )
    if not (
        gap <= LARGEST_GAP[engine] and 1 / LARGEST_SPREAD_RATIO < spread < LARGEST_SPREAD_RATIO
    ):
        raise WrongResultError(finding)
    return finding


def _one_pass() -> None:
    X, y, points = _table()

    def limits(engine: str) -> Array:
        forest = _forest(engine, honest=True)
        return forest.fit_predict_interval(X, y, points[:10], sample_weight=0.5 + X[:, 0]).upper

    _require_same(limits)


def _within(context: Any) -> None:
    with context:
        X, y, points = map(device.cupy().asarray, _table())
        _require_same(lambda engine: _forest(engine).fit(X, y).predict_interval(points).upper)


def _cudf_input() -> None:
    import cudf

    X, y, _ = _table()
    frame = pd.DataFrame(
        {
            "number": X[:, 0],
            "count": pd.array((10 * X[:, 1]).astype(int)),
            "text": np.where(X[:, 2] > 0.5, "high", "low"),
            "category": pd.Categorical((4 * X[:, 3]).astype(int)),
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta((999 * X[:, 4]).astype(int), "D"),
        }
    ).mask(X[:, 5:] < 0.1)

    def limits(engine: str) -> Array:
        table = frame, pd.Series(y), frame[:N_POINTS]
        features, response, points = table if engine == "cpu" else map(cudf.from_pandas, table)
        return _forest(engine).fit(features, response).predict_interval(points).upper

    _require_same(limits)


def _many_outputs() -> None:
    """nvForest's scores, against Treelite's own of the same trees."""
    import treelite

    X = _table()[0][:100]
    y = X @ np.random.default_rng(0).normal(size=(X.shape[1], MANY_OUTPUTS))
    forest = _forest("cuml", 128, max_depth=3).fit(X, y)
    expected = treelite.gtil.predict(forest.to_treelite(), X).reshape(y.shape)
    _require_close(forest.predict(X), expected)


def _cluster() -> str:
    from dask_cuda import LocalCUDACluster
    from distributed import Client

    X, y, points = _table()
    with (
        LocalCUDACluster(host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def limits(engine: str) -> Array:
            forest = _forest(engine, CLUSTER_TREES)
            forest.fit(X, y, client=None if engine == "cpu" else client)
            return forest.predict_interval(points).upper

        _require_same(limits)
        return f"{len(cluster.workers)} workers"


def _table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X, y = make_friedman1(N_ROWS + N_POINTS, noise=1.0, random_state=0)
    return X[:N_ROWS], y[:N_ROWS], X[N_ROWS:]


def _forest(engine: str, n_trees: int | None = None, **parameters: Any) -> Any:
    return registry.public("MatchedForestRegressor")(
        n_trees or N_TREES, engine=engine, random_state=0, verbose=False, **parameters
    )


def _require_same(results_of: Callable[[str], Array]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few")  # For a comparison, any number will do.
        _require_close(to_host(results_of("cuda")), to_host(results_of("cpu")))


def _require_close(found: np.ndarray, expected: np.ndarray) -> None:
    """A device adds in another order, so the last digits may differ."""
    error = np.max(np.abs(found - expected)) / np.std(expected)
    if not error < 1e-6:
        raise WrongResultError(f"results are off by up to {error:.2g} of their spread")
