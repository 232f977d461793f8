"""The families whose prediction is a mean of y: numbers, and classes as their indicators."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType, NoneType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from gpuvar.arrays import Array, namespace, to_host
from gpuvar.data import check_labels, check_response
from gpuvar.data.descriptions import Description, proportions_of, range_of
from gpuvar.data.named import in_order_of
from gpuvar.data.tables import at_row, first_row
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.ensemble.model import Model, Points
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.estimands import Estimand
from gpuvar.estimands.means import MEANS
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.debias import debiased
from gpuvar.first_stage.loading import read_model
from gpuvar.forests.base.family import Attributes, Measure, Targets
from gpuvar.forests.base.fitting import Fit
from gpuvar.forests.base.notes import name_of
from gpuvar.forests.base.scored import Scored, out_of_bag_rows
from gpuvar.forests.means.class_weights import (
    BALANCED,
    BALANCED_IN_EACH_TREE,
    BalancedProportions,
    classes_of,
    with_class_weights,
)
from gpuvar.forests.means.exposure import Exposed
from gpuvar.forests.means.prediction.limits import noise_and_means, prediction_limits
from gpuvar.intervals import Intervals
from gpuvar.memory import require_memory
from gpuvar.storage.labels import read_values, write_values
from gpuvar.storage.records import Reader, Writer, field, require
from gpuvar.trees.training import TrainingSet
from gpuvar.tuning.loss import Deviance, Loss
from gpuvar.variance.estimate import Limits
from gpuvar.variance.links import LINKS, Link


def require_mean(estimand: Estimand, what: str, error: type[Exception] = ValueError) -> None:
    """A user's subclass may have changed the estimand, and kept these methods."""
    if type(estimand) not in (*MEANS[0], *MEANS[1], BalancedProportions):
        raise error(
            f"{what} is for a forest that predicts y, and this one estimates {estimand.name!r}. "
            "docs/architecture.md shows how a new kind of forest chooses its methods."
        )


class _Means(Scored):
    @abstractmethod
    def agreement(self, observed: np.ndarray, predicted: np.ndarray, weights: Any) -> float: ...

    def score_out_of_bag(
        self, model: Model, rows: np.ndarray | None, settings: RunSettings
    ) -> float:
        require_mean(model.ensemble.job.estimand, "oob_score_", AttributeError)
        training, unseen = model.training, predict_out_of_bag(model, settings, rows)
        scored, rows = out_of_bag_rows(training, rows, unseen.n_trees)
        weights = None if training.weights is None else training.weights[rows]
        weights = None if weights is None else weights / weights.max()
        return self.agreement(
            to_host(training.response)[rows], to_host(unseen.mean)[scored], weights
        )


