"""The table and the forests that the checks share."""

from typing import Any

import numpy as np
from sklearn.datasets import make_friedman1

from gpuvar.arrays import Array, move_all
from gpuvar.engines import device
from gpuvar.forests import registry

N_ROWS, N_TREES, N_POINTS = 10_000, 200, 200


def table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, y and new points."""
    X, y = make_friedman1(N_ROWS + N_POINTS, noise=1.0, random_state=0)
    return X[:N_ROWS], y[:N_ROWS], X[N_ROWS:]


def placed(engine: str, *arrays: np.ndarray) -> list[Array]:
    """On the device, unless they are for the CPU engine."""
    return list(move_all(arrays, np if engine == "cpu" else device.cupy()))


def forest(
    engine: str, n_trees: int | None = None, kind: str = "MatchedForestRegressor", **parameters: Any
) -> Any:
    return registry.public(kind)(
        n_trees or N_TREES, engine=engine, random_state=0, verbose=False, **parameters
    )
