"""Conditional quantiles of y, with confidence intervals."""

from gpuvar.forests.means.quantiles.results import Quantiles

__all__ = ["Quantiles"]  # Pickled results look for it here.
