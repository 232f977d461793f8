"""The canonical link functions, whose slope is also the variance function."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from gpuvar.arrays import Array, namespace

FURTHEST = 3.0
"""Times the half-width on the link's scale."""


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

    @abstractmethod
    def shifted(self, mean: Array, step: Array) -> Array:
        """By what is a `step` to first order, on the scale that makes the variance constant."""

    @abstractmethod
    def bend(self, mean: Array) -> Array:
        """The derivative of `slope`."""

    def limit(self, mean: Array, step: Array, sign: int) -> Array:
        """On the link's own scale a limit would stay too far from the end of the range, as few
        events tell little of how much rarer they may be. That scale only keeps it off the end."""
        xp, slope = namespace(mean), self.slope(mean)
        furthest = self.inverse(self.of(mean) + sign * FURTHEST * step / slope)
        inner, outer = (xp.minimum, xp.maximum)[::sign]
        # With next to no events expected, the score interval still reaches this far.
        least = mean + sign * step * (step / slope) * (sign * self.bend(mean) > 0)
        return outer(inner(outer(self.shifted(mean, sign * step), least), furthest), mean)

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

    def bend(self, mean: Array) -> Array:
        return namespace(mean).ones_like(mean)

    def shifted(self, mean: Array, step: Array) -> Array:
        return mean * (1 + step / (2 * mean)).clip(0.0, None) ** 2


class Logit(Link):
    name, least_dispersion = "logit", 1.0

    def of(self, mean: Array) -> Array:
        return namespace(mean).log(mean / (1 - mean))

    def inverse(self, predictor: Array) -> Array:
        return 1 / (1 + namespace(predictor).exp(-predictor.clip(-30.0, 30.0)))

    def slope(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def bend(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def shifted(self, mean: Array, step: Array) -> Array:
        xp = namespace(mean)
        angle = xp.arcsin(xp.sqrt(mean)) + step / (2 * xp.sqrt(self.slope(mean)))
        return xp.sin(angle.clip(0.0, math.pi / 2)) ** 2


LINKS: dict[str, Link] = {each.name: each for each in (Log(), Logit())}
