"""Which quantiles are asked for, and what is returned."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvar.arrays import to_host
from gpuvar.intervals import Intervals


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles(Intervals):
    """`outputs` are the quantiles' probabilities."""

    @property
    def _title(self) -> str:
        covered = "true" if self.kind == "function" else "expected"
        return f"Quantiles, with {100 * self.level:g}% intervals for their {covered} values"


def check_quantiles(quantiles: Any) -> np.ndarray:
    advice = f"quantiles must be numbers between 0 and 1, such as (0.1, 0.9); got {quantiles=}."
    try:
        wanted = np.atleast_1d(to_host(quantiles))
    except ValueError:
        raise ValueError(advice) from None
    is_list = wanted.ndim == 1 and len(wanted) and wanted.dtype.kind == "f"
    if not is_list or not ((wanted > 0) & (wanted < 1)).all():
        raise ValueError(advice)
    if len(np.unique(wanted)) < len(wanted):
        raise ValueError(f"quantiles must differ from one another; got {quantiles=}.")
    return wanted.astype(np.float64)
