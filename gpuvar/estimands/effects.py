"""Conditional treatment effects."""

from dataclasses import dataclass
from typing import ClassVar

from gpuvar.estimands.means import WeightedMean


@dataclass(frozen=True)
class Effect(WeightedMean):
    """The slope of y on the treatment w, both less their predictions from X.

    The response is their ratio, with weight w^2. So the forest's weighted mean is its mean of leaf
    mean(w y) over its mean of leaf mean(w^2), and splits reduce the squares of y - effect * w.
    """

    name: ClassVar[str] = "effect"
    averages_response: ClassVar[bool] = False
