"""The causal forest."""

from typing import Any, Self

import numpy as np
import pandas as pd

from gpuvar.arrays import namespace, to_host
from gpuvar.data.collections import computed_together
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.execution.once import Once
from gpuvar.forests.base.debias import DebiasOption
from gpuvar.forests.base.inference import InferenceMethods
from gpuvar.forests.base.parameters import check_level
from gpuvar.forests.causal.centring import centred
from gpuvar.forests.causal.effects import Effect, RowValues, average_effects
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.inference.grouping import Grouping
from gpuvar.intervals import Intervals
from gpuvar.storage.records import Reader, Writer, require
from gpuvar.trees.training import TrainingSet

STORED_ROW_VALUES = ("sample_weight", "leverage")
"""Their names in the format."""


class MatchedCausalForest(InferenceMethods, DebiasOption):
    """How the effect of a treatment varies with the features, with confidence intervals.

    The features must include everything that sways both the treatment and the outcome, and nothing
    that the treatment causes. The intervals cover the forest's expected estimate over training
    sets or, with `debias=True`, aim at the true effect.

    Parameters
    ----------
    n_estimators : int or "auto", default="auto"
        As in `MatchedForestRegressor`.
    max_samples, group_size, large_subsample, min_samples_split, max_depth, max_bins
        As there.
    engine, n_jobs, random_state, verbose, store_trees, max_categories
        As there.
    max_features : float, int, "sqrt", "log2" or None, default=None
        Features tried at each split. Effects are faint, so by default all are.
    min_samples_leaf : int or float, default=12
        The fewest rows in a leaf, of those that pick the splits.
    honest : bool, default=True
        Half of each subsample picks the splits, and the other half fills the leaves.
    tune : bool, default=False
        As there, for the forest of effects. It minimises the R-loss of Nie and Wager.
    debias : bool, default=False
        Fit splines before the forests for the outcome, the treatment and the effect.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, treated = rng.random((1000, 3)), rng.random(1000) < 0.5
    >>> y = X[:, 0] + treated * 2 * X[:, 1] + rng.normal(size=1000)
    >>> forest = MatchedCausalForest(random_state=0).fit(X, y, treatment=treated)
    >>> forest.average_effect().estimate.round()
    array([1.])
    """

    __module__ = "gpuvar"
    _task = "causal"
    _stored = ("_model", "_row_values")
    _instead_of_prediction_intervals = (
        "No row's own effect is ever observed, so only the average effect for rows like it has an "
        "interval."
    )
    _row_values: RowValues

    def __init__(
        self,
        n_estimators: int | str = "auto",
        *,
        max_samples: float = 0.5,
        group_size: int | None = None,
        large_subsample: str = "scaled",
        max_features: float | str | None = None,
        min_samples_split: float = 6,
        min_samples_leaf: float = 12,
        max_depth: int | None = None,
        max_bins: int = 256,
        engine: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: bool | str = "auto",
        honest: bool = True,
        store_trees: bool = True,
        debias: bool = False,
        tune: bool = False,
        max_categories: int | None = None,
    ) -> None:
        self._take_parameters(locals())

    def fit(  # type: ignore[override]
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        propensity: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
        client: Any = None,
    ) -> Self:
        """Predict the outcome and the treatment from X, and grow the forest on what is left.

        Parameters
        ----------
        X, sample_weight, clusters, client
            As in `MatchedForestRegressor.fit`.
        y : array of shape (rows,)
            The outcome.
        treatment : array of shape (rows,)
            With two values, the effect is that of the higher over the lower. With more, it is that
            of one more unit.
        propensity : float or array of shape (rows,), optional
            Each row's chance of being treated, or its expected dose, where a design fixed it. By
            default it is estimated.

        Returns
        -------
        self
            The fitted estimator.
        """
        fit = self._check_fit(X, y, sample_weight, clusters, client, treatment, propensity)
        if (n_outputs := fit.attributes["n_outputs_"]) != 1:
            raise ValueError(f"y must be one outcome; got {n_outputs} columns.")
        sampled = fit.training.units.of_rows(fit.training.n_rows) >= 0
        given = Treatment.of(fit.extras[0], fit.extras[1], sampled)
        compute = self._compute(fit, client, self.store_trees)._replace(binned=Once())
        training, rows = centred(fit, given, self.debias, compute)
        attributes = {**fit.attributes, "_row_values": rows}
        return self._finish_fit(fit._replace(training=training, attributes=attributes), X, compute)

    def predict(self, X: Any) -> Any:
        """The effect of the treatment on rows like these.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to estimate it.

        Returns
        -------
        array of shape (points,)
            The conditional average effect.
        """
        return self._mean(X)

    def average_effect(self, by: Any = None, level: float = 0.95) -> Intervals:
        """The true average effect in the population of the training rows, or in each group of it.

        It is doubly robust: errors in the models of the outcome and of the treatment matter only
        through their product.

        Parameters
        ----------
        by : str, list of str, or array of shape (training rows,), optional
            Features to group by, or a label for each training row.
        level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        Intervals
            Its arrays have shape (groups,), and its index is the labels.
        """
        check_level(level)
        model, rows, (by,) = self._fitted(), self._row_values, computed_together(by)
        training = model.training
        grouping = Grouping.of(self._named_features(by), training.n_rows, by, rows.sample_weight)
        effects = predict_out_of_bag(model, self._settings())
        effects.require_two_trees()
        estimate = average_effects(training, rows, to_host(effects.mean), grouping.of_rows)
        xp = namespace(training.features)
        return self._intervals(
            estimate.limits(level), level, "level", xp, grouping.labels, "function"
        )

    def _named_features(self, by: Any) -> pd.DataFrame:
        """The training columns that `by` names, if it does."""
        wanted = [by] if isinstance(by, str) else by if isinstance(by, list) else []
        names = self.schema_.names or ()
        columns = {name: names.index(name) for name in wanted if name in names}
        batches = self._fitted().training.feature_batches() if columns else ()
        codes = [to_host(rows[:, list(columns.values())]) for _, rows in batches]
        return pd.DataFrame(
            {
                name: self.schema_.decode_values(column, np.concatenate(codes)[:, at])
                for at, (name, column) in enumerate(columns.items())
            }
        )

    def _estimand(self, training: TrainingSet) -> Effect:
        return Effect()

    def _write_state(self, writer: Writer, model: Model) -> dict[str, Any]:
        for name, values in zip(STORED_ROW_VALUES, self._row_values, strict=True):
            writer.array(f"rows/{name}", values, np.float64)
        return super()._write_state(writer, model) | {"row_values": list(STORED_ROW_VALUES)}

    def _read_state(self, reader: Reader, record: dict[str, Any], state: EnsembleState) -> Model:
        names, shape = [f"rows/{name}" for name in STORED_ROW_VALUES], (state.training.n_rows,)
        self._row_values = RowValues(*(reader.array(name, np.float64, shape) for name in names))
        for name, values in zip(names, self._row_values, strict=True):
            require((np.isfinite(values) & (values >= 0)).all(), f"{name} is out of range")
        return super()._read_state(reader, record, state)
