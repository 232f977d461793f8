"""The family of right-censored times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from gpuvar.arrays import Array, ratio, to_host
from gpuvar.data.censored import check_test_rows, read_survival
from gpuvar.ensemble.model import Ensemble, Model
from gpuvar.ensemble.plan import AUTO
from gpuvar.estimands import Estimand
from gpuvar.execution.protocol import RunSettings
from gpuvar.forests.base.family import Attributes, Targets
from gpuvar.forests.base.fitting import Fit
from gpuvar.forests.base.learner import Trees
from gpuvar.forests.base.notes import Notes
from gpuvar.forests.base.parameters import resolve_rules
from gpuvar.forests.base.scored import Scored, out_of_bag_rows
from gpuvar.forests.survival import scoring
from gpuvar.forests.survival.brier import brier_loss
from gpuvar.forests.survival.concordance import concordance
from gpuvar.forests.survival.life_table import Survival
from gpuvar.inference.permutation import TestRows
from gpuvar.sampling.design import Units
from gpuvar.sampling.sizes import check_integer
from gpuvar.storage.records import Reader, Writer, field
from gpuvar.trees.training import TrainingSet, TreeRules
from gpuvar.tuning.loss import Loss

MOST_PERIODS = 256
MOST_DEFAULT_TIMES = 100


class SurvivalTrees(Trees):
    def rules(self, n_columns: int, k: int, units: Units) -> TreeRules:
        check_integer("max_periods", self.estimator.max_periods, 1, MOST_PERIODS)
        parameters = SimpleNamespace(**vars(self.estimator))
        if self.estimator.min_samples_leaf == AUTO:
            parameters.min_samples_leaf = round((2 * units.rows_in(k)) ** (1 / 3))
        return resolve_rules(parameters, n_columns, k, units)


FEWEST_TREES_FOR_TIES = 50
"""With fewer, unlike rows share every leaf by chance."""


@dataclass(frozen=True)
class CensoredTimes(Scored):
    _event_value: Any = None
    _notes: Notes | None = None

    estimate_name = "curve"
    score_name = "concordance"
    score_takes_weights = False
    leak_advice = (
        "The event or its time can be read off {} among the features, so the forest will look far "
        "better than it is. Keep only what is known when follow-up starts."
    )

    @classmethod
    def read(
        cls, y: Any, weights: np.ndarray | None, n_rows: int, options: Mapping[str, Any]
    ) -> Targets:
        response, described = read_survival(y, n_rows, event_value := options["event_value"])
        plain = event_value.item() if isinstance(event_value, np.generic) else event_value
        return Targets(response, weights, {"target_names_": None, "_event_value": plain}, described)

    @staticmethod
    def loss(table: TrainingSet, estimand: Estimand) -> Loss:
        return brier_loss(table, cast(Survival, estimand))

    @staticmethod
    def fit(fit: Fit) -> Model:
        ensemble = fit.grow(fit.training, fit.rules)
        if not isinstance(fit.training.features, np.ndarray):  # Predicting must not go back to it.
            scoring.censoring_of(ensemble, fit.compute.settings)
        return ensemble

    def derived(self, model: Model) -> Attributes:
        follow_up, _ = scoring.follow_up_of(model.ensemble)
        firsts, lasts = follow_up.periods(MOST_DEFAULT_TIMES)
        return super().derived(model) | {
            "times_": np.union1d(lasts, [0.0, firsts[0], follow_up.end])
        }

    @property
    def axis_label(self) -> str:
        return "Survival to the end of the period"

    def encode(self, y: Any, n_rows: int) -> Array:
        columns = self._notes["columns"] if self._notes else []
        flag = next((name for name, role, _ in columns if role == "event"), "")
        return check_test_rows(y, n_rows, self._event_value, flag)

    def to_judge(self, ensemble: Ensemble, test: TestRows) -> TestRows:
        """Whether each row outlived each period, with inverse probability of censoring weights."""
        table = replace(ensemble.training, response=test.targets, weights=test.weights)
        loss = self.loss(table, ensemble.job.estimand)
        alive, ipcw = (
            loss.targets,
            ratio(loss.weights, test.weights[:, None]),
        )  # The mean over rows applies those.
        return test._replace(targets=alive, ipcw=ipcw / max(np.count_nonzero(ipcw.any(axis=0)), 1))

    def score_out_of_bag(
        self, model: Model, rows: np.ndarray | None, settings: RunSettings
    ) -> float:
        """Rows that the forest cannot tell apart are tied. Out of bag, only the absence of its own
        outcome would set a row apart from those, and always the wrong way round."""
        n_trees, *risks = scoring.risks_out_of_bag(model.ensemble, rows, settings)
        scored, rows = out_of_bag_rows(model.training, rows, n_trees)
        happened, time = to_host(model.training.response)[rows].T
        unseen, apparent = (to_host(each)[scored] for each in risks)
        can_tie = model.ensemble.plan.forest.n_trees >= FEWEST_TREES_FOR_TIES
        return concordance(happened > 0, time, unseen, apparent.round(12) if can_tie else None)

    def write_description(self, writer: Writer) -> dict[str, Any]:
        own = {} if self._event_value is None else {"event_value": self._event_value}
        return super().write_description(writer) | own

    @classmethod
    def read_description(cls, reader: Reader, manifest: dict[str, Any]) -> Attributes:
        found = super().read_description(reader, manifest)
        if "event_value" in manifest:
            found["_event_value"] = field(manifest, "event_value", str, bool, int, float)
        return found
