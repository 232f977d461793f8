"""What a forest estimates: what its trees split on, what a leaf stores, and how leaves average."""

from gpuvar.estimands.base import ESTIMANDS, Estimand, RatioEstimand, Sample
from gpuvar.estimands.means import Mean, WeightedMean, mean_of

__all__ = ["ESTIMANDS", "Estimand", "Mean", "RatioEstimand", "Sample", "WeightedMean", "mean_of"]
