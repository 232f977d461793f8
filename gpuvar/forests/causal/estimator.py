"""The causal forest."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.data.collections import computed_together
from gpuvar.data.descriptions import percent
from gpuvar.data.named import only_features, split_off_named
from gpuvar.ensemble.grow import Compute, EnsembleState
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.execution.once import Once
from gpuvar.forests.base.debias import DebiasOption
from gpuvar.forests.base.estimator import Fit, Targets
from gpuvar.forests.base.forest import BaseForest
from gpuvar.forests.base.notes import noting_warnings
from gpuvar.forests.causal import stored
from gpuvar.forests.causal.centring import FirstStage, first_stage
from gpuvar.forests.causal.effects import Centred, Effect, share_of_loss_removed
from gpuvar.forests.causal.model import Effects, Terms
from gpuvar.forests.causal.outcome import event_size, largest_effect, read_outcome
from gpuvar.forests.causal.questions import EffectQuestions
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.forests.causal.trees import TreeMethods
from gpuvar.intervals import Intervals
from gpuvar.storage.records import Reader, Writer
from gpuvar.trees.training import TrainingSet


class MatchedCausalForest(EffectQuestions, TreeMethods, DebiasOption):
    """How the effect of a treatment varies with the features, with confidence intervals.

    The features must include everything that sways both the treatment and the outcome, and nothing
    that the treatment causes. An effect is that of splines, plus a forest's correction. The
    intervals cover its expected estimate over training sets or, with `debias=True`, aim at the true
    effect.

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
        The values of the treatment, with the control first. None for a dose.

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
    _estimate_name = "estimate of a row's effect"
    _leak_advice = (
        "The outcome can be read off {} among the features, which leaves the treatment nothing to "
        "explain. Keep only what is known before it is given."
    )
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

    @noting_warnings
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
            numbers are a dose, whose effect is that of one more unit, unless `control` is given.
            It may name a column of X, as may `propensity`.
        propensity : float, array of shape (rows,), dict or data frame, optional
            Where a design fixed it, each row's chance of being treated, or its expected dose. For
            several arms, give each arm's chance under its label. By default it is estimated.
        control : label, optional
            The arm that the others are compared with. By default the first of ordered categories,
            the lowest number, or a word such as "control", "placebo" or "no".

        Returns
        -------
        self
            The fitted estimator.
        """
        fit = self._check_fit(
            X, y, sample_weight, clusters, client, treatment=treatment, propensity=propensity
        )
        given = Treatment.of(fit.extras[0], control, _sampled(fit.training))
        compute = self._compute(fit, client, self.store_trees)._replace(binned=Once())
        stage = first_stage(fit, given, fit.extras[1], compute)
        attributes = fit.attributes | _described(stage.rows)
        described = stage.rows.described(propensity=fit.extras[1])
        attributes["_notes"]["columns"][1:1] = map(list, described)
        if (n_effects := stage.effects.shape[1]) > 1:
            attributes |= {"n_outputs_": n_effects, "target_names_": None}
        extras = stage, self._terms(fit.training, given)
        fit = fit._replace(training=stage.table, attributes=attributes, extras=extras)
        return self._finish_fit(fit, X, compute)

    def predict(self, X: Any) -> Any:
        """The effect of the treatment on rows like these.

        Parameters
        ----------
        X : array or data frame of shape (points, features)
            Where to estimate it.

        Returns
        -------
        array of shape (points,) or (points, effects)
            The conditional average effect, of each arm but the control.
        """
        return self._mean(X)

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
        effect. Most of that loss is noise, so good scores are small. The rows are centred by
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
        X, named = split_off_named(
            X,
            {"y": y, "sample_weight": sample_weight, "clusters": clusters}
            | {"treatment": treatment, "propensity": propensity},
        )
        X, *others = computed_together(X, *named.values())
        X = only_features(X, self.schema_.names, type(self).__name__)
        effects = to_host(self.predict(X))
        judge = MatchedCausalForest(
            min_samples_leaf=1, engine=self.engine, n_jobs=self.n_jobs, random_state=0
        ).set_params(verbose=self.verbose)
        fit = judge._check_fit(X, *others[:3], None, treatment=others[3], propensity=others[4])
        given, sampled = fit.extras[0], _sampled(fit.training)
        if hasattr(self, "arms_"):
            given = Treatment.like(given, self.arms_, sampled)
        else:
            given = Treatment.of(given, None, sampled)
        compute = judge._compute(fit, None, keep=False)._replace(binned=Once())
        table = first_stage(fit, given, fit.extras[1], compute).table
        return share_of_loss_removed(table, effects)

    @property
    def propensity_(self) -> np.ndarray:
        """Each training row's chance of being treated, or its expected dose, as given or as
        estimated without that row. Several arms have a column each, in the order of `arms_`."""
        self._fitted()
        if not isinstance(self._row_values, Centred):
            raise AttributeError("This model was saved without its propensity_. Fit it again.")
        expected = self._row_values.expected.copy()
        expected[~_sampled(self._fitted().training)] = np.nan
        return expected if self.n_outputs_ > 1 else expected[:, -1]

    def _learn_targets(self, y: Any, weights: np.ndarray | None, n_rows: int) -> Targets:
        outcome = read_outcome(y, n_rows)
        attributes = {"target_names_": outcome.names, "n_outputs_": 1}
        (described,) = outcome.described("outcome")
        if described.text == "number, 0 to 1" and not (outcome.values * (1 - outcome.values)).any():
            share = percent(float(outcome.values.mean()))
            described = described._replace(text=f"yes or no, with yes as 1, in {share} of the rows")
        return Targets(outcome.values, weights, attributes, [described])

    def _terms(self, training: TrainingSet, treatment: Treatment) -> Terms:
        units = training.sampled(training.units.of_rows(training.n_rows))
        members = training.sampled(treatment.columns).T > 0 if treatment.arms else [units >= 0]
        fewest = min(len(np.unique(units[each])) for each in members)
        y = training.sampled(to_host(training.response))
        largest = largest_effect(y, treatment)
        event = largest if np.isfinite(largest) else event_size(y)
        return Terms(
            "function" if self.debias else "confidence", largest, max(fewest - 1, 1), event
        )

    def _grow(self, fit: Fit, compute: Compute) -> Model:
        def grow_on(table: TrainingSet) -> Ensemble:
            return BaseForest._grow(self, fit._replace(training=table), compute).ensemble

        stage: FirstStage = fit.extras[0]._replace(table=fit.training)
        return Effects.fit(stage, fit.extras[1], grow_on, compute.settings)

    def _estimand(self, training: TrainingSet) -> Effect:
        return Effect()

    def _output_names(self) -> tuple[Any, ...] | None:
        return self.arms_[1:] if self.n_outputs_ > 1 and self.arms_ else None

    def _intervals(self, *arguments: Any, **named: Any) -> Intervals:
        found = super()._intervals(*arguments, **named)
        is_change = arguments[2] == "change"
        return replace(found, comparison=self._comparison + ": difference" * is_change)

    def _write_state(self, writer: Writer, model: Model) -> dict[str, Any]:
        if not isinstance(rows := self._row_values, Centred):
            return stored.write_ratios(writer, rows) | super()._write_state(writer, model)
        assert isinstance(model, Effects)
        return stored.write_effects(writer, model, rows)

    def _read_state(self, reader: Reader, record: dict[str, Any], state: EnsembleState) -> Model:
        if "treatment" not in record:
            self._row_values = stored.read_ratios(reader, state.training.n_rows)
            return super()._read_state(reader, record, state)
        model, rows = stored.read_effects(reader, record, state)
        self.__dict__.update(_described(rows))
        return model


def _sampled(training: TrainingSet) -> np.ndarray:
    return training.units.of_rows(training.n_rows) >= 0


def _described(rows: Centred) -> dict[str, Any]:
    treatment = rows.treatment
    return {"_row_values": rows, "arms_": treatment.arms, "_compared": treatment.comparison}
