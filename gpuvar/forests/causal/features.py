"""Features that give away the treatment, or a row's cluster."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuvar.arrays import ratio, to_host
from gpuvar.forests.base.fitting import Fit
from gpuvar.forests.causal.treatment import Treatment, shown

ROWS_LOOKED_AT = 5000
FEWEST_ROWS = 10
"""On each side. With fewer, a feature may match the treatment by chance."""
FEWEST_PAIRS = 10
"""Of rows from one cluster."""


def refuse_treatment_among(
    fit: Fit, treatment: Treatment, features: np.ndarray, rows: np.ndarray
) -> None:
    """`features` are those of these training rows."""
    given = treatment.values[rows]
    for column, values in zip(fit.attributes["schema_"].columns, features.T, strict=True):
        if treatment.arms is None:
            found = "is the treatment" if _in_line(values, given) else None
        else:
            marked = (arm for at, arm in enumerate(treatment.arms) if _marks(values, given == at))
            found = next((f"tells which rows are in the arm {shown(arm)}" for arm in marked), None)
        if found:
            raise ValueError(
                f"Column {column.name!r} of X {found}, so no rows that are alike got different "
                "treatments. Drop it from the features."
            )


def _in_line(values: np.ndarray, amounts: np.ndarray) -> bool:
    varies = len(amounts) >= FEWEST_ROWS and np.ptp(values) > 0 and np.ptp(amounts) > 0
    scaled = (each / np.abs(each).max() for each in (values, amounts))
    return bool(varies and abs(np.corrcoef(*scaled)[0, 1]) > 1 - 1e-9)


def _marks(values: np.ndarray, in_arm: np.ndarray) -> bool:
    """One value, or a missing one, is in all of the arm's rows and in no other."""
    if min(in_arm.sum(), (~in_arm).sum()) < FEWEST_ROWS:
        return False
    mark = values[in_arm.argmax()]
    return bool(((np.isnan(values) if np.isnan(mark) else values == mark) == in_arm).all())


def adjusts_for_clusters(fit: Fit, treatment: Treatment) -> bool:
    """Whether a feature names the clusters, and their rows got different treatments."""
    training, units = fit.training, fit.training.units
    if units.rows is None or units.starts is None:
        return False
    of_rows, given = units.of_rows(training.n_rows), treatment.values[units.rows]
    firsts = units.starts[:-1]
    is_mixed = np.minimum.reduceat(given, firsts) < np.maximum.reduceat(given, firsts)
    if np.average(is_mixed, weights=np.diff(units.starts)) < 0.5:
        return False
    rows = units.sample_of_rows(ROWS_LOOKED_AT, seed=0)
    table = pd.DataFrame(to_host(training.features_at(rows)))
    clusters = table.groupby(of_rows[rows])
    is_shared = clusters.nunique(dropna=False).max() == 1
    # Rare categories are pooled, so a name need not tell every cluster from every other.
    is_name = is_shared & (table.nunique() >= min(clusters.ngroups / 2, 100))
    return bool(is_name.any()) and len(rows) - clusters.ngroups >= FEWEST_PAIRS


class Within(NamedTuple):
    """Comparing rows only with the others of their cluster."""

    cluster: np.ndarray
    """From 1. The rows of no weight are in cluster 0."""
    weights: np.ndarray

    def others(self, values: np.ndarray) -> np.ndarray:
        """The mean of the rest of each row's cluster, or its own value if it is alone."""
        total, size = (self._sums(each) - each for each in (self.weights * values, self.weights))
        return ratio(total, size, values)

    def levels(self, y: np.ndarray, treatment: np.ndarray) -> np.ndarray:
        """Each row's cluster's fixed effect, beside constant effects of (rows, effects) columns."""
        apart = np.stack([column - self._mean(column) for column in treatment.T], axis=1)
        root = np.sqrt(self.weights)
        slopes = np.linalg.lstsq(root[:, None] * apart, root * (y - self._mean(y)))[0]
        return self._mean(y - treatment @ slopes)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cluster, values)[self.cluster]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return ratio(self._sums(self.weights * values), self._sums(self.weights))