@dataclass(frozen=True)
class Numbers(_Means):
    _row_values: Exposed | None = None

    estimate_name = "prediction"
    score_name = "R²"
    instead_of_prediction_intervals = None

    @classmethod
    def read(
        cls, y: Any, weights: np.ndarray | None, n_rows: int, options: Mapping[str, Any]
    ) -> Targets:
        response, _, attributes, described = super().read(y, weights, n_rows, options)
        if options.get("link") == "log":
            _require_positive(response, weights)
        if (exposure := options.get("exposure")) is None:
            return Targets(response, weights, attributes | {"_row_values": None}, described)
        rows = Exposed.checked(response, exposure, weights)
        text = f"{range_of(rows.exposure)}; predictions are rates, for an exposure of 1"
        return Targets(
            rows.rates(response),
            rows.exposure if weights is None else weights / weights.max() * rows.exposure,
            attributes | {"_row_values": rows},
            [*described, Description(name_of(exposure), "exposure", text)],
        )

    @staticmethod
    def fit(fit: Fit) -> Model:
        if fit.options.get("debias"):
            return _debiased(fit, LINKS.get(fit.options["link"]))
        loss = Deviance.of_means if fit.options.get("link") == "log" else None
        return replace(fit, loss=loss).grow(fit.training, fit.rules)

    def encode(self, y: Any, n_rows: int) -> Array:
        if self._row_values is not None:
            raise ValueError(
                "This forest predicts rates, so its test rows would need an exposure. Call "
                "permutation_importance() with no rows, which tests out of bag."
            )
        values = check_response(in_order_of(self.target_names_, y), n_rows).values
        if values.shape[1] != self.n_outputs_:
            raise ValueError(
                f"y_test has {values.shape[1]} outputs, but the model has {self.n_outputs_}."
            )
        return values

    def agreement(self, observed: np.ndarray, predicted: np.ndarray, weights: Any) -> float:
        return float(r2_score(observed, predicted, sample_weight=weights))

    def prediction_limits(
        self, model: Model, points: Points, level: float, settings: RunSettings, exposure: Any
    ) -> Limits:
        require_mean(model.ensemble.job.estimand, "kind='prediction'")
        return prediction_limits(model, self._row_values, points, exposure, level, settings)

    def prepare_prediction_limits(self, model: Model, level: float, settings: RunSettings) -> None:
        require_mean(model.ensemble.job.estimand, "kind='prediction'")
        noise_and_means(model, self._row_values, [], settings)[0].warn_if_out_of_reach(level)

    def write_rows(self, writer: Writer) -> dict[str, Any]:
        return {} if self._row_values is None else self._row_values.write(writer)

    @staticmethod
    def read_model(
        reader: Reader, record: dict[str, Any], state: EnsembleState
    ) -> tuple[Model, Attributes]:
        shape = state.training.response.shape
        rows = Exposed.read(reader, shape) if "exposure" in record else None
        return read_model(reader, record, state), {"_row_values": rows}


def _debiased(fit: Fit, link: Link | None) -> Model:
    require_mean(fit.learner.estimator._estimand(fit.training), "debias=True")
    fit = fit.with_shared_table()
    given = fit.training, fit.rules, fit.plan, fit.compute
    return debiased(*given, fit.grow, fit.options["tune"], link)


def _require_positive(response: Array, weights: np.ndarray | None) -> None:
    if response.shape[1] > 1:
        raise ValueError(
            f"link='log' is for one output, and y has {response.shape[1]}. Fit a forest to each."
        )
    values = to_host(response)[:, 0] * (True if weights is None else weights > 0)
    if (row := first_row(values < 0)) is not None:
        raise ValueError(f"link='log' needs y >= 0, but y is {values[row]:g} {at_row(row)}.")
    if not values.any():
        raise ValueError("link='log' needs some y above zero, and here every y is zero.")


