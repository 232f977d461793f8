"""The family of treatment effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.data.descriptions import percent
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.ensemble.model import Model
from gpuvar.ensemble.score import predict_out_of_bag
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.loading import read_model
from gpuvar.forests.base.family import Attributes, Family, Measure, Targets
from gpuvar.forests.base.fitting import Fit
from gpuvar.forests.causal.effects import fit_effects, share_of_loss_removed
from gpuvar.forests.causal.format_2 import Ratios
from gpuvar.forests.causal.nuisance import cross_fitted
from gpuvar.forests.causal.outcome import read_outcome
from gpuvar.forests.causal.rows import Residuals
from gpuvar.forests.causal.treatment import Treatment, shown
from gpuvar.inference.grouping import Grouping
from gpuvar.intervals import Intervals
from gpuvar.reports import Lines
from gpuvar.storage.records import Reader, Writer, field
from gpuvar.variance.estimate import Limits
from gpuvar.warn import recorded


@dataclass(frozen=True)
class TreatmentEffects(Family):
    arms_: tuple[Any, ...] | None = None
    _compared: str = "Effect of the treatment"
    _row_values: Any = None
    """`Residuals`, or `Ratios`."""

    estimate_name = "estimate of a row's effect"
    leak_advice = (
        "The outcome can be read off {} among the features, which leaves the treatment nothing to "
        "explain. Keep only what is known before it is given."
    )
    instead_of_prediction_intervals = (
        "No row's own effect is ever observed, so only the average effect for rows like it has an "
        "interval."
    )

    @classmethod
    def read(
        cls, y: Any, weights: np.ndarray | None, n_rows: int, options: Mapping[str, Any]
    ) -> Targets:
        outcome = read_outcome(y, n_rows)
        (described,) = outcome.described("outcome")
        if described.text == "number, 0 to 1" and not (outcome.values * (1 - outcome.values)).any():
            yes = percent(float(outcome.values.mean()))
            described = described._replace(text=f"yes or no, with yes as 1, in {yes} of the rows")
        return Targets(outcome.values, weights, {"target_names_": outcome.names}, [described])

    @staticmethod
    def fit(fit: Fit) -> Model:
        fit, options = fit.with_shared_table(), fit.options
        sampled = fit.training.units.of_rows(fit.training.n_rows) >= 0
        stage = cross_fitted(fit, Treatment.of(options["treatment"], options["control"], sampled))
        fit.attributes.update(stage.rows.attributes())
        described = stage.rows.described(options["propensity"])
        fit.attributes["_notes"]["columns"][1:1] = map(list, described)
        if stage.effects.shape[1] > 1:
            fit.attributes["target_names_"] = None
        rule, settings = stage.rows.study.rule, fit.compute.settings
        return fit_effects(
            stage, rule, lambda table, rest: fit.grow(table, fit.rules, rest), settings
        )

    @property
    def labels(self) -> tuple[Any, ...] | None:
        return self.arms_[1:] if self.n_outputs_ > 1 and self.arms_ else None

    @property
    def axis_label(self) -> str:
        return self._compared

    def intervals(
        self, limits: Limits, level: float, measure: Measure, xp: ModuleType, **about: Any
    ) -> Intervals:
        about = {"comparison": self._compared + ": difference" * (measure == "change"), **about}
        return super().intervals(limits, level, measure, xp, **about)

    def results(self, model: Model, settings: RunSettings) -> Lines:
        """On every row, as a sample would widen the interval."""
        training, rows = model.training, self._row_values
        try:
            effects = effects_out_of_bag(model, settings)
            everyone = Grouping.of(None, training.n_rows, None, rows.sample_weight)
            with recorded(silently=True) as doubts:
                found = rows.average_effects(training, effects, everyone).limits(0.95)
        except (ValueError, MemoryError) as error:
            return [("Average effect", f"none: {error}")]
        names = [f", {shown(arm)}" for arm in self.labels] if self.labels else [""]
        averages = [
            (
                f"Average effect{name}",
                f"{effect:.4g}. {doubts[0]}"
                if np.isnan(low)
                else f"{effect:.4g}, with a 95% interval of {low:.4g} to {high:.4g}",
            )
            for name, (effect, _, low, high) in zip(names, np.stack(found)[:, 0].T, strict=True)
        ]
        score = share_of_loss_removed(training, effects)
        judged = "Out of bag", f"score {score:.3f}, where one effect for all rows would score 0"
        return [("Compares", self._compared), *averages, judged]

    def write_rows(self, writer: Writer) -> dict[str, Any]:
        return self._row_values.write(writer)

    @staticmethod
    def read_model(
        reader: Reader, record: dict[str, Any], state: EnsembleState
    ) -> tuple[Model, Attributes]:
        if "treatment" not in record:
            rows: Residuals | Ratios = Ratios.read(reader, state.training.n_rows)
        else:
            field(record, "debias", list)
            rows = Residuals.read(reader, field(record, "treatment", dict), state.training)
        return read_model(reader, record, state, rows.rule), rows.attributes()


def effects_out_of_bag(model: Model, settings: RunSettings) -> np.ndarray:
    def predict() -> np.ndarray:
        effects = predict_out_of_bag(model, settings)
        effects.require_two_trees()
        return to_host(effects.mean)

    return model.ensemble.remembered("effects out of bag", predict)
