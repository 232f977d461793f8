"""The kinds of forest. Nothing else imports their folders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuvar.forests import causal, means, survival

if TYPE_CHECKING:
    from gpuvar.forests.causal.estimator import MatchedCausalForest  # noqa: F401
    from gpuvar.forests.causal.plot import plot_targeting  # noqa: F401
    from gpuvar.forests.means.bagging import MatchedBaggingRegressor  # noqa: F401
    from gpuvar.forests.means.classifier import MatchedForestClassifier  # noqa: F401
    from gpuvar.forests.means.plot import plot_quantiles  # noqa: F401
    from gpuvar.forests.means.regressor import MatchedForestRegressor  # noqa: F401
    from gpuvar.forests.survival.estimator import MatchedSurvivalForest  # noqa: F401
    from gpuvar.forests.survival.plot import plot_survival  # noqa: F401

KINDS = (means.KIND, survival.KIND, causal.KIND)
HOMES = {name: f"{kind.package}.{home}" for kind in KINDS for name, home in kind.public.items()}


def public(name: str) -> Any:
    return getattr(import_module(HOMES[name]), name)