@dataclass(frozen=True)
class Classes(_Means):
    classes_: Any = ()

    estimate_name = "probability"
    score_name = "accuracy"
    instead_of_prediction_intervals = (
        "A new observation's class is described by predict_proba, and kind='confidence' gives "
        "intervals for those probabilities."
    )

    @classmethod
    def read(
        cls, y: Any, weights: np.ndarray | None, n_rows: int, options: Mapping[str, Any]
    ) -> Targets:
        classes, codes = check_labels(y, n_rows)
        names = (name,) if (name := name_of(y)) else None
        attributes = {"classes_": classes, "target_names_": names}
        text = f"{len(classes):,} classes: {proportions_of(pd.Index(classes).tolist(), codes)}"
        if options["class_weight"] is not None:
            text += "; probabilities are for the classes as class_weight reweights them"
        weights = with_class_weights(options["class_weight"], classes, codes, weights)
        indicators = _indicators(codes, len(classes))
        return Targets(indicators, weights, attributes, [Description(name, "target", text)])

    @staticmethod
    def fit(fit: Fit) -> Model:
        if not fit.options["debias"]:
            return fit.grow(fit.training, fit.rules)
        if fit.options["class_weight"] == BALANCED_IN_EACH_TREE:
            raise ValueError(
                f"debias=True does not work with class_weight={BALANCED_IN_EACH_TREE!r}, as its "
                f"GAM has no subsamples. Use {BALANCED!r}; or no class_weight, for the true risks."
            )
        if len(classes := fit.attributes["classes_"]) < 2:
            raise ValueError(
                f"debias=True needs two classes or more; y has only {classes.tolist()}."
            )
        return _debiased(fit, LINKS["logit"])

    @staticmethod
    def outcomes(response: Array) -> Array:
        return 1.0 * classes_of(response)[:, None]

    @staticmethod
    def loss(table: TrainingSet, estimand: Estimand) -> Loss:
        """The Brier score, in the population that the class weights make."""
        if isinstance(estimand, BalancedProportions):
            codes = to_host(classes_of(table.response)).astype(np.int64)
            weights = with_class_weights(BALANCED, np.arange(codes.max() + 1), codes, table.weights)
            table = replace(table, weights=weights)
        return Loss.of_means(table, estimand)

    def derived(self, model: Model) -> Attributes:
        return {"n_outputs_": 1}

    @property
    def labels(self) -> tuple[Any, ...]:
        return tuple(pd.Index(self.classes_).tolist())

    def public(self, values: Array, measure: Measure) -> Array:
        if len(self.classes_) != 2:
            return values
        other = {"level": 1 - values, "change": -values, "variance": values}[measure]
        return namespace(values).concatenate([other, values], axis=-1)

    def intervals(
        self, limits: Limits, level: float, measure: Measure, xp: ModuleType, **about: Any
    ) -> Intervals:
        if measure == "level":
            limits = limits._replace(
                lower=limits.lower.clip(0.0, 1.0), upper=limits.upper.clip(0.0, 1.0)
            )
        return super().intervals(limits, level, measure, xp, **about)

    def encode(self, y: Any, n_rows: int) -> Array:
        labels, codes = check_labels(y, n_rows)
        positions = pd.Index(self.classes_).get_indexer(labels)
        if (positions < 0).any():
            raise ValueError(f"y_test has classes unseen in fit: {labels[positions < 0].tolist()}.")
        return _indicators(positions[codes], len(self.classes_))

    def agreement(self, observed: np.ndarray, predicted: np.ndarray, weights: Any) -> float:
        own, guessed = (self.public(each, "level").argmax(axis=1) for each in (observed, predicted))
        return float(np.average(own == guessed, weights=weights))

    def write_description(self, writer: Writer) -> dict[str, Any]:
        items = write_values(writer, "classes", self.classes_)
        if items is not None and len(set(map(repr, items))) < len(items):
            raise ValueError("Cannot save these class labels: as text, two of them are the same.")
        return super().write_description(writer) | {"classes": {"items": items}}

    @classmethod
    def read_description(cls, reader: Reader, manifest: dict[str, Any]) -> Attributes:
        found = super().read_description(reader, manifest)
        is_one = found["n_outputs_"] == 1 and len(found["target_names_"] or "y") == 1
        require(is_one, "a classifier has several outputs")
        items = field(field(manifest, "classes", dict), "items", list, NoneType)
        classes = read_values(reader, "classes", items)
        require(0 < len(classes) == len(pd.unique(classes)), "classes are missing or repeated")
        return found | {"classes_": classes}

    def n_responses(self, recorded: int | None) -> int:
        return 1 if len(self.classes_) == 2 else len(self.classes_)


def _indicators(codes: np.ndarray, n_classes: int) -> np.ndarray:
    """One column a class; but two classes need only the second, which gives the same splits."""
    columns = np.array([1]) if n_classes == 2 else np.arange(n_classes)
    require_memory(
        8 * len(codes) * len(columns), f"A y of {n_classes:,} classes", "Is y really categorical?"
    )
    return (codes[:, None] == columns).astype(np.float64)
