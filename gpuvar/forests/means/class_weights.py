"""From `class_weight` to a weight for each row."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gpuvar.arrays import Array, occurrences, ratio
from gpuvar.estimands import Sample, WeightedMean
from gpuvar.trees.leaves import Leaves
from gpuvar.trees.training import SplitTarget

BALANCED, BALANCED_IN_EACH_TREE = "balanced", "balanced_subsample"


@dataclass(frozen=True)
class BalancedProportions(WeightedMean):
    """Class proportions, with each tree's rows weighted so that its classes weigh the same."""

    name: ClassVar[str] = "balanced shares"
    splits_on_table: ClassVar[bool] = False

    def split_target(self, sample: Sample) -> SplitTarget:
        return SplitTarget(sample.response, self.sample_weights(sample))

    def sample_weights(self, sample: Sample) -> Array:
        indicators, tree = sample.response, sample.tree
        cell = tree * max(2, indicators.shape[1]) + classes_of(indicators)
        classes = Leaves.of(cell)
        weights = super().sample_weights(sample)
        totals = classes.mean(weights[:, None])[:, 0] * classes.sizes
        tree_sizes = occurrences(tree, len(sample.subsamples.keys))
        return weights / totals[classes.of_row] * tree_sizes[tree]


def classes_of(indicators: Array) -> Array:
    """Of two classes, only the second has a column."""
    return indicators[:, 0] > 0 if indicators.shape[1] == 1 else indicators.argmax(axis=1)


def with_class_weights(
    class_weight: Any, classes: np.ndarray, codes: np.ndarray, weights: np.ndarray | None
) -> np.ndarray | None:
    """`weights` times the weight of each row's class. Balancing within trees happens later."""
    if isinstance(class_weight, Mapping):
        per_class = _given(class_weight, classes)
    elif class_weight is None or _is(class_weight, BALANCED_IN_EACH_TREE):
        return weights
    elif _is(class_weight, BALANCED):
        totals = np.bincount(codes, weights, len(classes))
        per_class = ratio(totals.sum() / np.count_nonzero(totals), totals)
    else:
        raise ValueError(
            f"class_weight must be None, {BALANCED!r}, {BALANCED_IN_EACH_TREE!r} or a dict from "
            f"class to weight; got class_weight={class_weight!r}."
        )
    product = per_class[codes] if weights is None else per_class[codes] * weights
    if not product.any() or not np.isfinite(product).all():
        raise ValueError(
            f"With class_weight={class_weight!r}, every row has weight zero or one has an "
            "infinite weight."
        )
    return product


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _given(class_weight: Mapping[Any, Any], classes: np.ndarray) -> np.ndarray:
    labels = pd.Index(classes).tolist()
    unknown = [key for key in class_weight if key not in labels]
    # A fold may lack a class. A stray key beside a class with no weight is a misspelling.
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(f"class_weight names {unknown}, but the classes of y are {labels}.")
    for label, weight in class_weight.items():
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise ValueError(
                f"class_weight must be finite and non-negative, but is {weight!r} for {label!r}."
            )
    return np.array([class_weight.get(label, 1) for label in labels], dtype=np.float64)
