"""The canonical link functions, whose slope is also the variance function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from gpuvar.arrays import Array, namespace


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    least_dispersion: ClassVar[float]
    """The variance of y over the variance function is known to be at least this."""

    @abstractmethod
    def of(self, mean: Array) -> Array:
        """The linear predictor."""

    @abstractmethod
    def inverse(self, predictor: Array) -> Array:
        """The mean. It never reaches the end of its range."""

    @abstractmethod
    def slope(self, mean: Array) -> Array:
        """Of `inverse`, where that gives this mean."""

    def working(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        """The residuals and the weights of iteratively reweighted least squares."""
        mean = self.inverse(predictor)
        return (y - mean) / (slope := self.slope(mean)), slope


class Log(Link):
    name, least_dispersion = "log", 0.0

    def of(self, mean: Array) -> Array:
        return namespace(mean).log(mean)

    def inverse(self, predictor: Array) -> Array:
        return namespace(predictor).exp(predictor.clip(-350.0, 350.0))  # Its square is a float.

    def slope(self, mean: Array) -> Array:
        return mean


class Logit(Link):
    name, least_dispersion = "logit", 1.0

    def of(self, mean: Array) -> Array:
        return namespace(mean).log(mean / (1 - mean))

    def inverse(self, predictor: Array) -> Array:
        return 1 / (1 + namespace(predictor).exp(-predictor.clip(-30.0, 30.0)))

    def slope(self, mean: Array) -> Array:
        return mean * (1 - mean)


LINKS: dict[str, Link] = {each.name: each for each in (Log(), Logit())}
