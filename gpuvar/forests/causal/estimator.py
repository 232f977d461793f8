"""The causal forest."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from gpuvar.arrays import to_host
from gpuvar.data.collections import computed_together
from gpuvar.data.named import only_features, split_off_named
from gpuvar.forests.base.estimator import in_one_pool
from gpuvar.forests.base.fitting import check_fit
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.causal.effects import Effect, share_of_loss_removed
from gpuvar.forests.causal.family import TreatmentEffects
from gpuvar.forests.causal.nuisance import cross_fitted
from gpuvar.forests.causal.questions import EffectQuestions
from gpuvar.trees.training import TrainingSet


class MatchedCausalForest(EffectQuestions, BaseForest):
    """The conditional average treatment effect (CATE), with confidence intervals.

    It assumes unconfoundedness: the features include everything that sways both the treatment and
    the outcome, and nothing that the treatment causes. It is an R-learner with cross-fitted
    nuisance models, and its effect is that of a generalised additive model (GAM), plus a forest's
    correction. The intervals cover its expected estimate over training sets or, with
    `debias=True`, aim at the true effect.

    Parameters
    ----------
    n_estimators : int or "auto", default="auto"
        As in `MatchedForestRegressor`.
    max_samples, group_size, large_subsample, min_samples_split, max_depth, max_bins
        As in `MatchedForestRegressor`.
    engine, n_jobs, random_state, verbose, store_trees, max_categories
        As in `MatchedForestRegressor`.
    max_features : float, int, "sqrt", "log2" or None, default=None
        Features tried at each split. Effects are faint, so by default all are.
    min_samples_leaf : int or float, default=12
        The fewest rows in a leaf, of those that pick the splits.
    honest : bool, default=True
        Half of each subsample picks the splits, and the other half fills the leaves.
    tune : bool, default=False
        As there, for the forest of effects. It minimises the R-loss of Nie and Wager.
    debias : bool, default=False
        Widen the intervals to allow for bias too. The estimates are the same.

    Attributes
    ----------
    arms_ : tuple or None
        The values of the treatment, with the control first. None if it is continuous.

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
    _family_type = TreatmentEffects
    # What scikit-learn's searches pass on, once their metadata routing is enabled.
    __metadata_request__fit: ClassVar = dict.fromkeys(["treatment", "propensity", "control"], True)
    __metadata_request__score: ClassVar = dict.fromkeys(["treatment", "propensity"], True)
    arms_: tuple[Any, ...] | None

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
        control: Any = None,
    ) -> Self:
        """Predict the outcome and the treatment from X, and grow the forest on what is left.

        Parameters
        ----------
        X, sample_weight, clusters, client
            As in `MatchedForestRegressor.fit`.
        y : array of shape (rows,)
            The outcome: numbers, or yes and no.
        treatment : array of shape (rows,)
            Words, categories or two numbers are arms, each compared with `control`. More than two
            numbers are a continuous treatment, whose effect is that of one more unit, unless
            `control` is given. It may name a column of X, as may `propensity`.
        propensity : float, array of shape (rows,), dict or data frame, optional
            Where a design fixed it, each row's chance of being treated, or its expected amount. For
            several arms, give each arm's chance under its label. By default it is estimated.
        control : label, optional
            The arm that the others are compared with. By default the first of ordered categories,
            the lowest number, or a word such as "control", "placebo" or "no".

        Returns
        -------
        self
            The fitted estimator.
        """
        by_row = {"y": y, "sample_weight": sample_weight, "clusters": clusters}
        by_row |= {"treatment": treatment, "propensity": propensity}
        return self._fit(X, by_row, client, control=control)

    @in_one_pool
    def predict(self, X: Any) -> Any:
        """The effect of the treatment on rows like these.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to estimate it.

        Returns
        -------
        array of shape (points,) or (points, effects)
            The CATE of each arm but the control.
        """
        return self._mean(X)

    @in_one_pool
    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        propensity: Any = None,
        sample_weight: Any = None,
        clusters: Any = None,
    ) -> float:
        """How well the effects fit rows that the forest has not seen. Higher is better.

        It is the share of Nie and Wager's R-loss that they remove, against the best constant
        effect. Most of that loss is noise, so good scores are small. The rows get nuisance
        models of their own, so the scores of different forests can be compared.

        Parameters
        ----------
        X, y, treatment, propensity, sample_weight, clusters
            As in `fit`.

        Returns
        -------
        float
            Zero or less if a constant would do as well.
        """
        self._fitted()
        if treatment is None:
            raise ValueError(
                "score needs the treatment. In a search, call sklearn.set_config("
                "enable_metadata_routing=True), and then search.fit(X, y, treatment=w)."
            )
        by_row = {"y": y, "sample_weight": sample_weight, "clusters": clusters}
        X, by_row = split_off_named(X, by_row | {"treatment": treatment, "propensity": propensity})
        X, *values = computed_together(X, *by_row.values())
        by_row = dict(zip(by_row, values, strict=True))
        X = only_features(X, self.schema_.names, type(self).__name__)
        effects = to_host(self.predict(X))
        # Only its nuisance models are fitted. These rules draw no warning on a small table.
        judge = MatchedCausalForest(
            min_samples_split=2, min_samples_leaf=1, honest=False, random_state=0
        )
        judge.set_params(engine=self.engine, n_jobs=self.n_jobs, verbose=self.verbose)
        fit = check_fit(judge, X, by_row, None, keep=False).with_shared_table()
        sampled = fit.training.units.of_rows(fit.training.n_rows) >= 0
        given = self._row_values.treatment_of(by_row["treatment"], sampled)
        return share_of_loss_removed(cross_fitted(fit, given).table, effects)

    @in_one_pool
    def row_weights(self, X: Any) -> csr_array:
        """How much each training row counts in the forest's correction to the GAM's effect.

        They show which rows are alike in their effects. No weights give the effect itself.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            The points.

        Returns
        -------
        scipy.sparse.csr_array of shape (points, training rows)
            Each point's weights sum to one. It is on the host, whatever X is.
        """
        return self._row_weights(self._fitted().ensemble, X)

    @property
    def propensity_(self) -> np.ndarray:
        """Each training row's chance of being treated, or its expected amount, as given or as
        estimated without that row. Several arms have a column each, in the order of `arms_`."""
        self._fitted()
        return self._row_values.propensities()

    def _estimand(self, training: TrainingSet) -> Effect:
        return Effect()
