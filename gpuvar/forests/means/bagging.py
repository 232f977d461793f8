"""Matched subsampling around any regressor."""

from typing import Any

from sklearn.base import clone, is_classifier
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import get_tags

from gpuvar.data import row_labels
from gpuvar.data.collections import computed_together
from gpuvar.data.raw import learn_raw_schema
from gpuvar.engines.bagging import BaggingEngine, weight_parameter
from gpuvar.engines.protocol import Engine
from gpuvar.ensemble.grow import Beside
from gpuvar.ensemble.model import Ensemble
from gpuvar.ensemble.pilot import refusal
from gpuvar.ensemble.plan import Plan
from gpuvar.estimands import Estimand, Mean
from gpuvar.forests.base.fitting import Fit
from gpuvar.forests.base.learner import Learner, Table
from gpuvar.forests.means.methods import RegressionMethods
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.warn import warn


class _Bagged(Learner):
    @property
    def kernel(self) -> Any:
        given = self.estimator.estimator
        return DecisionTreeRegressor() if given is None else given

    def read(self, X: Any, others: list[Any], client: Any) -> Table:
        X, *others = computed_together(X, *others)
        return Table(*learn_raw_schema(X), row_labels(X), others)

    def rules(self, n_columns: int, k: int, units: Units) -> TreeRules:
        """The kernel has its own rules. These only bound the size of a member, as a full tree."""
        return TreeRules.loosest(n_columns)

    def engine(self, training: TrainingSet, schema: Any, plan: Plan, client: Any) -> Engine:
        kernel = self.kernel
        usable = all(hasattr(kernel, name) for name in ("fit", "predict", "get_params"))
        if not usable or isinstance(kernel, type) or _is_classifier(kernel):
            raise ValueError(
                f"estimator must be a regressor, such as Ridge(); got estimator={kernel!r}."
            )
        if training.weights is not None and weight_parameter(kernel) is None:
            raise ValueError(f"estimator={kernel!r} does not take sample_weight.")
        parts = [kernel, *kernel.get_params().values()]
        on_gpu = any(type(part).__module__.startswith("cuml") for part in parts)
        return BaggingEngine(clone(kernel), schema.as_table, on_gpu)

    def grow(self, fit: Fit, beside: Beside | None) -> Ensemble:
        ensemble = super().grow(fit, beside)
        runner, half = ensemble.runner, fit.plan.companion
        assert runner is not None
        if half and half.k < fit.plan.forest.k and (error := refusal(runner, fit.plan, half.k)):
            warn(
                f"This model cannot give confidence intervals. With max_samples above half they "
                f"come from members of {half.k:,} rows or clusters, where the estimator fails "
                f"({error}). Use large_subsample='bootstrap', which needs no smaller members."
            )
        return ensemble

    def described(self, ensemble: Ensemble, subsample: str) -> tuple[str, str]:
        name = type(self.kernel).__name__
        return "Members", f"{ensemble.plan.forest.n_trees:,} of {name}, each on {subsample}"


class MatchedBaggingRegressor(RegressionMethods):
    """The average of any regressor over matched subsamples, with confidence intervals.

    It has the prediction and inference methods of `MatchedForestRegressor`. A data frame reaches
    the estimator as a pandas frame of the original values, so a pipeline does its own encoding,
    on each subsample alone. Use pickle to store it.

    Parameters
    ----------
    estimator : scikit-learn or cuML regressor or pipeline, optional
        Cloned for each subsample, with a seed of its own. By default a decision tree.
    n_estimators, max_samples, group_size, large_subsample, random_state, verbose
        As in `MatchedForestRegressor`.
    n_jobs : int, default=-1
        Processes that fit at once. A cuML estimator, and each Dask task, fits in one process.

    Attributes
    ----------
    n_estimators_, n_groups_, group_size_, subsample_size_ : int
        The sizes that were used. The other attributes are those of `MatchedForestRegressor`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import LinearRegression
    >>> X, y = load_diabetes(return_X_y=True)
    >>> bag = MatchedBaggingRegressor(LinearRegression(), 200, n_jobs=1, random_state=0).fit(X, y)
    >>> bag.predict_interval(X[:2]).to_frame().shape
    (2, 4)
    """

    __module__ = "gpuvar"
    _learner_type = _Bagged

    def __init__(
        self,
        estimator: Any = None,
        n_estimators: int | str = 2000,
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
    ) -> None:
        self._take_parameters(locals())

    def _estimand(self, training: TrainingSet) -> Estimand:
        return Mean()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if hasattr(given := _Bagged(self).kernel, "__sklearn_tags__"):
            kernel = get_tags(given)
            tags.input_tags.allow_nan = kernel.input_tags.allow_nan
            tags.target_tags.multi_output = kernel.target_tags.multi_output
        return tags


def _is_classifier(kernel: Any) -> bool:
    return hasattr(kernel, "__sklearn_tags__") and is_classifier(kernel)
