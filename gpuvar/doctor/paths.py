"""Checks of each way onto a GPU: kernels, engines, streams, cuDF and a cluster."""

from typing import Any

import numpy as np
import pandas as pd

from gpuvar.doctor import jobs
from gpuvar.doctor.compare import require_close, require_like_trees, require_same
from gpuvar.doctor.report import WrongResultError
from gpuvar.engines.cuda import check

CLUSTER_TREES = 2000
"""Enough for eight GPUs to get a block each."""
MANY_OUTPUTS = 300
"""With a block of 128 trees, more than any device's shared memory holds."""


def kernels(trial: check.Trial) -> None:
    if problem := check.problem_in(trial):
        raise WrongResultError(problem)


def agreement(engine: str) -> str:
    X, y, points = jobs.table()
    found, expected = (jobs.forest(e).fit(X, y).predict_trees(points) for e in (engine, "cpu"))
    return require_like_trees(engine, found, expected)


def one_pass() -> None:
    X, y, points = jobs.table()

    def intervals(engine: str) -> Any:
        forest = jobs.forest(engine, honest=True)
        return forest.fit_predict_interval(X, y, points[:10], sample_weight=0.5 + X[:, 0])

    require_same(intervals)


def within(context: Any) -> None:
    with context:
        X, y, points = jobs.placed("cuda", *jobs.table())
        require_same(lambda engine: jobs.forest(engine).fit(X, y).predict_interval(points))


def cudf_input() -> None:
    import cudf

    X, y, _ = jobs.table()
    frame = pd.DataFrame(
        {
            "number": X[:, 0],
            "count": pd.array((10 * X[:, 1]).astype(int)),
            "text": np.where(X[:, 2] > 0.5, "high", "low"),
            "category": pd.Categorical((4 * X[:, 3]).astype(int)),
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta((999 * X[:, 4]).astype(int), "D"),
        }
    ).mask(X[:, 5:] < 0.1)

    def intervals(engine: str) -> Any:
        table = frame, pd.Series(y), frame[: jobs.N_POINTS]
        features, response, points = table if engine == "cpu" else map(cudf.from_pandas, table)
        return jobs.forest(engine).fit(features, response).predict_interval(points)

    require_same(intervals)


def many_outputs() -> None:
    """nvForest's scores, against Treelite's own of the same trees."""
    import treelite

    X = jobs.table()[0][:100]
    y = X @ np.random.default_rng(0).normal(size=(X.shape[1], MANY_OUTPUTS))
    forest = jobs.forest("cuml", 128, max_depth=3).fit(X, y)
    expected = treelite.gtil.predict(forest.to_treelite(), X).reshape(y.shape)
    require_close(forest.predict(X), expected)


def cluster() -> str:
    from dask_cuda import LocalCUDACluster
    from distributed import Client

    X, y, points = jobs.table()
    with (
        LocalCUDACluster(host="127.0.0.1", dashboard_address="127.0.0.1:0") as local,
        Client(local, set_as_default=False) as client,
    ):

        def intervals(engine: str) -> Any:
            forest = jobs.forest(engine, CLUSTER_TREES)
            forest.fit(X, y, client=None if engine == "cpu" else client)
            return forest.predict_interval(points)

        require_same(intervals)
        return f"{len(local.workers)} workers"
