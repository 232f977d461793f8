"""A sample of the table on the host, and the small forests that are grown on it."""

from typing import NamedTuple

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.debias.ridge import Observations
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.ensemble.grow import Compute, grow
from gpuvar.ensemble.plan import Plan
from gpuvar.ensemble.score import predict
from gpuvar.estimands import mean_of
from gpuvar.execution.protocol import RunSettings
from gpuvar.sampling.design import Units
from gpuvar.trees.training import TrainingSet, TreeRules


class Sample(NamedTuple):
    features: np.ndarray
    response: np.ndarray
    weights: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, training: TrainingSet, rows: np.ndarray) -> "Sample":
        response = training.response_at(rows)
        weights = np.ones(len(rows)) if training.weights is None else training.weights[rows]
        units = training.units.of_rows(training.n_rows)[rows]
        weights = np.maximum(weights / weights.max(), np.finfo(float).eps)
        return cls(to_host(training.features_at(rows)), to_host(response), weights, units)

    def where(self, kept: np.ndarray) -> "Sample":
        return Sample(*(each[kept] for each in self))

    def rows(self, output: int) -> Observations:
        return Observations.of(self.features, self.response[:, output], self.weights, self.units)


def small_forest(
    part: Sample,
    training: TrainingSet,
    rules: TreeRules,
    k: int,
    seed: int,
    points: np.ndarray,
    n_pairs: int = 25,
) -> np.ndarray:
    units = Units.of(len(part.units), None, None if training.units.starts is None else part.units)
    weights = None if training.weights is None else part.weights
    table = TrainingSet(part.features, part.response, training.n_levels, weights, units)
    plan = Plan.of_pairs(units.count, k, n_pairs, seed)
    compute = Compute(CpuEngine(), RunSettings(1, verbose=False), keep=False)
    return predict(grow(table, rules, plan, mean_of(table), compute), points, compute.settings)
