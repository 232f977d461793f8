"""Trees to and from Treelite, the exchange format of cuML and nvForest."""

from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gpuvar.trees.format import (
    ABSENT_LEVEL,
    COLUMN_SHIFT,
    IS_CATEGORICAL,
    IS_SPLIT,
    MISSING_GOES_RIGHT,
    Trees,
    concatenate,
    level_offsets,
)

LEAF, NUMERICAL_TEST, CATEGORICAL_TEST = 0, 1, 2
NO_COMPARISON, LESS_OR_EQUAL = 0, 3
"""Treelite's codes for node types and operators, from its serialisation format."""


def to_treelite(trees: Trees, n_levels: np.ndarray, sizes: np.ndarray | None = None) -> Any:
    """A float64 `treelite.Model` that averages these host trees, on the encoded matrix.

    Several outputs become the classes of one target, the only vector leaves nvForest reads.
    `sizes` are the rows in each node.
    """
    model = _model_of_leaves(trees.n_trees, len(n_levels), trees.n_outputs)
    starts, lent = level_offsets(n_levels), []
    for at in range(trees.n_trees):
        tree, accessor = trees.section(at, at + 1), model.get_tree_accessor(at)
        fields = _test_fields(tree) | _leaf_fields(tree) | _category_fields(tree, starts)
        if sizes is not None:
            fields |= _size_fields(sizes[trees.offsets[at] : trees.offsets[at + 1]])
        for name, values in fields.items():
            lent.append(np.ascontiguousarray(values))
            accessor.set_field(name, _unowned(lent[-1]))
    return type(model).deserialize_bytes(model.serialize_bytes())


def from_treelite(model: Any) -> Trees:
    """The trees of a model whose tests are all `x <= threshold`, as cuML's are."""
    n_outputs = int(model.get_header_accessor().get_field("leaf_vector_shape").prod())
    accessors = map(model.get_tree_accessor, range(model.num_tree))
    return concatenate([_read_tree(accessor.get_field, n_outputs) for accessor in accessors])


def _unowned(values: np.ndarray) -> np.ndarray:
    """A view that does not keep `values` alive. Treelite borrows an array and never releases it,
    even when the model is gone, so it gets these and the finished model is copied."""
    return np.asarray(SimpleNamespace(__array_interface__=values.__array_interface__))


def _builders() -> ModuleType:
    try:
        from treelite import model_builder
    except ModuleNotFoundError as error:
        raise ImportError('Exporting needs Treelite: pip install "gpuvar[treelite]"') from error
    return model_builder


def _model_of_leaves(n_trees: int, n_columns: int, n_outputs: int) -> Any:
    """One-leaf trees to overwrite. Building real ones would take several calls for each node."""
    builders, several = _builders(), n_outputs > 1
    builder = builders.ModelBuilder(
        threshold_type="float64",
        leaf_output_type="float64",
        metadata=builders.Metadata(
            num_feature=n_columns,
            task_type="kMultiClf" if several else "kRegressor",
            average_tree_output=True,
            num_target=1,
            num_class=[n_outputs],
            leaf_vector_shape=(1, n_outputs),
        ),
        tree_annotation=builders.TreeAnnotation(
            num_tree=n_trees, target_id=[0] * n_trees, class_id=[-1 if several else 0] * n_trees
        ),
        postprocessor=builders.PostProcessorFunc("identity_multiclass" if several else "identity"),
        base_scores=[0.0] * n_outputs,
    )
    for _ in range(n_trees):
        builder.start_tree()
        builder.start_node(0)
        builder.leaf([0.0] * n_outputs if several else 0.0)
        builder.end_node()
        builder.end_tree()
    return builder.commit()


def _test_fields(tree: Trees) -> dict[str, np.ndarray]:
    splits = tree.split & IS_SPLIT != 0
    kinds = np.where(tree.split & IS_CATEGORICAL, CATEGORICAL_TEST, NUMERICAL_TEST * splits)
    numerical = kinds == NUMERICAL_TEST
    return {
        "num_nodes": np.array([len(splits)], np.int32),
        "node_type": kinds.astype(np.int8),
        "cleft": np.where(splits, tree.child, -1).astype(np.int32),
        "cright": np.where(splits, tree.child + 1, -1).astype(np.int32),
        "split_index": np.where(splits, tree.split >> COLUMN_SHIFT, -1).astype(np.int32),
        "default_left": (splits & (tree.split & MISSING_GOES_RIGHT == 0)).astype(np.uint8),
        "threshold": np.where(numerical, tree.value, 0.0),
        "cmp": np.where(numerical, LESS_OR_EQUAL, NO_COMPARISON).astype(np.int8),
    }


