"""How a fitted estimator's results settle as trees are added."""

from typing import Any, NamedTuple

import numpy as np

from gpuvar.ensemble import estimates
from gpuvar.estimators.core import MatchedEstimator
from gpuvar.estimators.parameters import check_choice


class Convergence(NamedTuple):
    n_trees: np.ndarray
    estimate: np.ndarray
    std: np.ndarray
    """Both (counts of trees, points, outputs), on the host."""
    outputs: tuple[Any, ...]


def convergence(forest: Any, X: Any, method: str, most_points: int) -> Convergence:
    if not isinstance(forest, MatchedEstimator):
        raise TypeError(f"forest must be a gpuvar estimator; got {type(forest).__name__}.")
    check_choice("method", method, ("pooled", "ms"))
    ensemble, points = forest._fitted(), forest._encode(X)
    if len(points) > most_points:
        raise ValueError(
            f"{len(points):,} row(s) of X make more than {most_points} curves. Pass fewer rows."
        )
    n_trees, values, variances = estimates.running(ensemble, points, method, forest._settings())
    outputs = forest._output_names() or tuple(range(forest.n_outputs_))
    shape = (len(n_trees), len(points), len(outputs))
    std = np.sqrt(forest._public_outputs(variances, "variance").clip(0)).reshape(shape)
    return Convergence(
        n_trees, forest._public_outputs(values, "level").reshape(shape), std, outputs
    )
