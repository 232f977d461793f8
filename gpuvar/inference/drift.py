"""Whether a model leans on a date, and so cannot be trusted past the last one in its table."""

import numpy as np

from gpuvar.arrays import move, namespace, to_host
from gpuvar.ensemble.model import Model, Points
from gpuvar.execution.protocol import RunSettings

SAMPLED_ROWS = 500
LEAST_SHARE = 0.05
"""Of the variance of the predictions."""


def leans_on(model: Model, column: int, settings: RunSettings) -> bool:
    """By Jansen's estimate of the column's total Sobol' index. A model that was sent to a worker
    has no rows to tell by."""

    def measure() -> bool:
        if not (training := model.training).units.count:
            return False
        rows = training.features_at(training.units.sample_of_rows(SAMPLED_ROWS, seed=0))
        shuffled, lenders = rows.copy(), np.random.default_rng(0).permutation(len(rows))
        shuffled[:, column] = rows[move(lenders, namespace(rows)), column]
        found = model.means([Points(rows), Points(shuffled)], settings._replace(verbose=False))
        before, after = (to_host(each.mean) for each in found)
        moved = np.mean((after - before) ** 2, axis=0) / 2
        return bool(moved.sum() > LEAST_SHARE * before.var(axis=0).sum())

    return model.ensemble.remembered(f"leans on column {column}", measure)
