"""What every estimator is: a thin shell over a `Model`, which its family and its learner fit."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpuvar.arrays import Array
from gpuvar.data.collections import computed_together
from gpuvar.engines.pools import device_memory
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.plan import AUTO
from gpuvar.ensemble.sizing import shortfall
from gpuvar.estimands import Estimand, mean_of
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.base import persistence
from gpuvar.forests.base.family import Attributes, Family
from gpuvar.forests.base.fitting import check_fit
from gpuvar.forests.base.learner import Learner, Trees
from gpuvar.forests.base.notes import Notes
from gpuvar.forests.base.parameters import resolve_settings
from gpuvar.forests.base.summary import summary_of
from gpuvar.inference.drift import leans_on
from gpuvar.inference.extent import extent_of
from gpuvar.inference.new_rows import NewRows
from gpuvar.reports import Summary
from gpuvar.sampling.sizes import check_integer
from gpuvar.trees.training import TrainingSet
from gpuvar.warn import recorded, warn

ON_FIRST_USE = ("feature_importances_", "oob_score_")
Method = TypeVar("Method", bound=Callable[..., Any])


def in_one_pool(method: Method) -> Method:
    """On a GPU, all the steps of a call share their memory. Under RMM each free would wait."""

    @wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        model = getattr(self, "_model", None)
        with device_memory(np if model is None else model.ensemble.forest.xp):
            return method(self, *arguments, **options)

    return cast(Method, call)


class MatchedEstimator(BaseEstimator):
    """A public estimator sets `__module__` to "gpuvar". Its pickles then name nothing else of ours,
    so all the rest is free to move."""

    _family_type: ClassVar[type[Family]] = Family
    _learner_type: ClassVar[type[Learner]] = Trees

    n_estimators: int | str
    n_jobs: int | None
    random_state: Any
    verbose: bool | str
    store_trees = True

    schema_: Any
    n_outputs_: int
    _model: Model | None
    _training_index: Any
    _notes: Notes | None = None
    """None in a model that was stored without them."""

    def _estimand(self, training: TrainingSet) -> Estimand:
        return mean_of(training)

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None, client: Any = None
    ) -> Self:
        """Grow the ensemble on matched groups of subsamples.

        Parameters
        ----------
        X : array or data frame of shape (rows, features)
            NumPy, pandas, Polars, CuPy, cuDF or Dask. Text, dates and missing values can stay.
            `y`, `sample_weight` and `clusters` may each name a column, which is then no feature.
        y : array of shape (rows,) or, for regression, (rows, outputs)
            The response.
        sample_weight : array of shape (rows,), optional
            How much each row counts, such as survey weights. A row is still one observation,
            whatever its weight. Rows of weight zero are left out.
        clusters : array of shape (rows,), optional
            Labels of dependent rows. Whole clusters are sampled, and `max_samples` counts them.
        client : distributed.Client, optional
            Shard the groups over this cluster. The trees stay on its workers, and so does a Dask
            table that a forest is fitted on.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, {"y": y, "sample_weight": sample_weight, "clusters": clusters}, client)

    @in_one_pool
    def summary(self) -> Summary:
        """How each column was read, the rows and trees, the out-of-bag score, what was tuned, what
        the intervals cover, and any warnings from the fit.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        return summary_of(self)

    @in_one_pool
    def group_indices(self, b: int) -> Any:
        """The training rows that each tree of a group was given.

        In an honest forest the first k // 2 rows or clusters of a subsample picked the splits,
        and the others filled the leaves.

        Parameters
        ----------
        b : int
            The group, from 0 to `n_groups_` - 1.

        Returns
        -------
        int array of shape (group_size_, subsample_size_)
            Row positions. With clusters, a list with an array for each tree.
        """
        ensemble = self._fitted().ensemble
        b = check_integer("b", b, 0, self.n_groups_ - 1)
        units = ensemble.training.units
        rows, offsets, _ = ensemble.plan.forest.subsamples(range(b, b + 1), units)
        members = np.split(rows, offsets[1:-1])
        return np.stack(members) if units.starts is None else members

    def _take_parameters(self, arguments: dict[str, Any]) -> None:
        """A constructor's `locals()`. scikit-learn needs each signature to spell them all out."""
        self.__dict__.update({k: v for k, v in arguments.items() if k not in ("self", "__class__")})

    def _fit(self, X: Any, by_row: dict[str, Any], client: Any, **options: Any) -> Self:
        with recorded() as messages:
            fit = check_fit(self, X, by_row, client, self.store_trees, **options).with_own_table(X)
            model = fit.model()
        fit.attributes["_notes"]["warnings"] += messages
        self._adopt(model, fit.attributes)
        return self

    def _adopt(self, model: Model, attributes: Attributes) -> None:
        """Become fitted, all at once: a fit that fails leaves the previous model whole."""
        for stale in ("feature_names_in_", "tuned_params_", "_left_on_cluster", "_after_one_pass"):
            self.__dict__.pop(stale, None)
        self.__dict__.update(attributes | self._family_type.of(attributes).derived(model))
        if self.schema_.names is not None:
            self.feature_names_in_ = np.array(self.schema_.names, dtype=object)
        design = model.ensemble.plan.forest
        self.n_features_in_ = len(self.schema_.columns)
        self.n_estimators_ = design.n_trees
        self.n_groups_ = design.n_groups
        self.group_size_ = design.group_size
        self.subsample_size_ = design.k
        self.engine_ = model.ensemble.grown_by
        self._model = model

    @property
    def _family(self) -> Any:
        return self._family_type.of(vars(self))

    def _fitted(self) -> Model:
        one_pass = "fit_predict_interval keeps no trees. Call fit before using this %(name)s again."
        if getattr(self, "_left_on_cluster", False):
            raise RuntimeError(
                "This model's trees are on the Dask workers that grew them, so it cannot be sent "
                "in a task. Use model.map_intervals(table) instead."
            )
        check_is_fitted(self, msg=one_pass if hasattr(self, "_model") else None)
        assert self._model is not None
        return self._model

    def _settings(self) -> RunSettings:
        may_shrink = self.n_estimators != AUTO
        return resolve_settings(self.n_jobs, self.verbose)._replace(may_shrink=may_shrink)

    def _warn_if_too_few_trees(self) -> None:
        ensemble = self._fitted().ensemble
        if self._fitted().covers != ensemble.covers or self.n_estimators == AUTO:
            return  # The trees' noise is then a small part of the width.
        if short := shortfall(ensemble.plan, ensemble.calibration(self._settings())):
            warn(
                f"{ensemble.plan.forest.n_trees:,} trees are too few for narrow intervals: these "
                f"are about {max(short.width - 1, 0.01):.0%} wider than they need be. Use "
                f'n_estimators="auto", or about n_estimators={short.enough}.'
            )

    def _encode(self, X: Any) -> Array:
        (points,) = self._batches(*computed_together(X))
        return points

    def _batches(self, X: Any) -> NewRows:
        client = self._fitted().ensemble.forest.client
        return self._watched(NewRows(X, self.schema_, type(self).__name__, client))

    def _watched(self, new: NewRows) -> NewRows:
        model, settings = self._fitted(), self._settings()
        leaning = partial(leans_on, model, settings=settings)
        return new.watched(extent_of(model.ensemble, settings), leaning)

    def __getstate__(self) -> dict[str, Any]:
        return persistence.pickled(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(persistence.unpickled(type(self), state))

    def __dir__(self) -> list[str]:
        # A notebook that shows an estimator reads all that is listed here, as does scikit-learn's
        # own __dir__.
        names = (name for name in object.__dir__(self) if name not in ON_FIRST_USE)
        return [name for name in names if hasattr(self, name)]

    def __sklearn_is_fitted__(self) -> bool:
        return getattr(self, "_model", None) is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        return tags
