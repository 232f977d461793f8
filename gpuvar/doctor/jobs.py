"""The table and the forests that the checks share."""

from typing import Any

import numpy as np
from sklearn.datasets import make_friedman1

from gpuvar.arrays import Array, move_all
from gpuvar.engines import device
from gpuvar.forests import registry

N_ROWS, N_TREES, N_POINTS = 10_000, 200, 200


def table(n_rows: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and new points."""
    n_rows = n_rows or N_ROWS
    X, y = make_friedman1(n_rows + N_POINTS, noise=1.0, random_state=0)
    return X[:n_rows], y[:n_rows], X[n_rows:]


def placed(engine: str, *arrays: np.ndarray) -> list[Array]:
    """On the device, unless they are for the CPU engine."""
    return list(move_all(arrays, np if engine == "cpu" else device.cupy()))


def forest(
    engine: str, n_trees: int | None = None, kind: str = "MatchedForestRegressor", **parameters: Any
) -> Any:
    return registry.public(kind)(
        n_trees or N_TREES, engine=engine, random_state=0, verbose=False, **parameters
    )
