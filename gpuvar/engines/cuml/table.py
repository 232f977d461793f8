"""The binned training set on the device."""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move
from gpuvar.engines.device import units_on_device
from gpuvar.sampling.design import Units
from gpuvar.trees.binning import MOST_BINS, BinnedFeatures, Bins, learn_bins
from gpuvar.trees.training import TrainingSet, TreeRules

MISSING_HIGH = MOST_BINS
MISSING_LOW = -1
"""cuML refuses NaN, so a missing value stands above every bin and, in a twin column, below."""


class CodedTable(NamedTuple):
    codes: Array
    """Device int16 (rows, columns): the bin or level, or MISSING_HIGH."""
    response: Array
    weights: Array | None
    n_levels: np.ndarray
    bins: Bins
    rules: TreeRules
    units: Units

    @property
    def twinned(self) -> np.ndarray:
        """The columns that have a twin."""
        return np.flatnonzero(self.bins.has_missing)


def bin_table(
    training: TrainingSet, rules: TreeRules, xp: ModuleType, mapper: Callable[..., Any]
) -> CodedTable:
    features, units = training.features, units_on_device(training.units)
    codes = xp.empty(features.shape, dtype=np.int16)
    if isinstance(features, BinnedFeatures):
        bins = features.bins
        for column, missing in enumerate(bins.missing_code.tolist()):
            found = move(features.codes[:, column], xp).astype(np.int16)
            codes[:, column] = xp.where(found == missing, MISSING_HIGH, found).astype(np.int16)
    else:
        features = move(features, xp)
        bins = learn_bins(replace(training, features=features, units=units), rules.max_bins, mapper)
        for column, upper in enumerate(move(bins.upper, xp)):
            values = xp.ascontiguousarray(features[:, column])
            found = xp.searchsorted(upper, values)
            codes[:, column] = xp.where(xp.isnan(values), MISSING_HIGH, found).astype(np.int16)
    weights = None if training.weights is None else move(training.weights, xp)
    response = move(training.response, xp)
    return CodedTable(codes, response, weights, training.n_levels, bins, rules, units)
