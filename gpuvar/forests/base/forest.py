"""What every kind of forest has: tree parameters, leaves and a model file."""

from os import PathLike
from typing import Any, ClassVar

from scipy.sparse import csr_array, vstack

from gpuvar.arrays import Array, move
from gpuvar.data.tables import library_of
from gpuvar.ensemble.model import Ensemble
from gpuvar.estimands.base import register
from gpuvar.forests.base import persistence
from gpuvar.forests.base.estimator import MatchedEstimator, in_one_pool
from gpuvar.forests.base.parameters import parameter_defaults
from gpuvar.inference.row_weights import leaf_numbers, row_weights
from gpuvar.variance.matched import join

FORESTS: dict[str, type["BaseForest"]] = {}
"""By the `_task` that model files name."""


class BaseForest(MatchedEstimator):
    """It fits, saves, and tells which rows share leaves. It has no way of its own to predict."""

    _task: ClassVar[str]
    engine: str

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if "_task" in vars(cls):
            register(FORESTS, cls._task, cls)

    def __init__(
        self,
        n_estimators: int | str = 2000,
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        max_features: float | str | None = 0.5,
        min_samples_split: float = 6,
        min_samples_leaf: float = 1,
        max_depth: int | None = None,
        max_bins: int = 256,
        engine: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
        honest: bool = False,
        store_trees: bool = True,
        tune: bool = False,
        max_categories: int | None = None,
    ) -> None:
        self._take_parameters(locals())

    @in_one_pool
    def apply(self, X: Any) -> Array:
        """The leaf that each point falls in, in each tree.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            The points.

        Returns
        -------
        int array of shape (points, trees)
            The leaf's number among the nodes of its tree. A group's trees are adjacent.
        """
        ensemble, settings = self._fitted().ensemble, self._settings()
        found = [leaf_numbers(ensemble, each, settings) for each in self._batches(X)]
        return move(join(found), library_of(X))

    @in_one_pool
    def row_weights(self, X: Any) -> csr_array:
        """How much each training row counts in the estimate at each point.

        A regressor's prediction is `row_weights(X) @ y`. The weights include `sample_weight` and
        `class_weight`, and in an honest tree only the rows that fill the leaves have any. With
        `debias=True` no weights give the prediction, so this is an error.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            The points.

        Returns
        -------
        scipy.sparse.csr_array of shape (points, training rows)
            Each point's weights sum to one. It is on the host, whatever X is.
        """
        return self._row_weights(self._fitted().trees_alone("row_weights"), X)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model atomically, as plain arrays and JSON. `gpuvar.load` reads it.

        The file holds the training table, which smoothing and out-of-bag intervals need.

        Parameters
        ----------
        path : str or path
            The file to write or replace.

        Returns
        -------
        None
        """
        persistence.save(self, parameter_defaults(FORESTS[self._task]), path)

    def _row_weights(self, ensemble: Ensemble, X: Any) -> csr_array:
        found = [row_weights(ensemble, each, self._settings()) for each in self._batches(X)]
        return vstack(found, format="csr") if found[1:] else found[0]
