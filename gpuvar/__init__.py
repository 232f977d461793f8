"""Confidence intervals for random-forest predictions, by matched subsampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuvar._version import __version__

if TYPE_CHECKING:
    from gpuvar.estimators.bagging import MatchedBaggingRegressor
    from gpuvar.estimators.causal import MatchedCausalForest
    from gpuvar.estimators.classifier import MatchedForestClassifier
    from gpuvar.estimators.loading import load
    from gpuvar.estimators.regressor import MatchedForestRegressor
    from gpuvar.estimators.survival import MatchedSurvivalForest
    from gpuvar.intervals import Intervals
    from gpuvar.plotting.convergence import plot_convergence
    from gpuvar.plotting.intervals import plot_band, plot_importance, plot_intervals
    from gpuvar.plotting.survival import plot_survival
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
    "plot_survival",
    "u_statistic",
]

# Names load on first use, so that `gpuvar --help` does not wait for Numba and scikit-learn.
_HOMES = {
    "Intervals": "intervals",
    "MatchedBaggingRegressor": "estimators.bagging",
    "MatchedCausalForest": "estimators.causal",
    "MatchedForestClassifier": "estimators.classifier",
    "MatchedForestRegressor": "estimators.regressor",
    "MatchedSurvivalForest": "estimators.survival",
    "baseline_variance": "variance.baselines",
    "load": "estimators.loading",
    "matched_samples": "sampling.matched",
    "matched_variance": "variance.matched",
    "plot_band": "plotting.intervals",
    "plot_convergence": "plotting.convergence",
    "plot_importance": "plotting.intervals",
    "plot_intervals": "plotting.intervals",
    "plot_survival": "plotting.survival",
    "u_statistic": "u_statistics",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuvar' has no attribute {name!r}")
    return getattr(import_module(f"gpuvar.{_HOMES[name]}"), name)


def _blank(name: str) -> Any:
    """An estimator for a pickle to fill. Pickles name this function, so it must stay."""
    return object.__new__(__getattr__(name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
