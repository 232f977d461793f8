"""Making the binned table and index tensors on the device."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, is_device_array, move, to_device
from gpuvar.engines.cuda.geometry import row_stride
from gpuvar.engines.cuda.kernels import launch_over
from gpuvar.engines.cuda.records import KernelTable
from gpuvar.engines.device import cupy, free_bytes, units_on_device
from gpuvar.engines.residence import make_room
from gpuvar.sampling.design import Units
from gpuvar.sampling.generator import grid_for
from gpuvar.trees.binning import BinnedFeatures, Bins, learn_bins
from gpuvar.trees.descent import bin_centres
from gpuvar.trees.format import level_offsets
from gpuvar.trees.training import TrainingSet, TreeRules

BINNING_BYTES_PER_ROW = 96
"""The temporary arrays of `learn_bins`, which takes one column at a time."""
LARGEST_INT = 2**31 - 1


class Prepared(NamedTuple):
    table: KernelTable
    categorical: Array
    """int32: the positions of the categorical columns."""
    bins: Bins
    units: Units


def prepare(training: TrainingSet, rules: TreeRules, mapper: Callable[..., Any]) -> Prepared:
    xp = cupy()
    features = training.features
    n_rows, n_columns = features.shape
    make_room(2 * (n_rows * row_stride(n_columns) + training.response.nbytes))
    units = units_on_device(training.units)
    if isinstance(features, BinnedFeatures):
        bins = features.bins
    else:
        # Sorting is much faster on the device, but only the codes have to fit there.
        if 2 * (features.nbytes + n_rows * BINNING_BYTES_PER_ROW) <= free_bytes():
            features = move(features, xp)
        if is_device_array(features):
            training = replace(training, features=features, units=units)
        bins = learn_bins(training, rules.max_bins, mapper)
    levels = level_offsets(training.n_levels)
    columns = [bins.missing_code, bins.has_missing, levels[:-1], training.n_levels]
    n_outputs, weights = training.response.shape[1], training.weights
    table = KernelTable(
        codes=xp.empty((n_rows, row_stride(n_columns)), np.uint8),
        response=on_device(training.response, np.float64),
        weights=None if weights is None else on_device(weights, np.float64),
        columns=on_device(np.column_stack(columns), np.int32),
        lower=on_device(bins.lower, np.float64),
        upper=on_device(bins.upper, np.float64),
        centres=on_device(bin_centres(bins), np.float64),
        n_columns=n_columns,
        stride=row_stride(n_columns),
        n_outputs=n_outputs,
        n_channels=n_outputs + (weights is not None),
        n_levels=int(levels[-1]),
        max_features=rules.max_features,
        min_split=min(max(rules.min_samples_split, 2 * rules.min_samples_leaf), LARGEST_INT),
        min_leaf=min(rules.min_samples_leaf, LARGEST_INT),
        max_depth=min(rules.max_depth, LARGEST_INT),
    )
    _fill_codes(table, features)
    categorical = on_device(np.flatnonzero(training.n_levels), np.int32)
    return Prepared(table, categorical, bins, units)


def _fill_codes(table: KernelTable, features: Array | BinnedFeatures) -> None:
    n_rows, n_columns = features.shape
    step = n_rows if is_device_array(features) else max(1, free_bytes() // (4 * 8 * n_columns))
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        if isinstance(features, BinnedFeatures):
            table.codes[rows, :n_columns] = on_device(features.codes[rows, :n_columns], np.uint8)
        else:
            part = on_device(features[rows], np.float64)
            launch_over("encode", part.size, table, part, np.int64(len(part)), table.codes[start:])


def shuffle(keys: Array, count: int, size: int) -> Array:
    """The same integers as `sampling.design.shuffle`, in one launch."""
    out = cupy().empty((len(keys), count), np.int32)
    sizes = map(np.int32, (count, *grid_for(size)))
    launch_over("shuffle", out.size, on_device(keys, np.uint64), np.int64(len(keys)), *sizes, out)
    return out


def on_device(array: Array, dtype: type) -> Array:
    """Kernels see only an address, so the type and the order must be exactly as they expect."""
    return to_device(array, cupy(), dtype, "C")
