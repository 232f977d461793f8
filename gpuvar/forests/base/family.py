"""What differs with the type of outcome: how y is read, what is fitted, and how results read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from types import ModuleType, NoneType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from gpuvar.arrays import Array, namespace
from gpuvar.data import check_response
from gpuvar.data.descriptions import Description
from gpuvar.ensemble.grow import EnsembleState
from gpuvar.ensemble.model import Model, Points
from gpuvar.estimands import Estimand
from gpuvar.execution.protocol import RunSettings
from gpuvar.first_stage.loading import read_model
from gpuvar.intervals import DIFFERENCE, Intervals, intervals_from
from gpuvar.reports import Lines
from gpuvar.sampling.sizes import MAX_UNITS
from gpuvar.storage.records import Reader, Writer, field, integer, require
from gpuvar.trees.training import TrainingSet
from gpuvar.tuning.loss import Loss
from gpuvar.variance.estimate import Limits

if TYPE_CHECKING:
    from gpuvar.forests.base.fitting import Fit

Measure = Literal["level", "change", "variance"]
Attributes = dict[str, Any]
"""Of a fitted estimator, by name."""


class Targets(NamedTuple):
    response: Array
    """(rows, responses)."""
    weights: np.ndarray | None
    attributes: Attributes
    described: Sequence[Description]


@dataclass(frozen=True)
class Family:
    """This one reads y as numbers, and makes no claim about what is estimated of them.

    Its fields are attributes of the fitted estimator, which is how pickles hold them.
    """

    target_names_: tuple[str, ...] | None = None
    n_outputs_: int = 1

    estimate_name: ClassVar[str] = "estimate"
    leak_advice: ClassVar[str] = (
        "y can be read off {} among the features, so the model will look far better than it is. "
        "Keep only what is known when you predict."
    )
    instead_of_prediction_intervals: ClassVar[str | None] = "This forest does not predict y itself."
    """None in a family that has `prediction_limits`."""

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Self:
        return cls(**{f.name: attributes[f.name] for f in fields(cls) if f.name in attributes})

    # Fitting

    @classmethod
    def read(
        cls, y: Any, weights: np.ndarray | None, n_rows: int, options: Mapping[str, Any]
    ) -> Targets:
        """`options` are the estimator's parameters, and the other arguments of `fit`."""
        response = check_response(y, n_rows)
        return Targets(
            response.values, weights, {"target_names_": response.names}, response.described()
        )

    @staticmethod
    def outcomes(response: Array) -> Array:
        """What no feature should give away, as (rows, outcomes)."""
        return response

    @staticmethod
    def loss(table: TrainingSet, estimand: Estimand) -> Loss:
        """What `tune=True` minimises."""
        return Loss.of_means(table, estimand)

    @staticmethod
    def fit(fit: "Fit") -> Model:
        return fit.grow(fit.training, fit.rules)

    def derived(self, model: Model) -> Attributes:
        """Those that follow from the model."""
        return {"n_outputs_": model.ensemble.job.n_outputs}

    # Results

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """Of the outputs that users see, if there are several."""
        return self.target_names_ if 1 < self.n_outputs_ == len(self.target_names_ or ()) else None

    @property
    def axis_label(self) -> str:
        return self.estimate_name.capitalize()

    def public(self, values: Array, measure: Measure) -> Array:
        """From the model's trailing axis of outputs to the one that users see, if any."""
        return values[..., 0] if self.n_outputs_ == 1 else values

    def intervals(
        self, limits: Limits, level: float, measure: Measure, xp: ModuleType, **about: Any
    ) -> Intervals:
        value, first, second = (self.public(limits[at], measure) for at in (0, 2, 3))
        # The other class of a binary problem has its limits the other way round.
        lower, upper = (
            namespace(first).minimum(first, second),
            namespace(first).maximum(first, second),
        )
        about = {"comparison": DIFFERENCE if measure == "change" else None, **about}
        shown = value, self.public(limits.std, "variance"), lower, upper
        return intervals_from(shown, level, xp, outputs=self.labels, **about)

    def prediction_limits(
        self, model: Model, points: Points, level: float, settings: RunSettings, exposure: Any
    ) -> Limits:
        raise NotImplementedError

    def prepare_prediction_limits(self, model: Model, level: float, settings: RunSettings) -> None:
        """Work out, and warn of, whatever does not depend on the points."""
        raise NotImplementedError

    def results(self, model: Model, settings: RunSettings) -> Lines:
        """Its own lines in the summary."""
        return []

    # Storage

    def write_description(self, writer: Writer) -> dict[str, Any]:
        """As a file has it. A pickle keeps the attributes themselves."""
        names = self.target_names_
        return {
            "target_names": names and list(names),
            "n_outputs": self.n_outputs_,
            "classes": None,
        }

    @classmethod
    def read_description(cls, reader: Reader, manifest: dict[str, Any]) -> Attributes:
        names = field(manifest, "target_names", list, NoneType)
        require(all(isinstance(name, str) for name in names or ()), "a target name is not text")
        n_outputs = integer(manifest, "n_outputs", 1, MAX_UNITS)
        return {"target_names_": names and tuple(names), "n_outputs_": n_outputs}

    def n_responses(self, recorded: int | None) -> int:
        """The columns of the training response, of which a file has `recorded` so many."""
        found, names = recorded or self.n_outputs_, self.target_names_
        require(names is None or len(names) == found, "the target names do not match the outputs")
        return found

    def write_rows(self, writer: Writer) -> dict[str, Any]:
        """What it keeps of each training row, beside the model. For files and pickles alike."""
        return {}

    @staticmethod
    def read_model(
        reader: Reader, record: dict[str, Any], state: EnsembleState
    ) -> tuple[Model, Attributes]:
        return read_model(reader, record, state), {}
