"""Link functions, as the working residuals and weights of iteratively reweighted least squares."""

from collections.abc import Callable

from gpuvar.arrays import Array, namespace

Link = Callable[[Array, Array], tuple[Array, Array | None]]
"""From the response and the linear predictor. No weights means that they are all one."""
LARGEST_PREDICTOR = 30.0
"""Beyond it a weight would round to zero, or overflow."""


def identity(y: Array, predictor: Array) -> tuple[Array, None]:
    return y - predictor, None


def log(y: Array, predictor: Array) -> tuple[Array, Array]:
    mean = namespace(y).exp(predictor.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR))
    return y / mean - 1, mean


def logit(y: Array, predictor: Array) -> tuple[Array, Array]:
    odds = log(y, predictor)[1]
    variance = odds / (1 + odds) ** 2
    return (y - odds / (1 + odds)) / variance, variance
