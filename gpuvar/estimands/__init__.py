"""What a forest estimates: what its trees split on, what a leaf stores, and how leaves average."""

from gpuvar.estimands.base import ESTIMANDS, Estimand, RatioEstimand, Sample
from gpuvar.estimands.effects import Effect
from gpuvar.estimands.means import BalancedShares, Mean, WeightedMean
from gpuvar.estimands.survival import Survival

__all__ = [
    "ESTIMANDS",
    "BalancedShares",
    "Effect",
    "Estimand",
    "Mean",
    "RatioEstimand",
    "Sample",
    "Survival",
    "WeightedMean",
]