def _leaf_fields(tree: Trees) -> dict[str, np.ndarray]:
    leaves, several = tree.split == 0, tree.n_outputs > 1
    vectors = tree.leaf_values[tree.value[leaves].astype(np.int64)] if several else np.empty(0)
    return {
        "leaf_value": np.where(leaves & (not several), tree.value, 0.0),
        **_ragged("leaf_vector", vectors.reshape(-1), leaves * (tree.n_outputs * several)),
    }


def _size_fields(sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Some readers take the count, and some the sum of weights."""
    present = np.ones(len(sizes), np.uint8)
    return {
        "data_count": sizes.astype(np.uint64),
        "data_count_present": present,
        "sum_hess": sizes.astype(np.float64),
        "sum_hess_present": present,
    }


def _category_fields(tree: Trees, starts: np.ndarray) -> dict[str, np.ndarray]:
    """Each list names the levels that part ways with missing values, so all others follow them."""
    nodes = np.flatnonzero(tree.split & IS_CATEGORICAL)
    columns = tree.split[nodes, None] >> COLUMN_SHIFT
    list_goes_right = np.zeros(len(tree.split), np.uint8)
    list_goes_right[nodes] = tree.split[nodes] & MISSING_GOES_RIGHT == 0
    places = starts[columns] + np.arange(np.diff(starts).max())
    ranks = tree.ranks[0].take(places, mode="clip") if len(nodes) else places
    known = (places < starts[columns + 1]) & (ranks != ABSENT_LEVEL)
    listed = known & ((ranks > tree.value[nodes, None]) == list_goes_right[nodes, None])
    lengths = np.zeros(len(tree.split), np.int64)
    lengths[nodes] = listed.sum(axis=1)
    return {
        "has_categorical_split": np.array([len(nodes) > 0], np.uint8),
        "category_list_right_child": list_goes_right,
        **_ragged("category_list", np.nonzero(listed)[1].astype(np.uint32), lengths),
    }


def _ragged(name: str, items: np.ndarray, lengths: np.ndarray) -> dict[str, np.ndarray]:
    ends = np.cumsum(lengths)
    begins = ends - lengths
    return {
        name: items,
        f"{name}_begin": begins.astype(np.uint64),
        f"{name}_end": ends.astype(np.uint64),
    }


def _read_tree(field: Any, n_outputs: int) -> Trees:
    order = _level_order(field("cleft"), field("cright"))
    kinds = field("node_type")[order]
    splits = kinds != LEAF
    if np.any(splits & ((kinds != NUMERICAL_TEST) | (field("cmp")[order] != LESS_OR_EQUAL))):
        raise ValueError("Only Treelite trees whose tests are all x <= threshold can be read.")
    flags = IS_SPLIT | MISSING_GOES_RIGHT * (field("default_left")[order] == 0)
    split = np.where(splits, field("split_index")[order] << COLUMN_SHIFT | flags, 0)
    child = np.where(splits, 2 * np.cumsum(splits) - 1, np.arange(len(order)))
    if n_outputs > 1:
        begins = field("leaf_vector_begin")[order[~splits]].astype(np.int64)
        leaf_values = field("leaf_vector")[begins[:, None] + np.arange(n_outputs)]
        at_leaves = np.cumsum(~splits) - 1
    else:
        leaf_values, at_leaves = np.empty((0, 1)), field("leaf_value")[order]
    return Trees(
        np.array([0, len(order)], np.int64),
        split.astype(np.int32),
        child.astype(np.int32),
        np.where(splits, field("threshold")[order], at_leaves).astype(np.float64),
        leaf_values.astype(np.float64),
        np.empty((1, 0), np.uint8),
    )


def _level_order(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The nodes level by level, which puts siblings side by side."""
    levels = [np.zeros(1, np.int64)]
    while len(parents := levels[-1][left[levels[-1]] >= 0]):
        levels.append(np.column_stack([left[parents], right[parents]]).reshape(-1))
    return np.concatenate(levels)
