"""Features that give away the treatment, or a row's cluster."""

import numpy as np
import pandas as pd

from gpuvar.arrays import to_host
from gpuvar.forests.base.estimator import Fit
from gpuvar.forests.causal.treatment import Treatment, shown
from gpuvar.sampling.design import Units

ROWS_LOOKED_AT = 5000
FEWEST_ROWS = 10
"""On each side. With fewer, a feature may match the treatment by luck."""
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


def _in_line(values: np.ndarray, doses: np.ndarray) -> bool:
    varies = len(doses) >= FEWEST_ROWS and np.ptp(values) > 0 and np.ptp(doses) > 0
    scaled = (each / np.abs(each).max() for each in (values, doses))
    return bool(varies and abs(np.corrcoef(*scaled)[0, 1]) > 1 - 1e-9)


def _marks(values: np.ndarray, in_arm: np.ndarray) -> bool:
    """One value, or a gap, is in all of the arm's rows and in no other."""
    if min(in_arm.sum(), (~in_arm).sum()) < FEWEST_ROWS:
        return False
    mark = values[in_arm.argmax()]
    return bool(((np.isnan(values) if np.isnan(mark) else values == mark) == in_arm).all())


def units_to_leave_out(fit: Fit, treatment: Treatment) -> Units:
    """Whole clusters, unless a feature names them and their rows got different treatments.

    The user then adjusts for the cluster, which a model that never saw it cannot do.
    """
    training, units = fit.training, fit.training.units
    if units.rows is None or units.starts is None:
        return units
    of_rows, given = units.of_rows(training.n_rows), treatment.values[units.rows]
    firsts = units.starts[:-1]
    is_mixed = np.minimum.reduceat(given, firsts) < np.maximum.reduceat(given, firsts)
    if np.average(is_mixed, weights=np.diff(units.starts)) < 0.5:
        return units
    rows = units.sample_of_rows(ROWS_LOOKED_AT, seed=0)
    table = pd.DataFrame(to_host(training.features_at(rows)))
    clusters = table.groupby(of_rows[rows])
    is_shared = clusters.nunique(dropna=False).max() == 1
    # Rare categories are pooled, so a name need not tell every cluster from every other.
    is_name = is_shared & (table.nunique() >= min(clusters.ngroups / 2, 100))
    if is_name.any() and len(rows) - clusters.ngroups >= FEWEST_PAIRS:
        return Units.of(training.n_rows, of_rows >= 0, None)
    return units
