"""Conditional treatment effects, and each training row's doubly robust score."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuvar.arrays import ratio, to_host
from gpuvar.data.descriptions import Description, ends_of, range_of, shares_of
from gpuvar.estimands import WeightedMean
from gpuvar.forests.base.notes import name_of
from gpuvar.forests.causal.treatment import Treatment
from gpuvar.trees.training import TrainingSet


@dataclass(frozen=True)
class Effect(WeightedMean):
    """The slope of y on the treatment w, both less their predictions from X.

    The response is their ratio, with weight w^2. So the forest's weighted mean is its mean of leaf
    mean(w y) over its mean of leaf mean(w^2), and splits reduce the squares of y - effect * w.
    With several arms, the response is the doubly robust scores.
    """

    name: ClassVar[str] = "effect"
    averages_response: ClassVar[bool] = False


class Centred(NamedTuple):
    """What is kept of each training row, on the host."""

    sample_weight: np.ndarray
    outcome: np.ndarray
    """y less its expectation given X alone."""
    treatment: Treatment
    expected: np.ndarray
    """(rows, arms) chances, or one column of doses."""
    dose_variance: np.ndarray | None

    def described(self, propensity: Any) -> list[Description]:
        """`propensity` is the argument of `fit`."""
        (values, arms, name), sampled = self.treatment, self.sample_weight > 0
        text = f"a dose, {range_of(values[sampled])}"
        if arms is not None:
            shares = shares_of(arms, values[sampled].astype(int))
            text = f"{len(arms)} arms, the control first: {shares}"
        expected = self.expected[sampled, -1 if len(arms or ()) <= 2 else slice(None)]
        role = "expected dose" if arms is None else "propensity"
        source = "estimated" if propensity is None else "given"
        return [
            Description(name or "", "treatment", text),
            Description(name_of(propensity), role, f"{source}, {ends_of(expected, '.3g')}"),
        ]

    def residuals(self, effects: np.ndarray) -> np.ndarray:
        """y less its expectation given X and the treatment, under these (rows, effects)."""
        excess = (self.treatment.columns - self.expected)[:, self.treatment.effects]
        return self.outcome - (excess * effects).sum(axis=1)

    def scores(self, training: TrainingSet, effects: np.ndarray) -> np.ndarray:
        """(rows, effects). Their mean is right if either the effects or the propensities are."""
        columns = self.treatment.columns
        if self.dose_variance is not None:
            pull = (columns - self.expected) / self.dose_variance[:, None]
        else:
            pull = (inverse := columns / self.expected)[:, 1:] - inverse[:, :1]
        return effects + pull * self.residuals(effects)[:, None]


class Ratios(NamedTuple):
    """What version 2 of the format keeps instead, beside the forest's own table."""

    sample_weight: np.ndarray
    standardised_square: np.ndarray
    """(w - e)^2 / Var(w | x), for a treatment w with expectation e."""

    def scores(self, training: TrainingSet, effects: np.ndarray) -> np.ndarray:
        return effects + self.standardised_square[:, None] * (to_host(training.response) - effects)


def share_of_loss_removed(table: TrainingSet, effects: np.ndarray) -> float:
    """Of the R-loss of the best constant effect. The response is each row's own estimate."""
    observed, weights = to_host(table.response), np.asarray(table.weights)
    constant = np.average(observed, axis=0, weights=weights)
    loss, least = (
        weights @ ((observed - each) ** 2).sum(axis=1)
        for each in (effects.reshape(observed.shape), constant)
    )
    return float(1 - ratio(loss, least, 1.0))
