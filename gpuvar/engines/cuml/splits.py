"""Asking cuML for the splits of one tree."""

from typing import Any

import numpy as np

from gpuvar.arrays import Array, move, namespace
from gpuvar.engines import device
from gpuvar.engines.cuml.subsample import Response
from gpuvar.engines.streams import rapids_stream
from gpuvar.trees.format import Trees
from gpuvar.trees.training import UNLIMITED_DEPTH, TreeRules
from gpuvar.trees.treelite_io import from_treelite

HISTOGRAM_BYTES = 16 * 1024
"""The most that cuML keeps in shared memory. It bins the codes again by quantile, and the more
quantiles it takes the fewer codes it merges, so it gets as many as fit in this."""
FEWEST_QUANTILES = 128
"""Even where that many do not fit: a slow tree is better than a coarse one."""
MOST_CLASSES = 32
COLUMNS_AT_ONCE = 10
"""cuML's workspace holds this many histograms for each node of a batch."""
MOST_WORKSPACE_BYTES = 1 << 30
WORKSPACE_SHARE = 1 / 16
"""Of free memory, for each fit. Nodes are split in the same order whatever the batch."""
EXACT_BITS = 52


def choose_splits(
    codes: Array, response: Response, rules: TreeRules, n_columns: int, key: int
) -> Trees:
    """A tree whose thresholds are values of `codes`. Its leaf values mean nothing."""
    from cuml import ensemble

    xp, size = namespace(codes), len(codes)
    if size < max(rules.min_samples_split, 2 * rules.min_samples_leaf) or not response.span.any():
        return _single_leaf()
    n_classes = int(np.count_nonzero(response.span))
    if 1 < n_classes <= MOST_CLASSES and _is_one_hot(response):
        kind, target = ensemble.RandomForestClassifier, response.shares.argmax(axis=1)
    else:
        kind, target, n_classes = ensemble.RandomForestRegressor, _one_output(response, key), 1
    parameters = _parameters(rules, n_columns, codes.shape[1])
    histograms = _histograms(size, n_classes, response.weights is not None)
    forest = kind(**parameters, **histograms, random_state=key >> 32)
    # A fit would end by loading its one tree into nvForest, which takes time and may print.
    forest.as_nvforest = lambda *_, **__: None
    # cuML gives the response the type of the features, and float32 would blur it.
    features = xp.asfortranarray(codes, dtype=np.float64)
    with rapids_stream(xp):
        forest.fit(features, target, sample_weight=response.weights)
    return from_treelite(forest.as_treelite())


def _parameters(rules: TreeRules, n_columns: int, with_twins: int) -> dict[str, Any]:
    """Counts are Python integers, because cuML reads any other number as a fraction."""
    drawn = round(rules.max_features * with_twins / n_columns)
    return {
        "n_estimators": 1,
        "bootstrap": False,
        # cuML multiplies in float32 and rounds down; the half keeps it from coming one short.
        "max_features": min(1.0, (drawn + 0.5) / with_twins),
        "min_samples_split": int(rules.min_samples_split),
        "min_samples_leaf": int(rules.min_samples_leaf),
        "max_depth": None if rules.max_depth >= UNLIMITED_DEPTH else int(rules.max_depth),
        "n_streams": 1,
    }


def _histograms(size: int, n_classes: int, weighted: bool) -> dict[str, int]:
    """`n_classes` is 1 for a regression."""
    # A cell has a count, a regression's sum, and perhaps a weight. Each bin also has its quantile,
    # and cuML allows one more cell and quantile for alignment.
    cell = 8 * (1 + (n_classes == 1) + weighted)
    fitting = (HISTOGRAM_BYTES - cell - 8) // (n_classes * cell + 8)
    n_bins = min(size, max(FEWEST_QUANTILES, fitting))
    workspace = min(MOST_WORKSPACE_BYTES, int(WORKSPACE_SHARE * device.free_bytes()))
    n_nodes = workspace // (COLUMNS_AT_ONCE * n_bins * n_classes * cell)
    # Every batch ends in a wait. No level of a tree has more nodes to split than half its rows.
    return {"n_bins": n_bins, "max_batch_size": max(1, min(size // 2, n_nodes))}


def _is_one_hot(response: Response) -> bool:
    """Then Gini impurity is the squared error summed over the outputs."""
    if np.any((response.importance != 0) & (response.importance != 1)):
        return False
    shares = response.shares
    return bool(((shares.sum(axis=1) == 1) & (shares.max(axis=1) == 1)).all())


def _one_output(response: Response, key: int) -> Array:
    """cuML regresses one output, so each tree takes its own random projection of several.

    A split's expected gain along a Gaussian direction is its gain summed over the outputs.
    """
    xp = namespace(response.shares)
    target = response.shares[:, 0]
    if len(response.span) > 1:
        normal = np.random.RandomState(key % 2**32).standard_normal(len(response.span))
        direction = normal * response.importance
        target = (response.shares * move(direction / np.abs(direction).sum(), xp)).sum(axis=1)
    # On this grid every sum is exact, so the order of cuML's atomic additions cannot matter.
    steps = 2.0 ** (EXACT_BITS - len(target).bit_length())
    return xp.rint(target * steps) / steps


def _single_leaf() -> Trees:
    node = np.zeros(1, np.int32)
    no_ranks = np.empty((1, 0), np.uint8)
    return Trees(np.arange(2), node, node, np.zeros(1), np.empty((0, 1)), no_ranks)
