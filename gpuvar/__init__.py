"""Confidence intervals for random-forest predictions, by matched subsampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuvar._version import __version__
from gpuvar.forests import registry as _registry

if TYPE_CHECKING:
    from gpuvar.forests.loading import load
    from gpuvar.forests.registry import (
        MatchedBaggingRegressor,
        MatchedCausalForest,
        MatchedForestClassifier,
        MatchedForestRegressor,
        MatchedSurvivalForest,
        plot_quantiles,
        plot_survival,
        plot_targeting,
    )
    from gpuvar.intervals import Intervals
    from gpuvar.plotting.convergence import plot_convergence
    from gpuvar.plotting.intervals import plot_band, plot_importance, plot_intervals
    from gpuvar.sampling.matched import matched_samples
    from gpuvar.u_statistics import u_statistic
    from gpuvar.variance.baselines import baseline_variance
    from gpuvar.variance.matched import matched_variance

__all__ = [
    "Intervals",
    "MatchedBaggingRegressor",
    "MatchedCausalForest",
    "MatchedForestClassifier",
    "MatchedForestRegressor",
    "MatchedSurvivalForest",
    "__version__",
    "baseline_variance",
    "load",
    "matched_samples",
    "matched_variance",
    "plot_band",
    "plot_convergence",
    "plot_importance",
    "plot_intervals",
    "plot_quantiles",
    "plot_survival",
    "plot_targeting",
    "u_statistic",
]

# Names load on first use, so that `gpuvar --help` does not wait for Numba and scikit-learn.
_HOMES = {
    "Intervals": "intervals",
    "baseline_variance": "variance.baselines",
    "load": "forests.loading",
    "matched_samples": "sampling.matched",
    "matched_variance": "variance.matched",
    "plot_band": "plotting.intervals",
    "plot_convergence": "plotting.convergence",
    "plot_importance": "plotting.intervals",
    "plot_intervals": "plotting.intervals",
    "u_statistic": "u_statistics",
}


def __getattr__(name: str) -> Any:
    if name in _registry.HOMES:
        return _registry.public(name)
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuvar' has no attribute {name!r}")
    return getattr(import_module(f"gpuvar.{_HOMES[name]}"), name)


def _blank(name: str) -> Any:
    """An estimator for a pickle to fill. Those of version 2 name this, so it must stay."""
    return object.__new__(__getattr__(name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
