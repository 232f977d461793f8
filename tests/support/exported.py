"""A forest's trees as Treelite holds them, walked without any of gpuvar's code."""

from types import SimpleNamespace

import numpy as np
import pytest

FIELDS = {"left": "cleft", "right": "cright", "column": "split_index", "size": "data_count"}
CATEGORICAL_TEST = 2


def treelite_trees(model):
    pytest.importorskip("treelite")
    exported = model.to_treelite(ratio=model._model.job.estimand.needs_averages)
    # A field is a view of the model's memory.
    return [
        SimpleNamespace(
            field=field, owner=exported, **{k: field(v).copy() for k, v in FIELDS.items()}
        )
        for field in (exported.get_tree_accessor(at).get_field for at in range(exported.num_tree))
    ]


def goes_left(tree, node, x):
    def field(name):
        return tree.field(name)[node]

    left = x <= field("threshold")
    if field("node_type") == CATEGORICAL_TEST:
        listed = tree.field("category_list")[
            field("category_list_begin") : field("category_list_end")
        ]
        left = np.isin(x, listed) != field("category_list_right_child")
    return np.where(np.isnan(x), bool(field("default_left")), left)


def rows_in_nodes(tree, features, rows):
    held = {0: rows}
    for node in np.flatnonzero(tree.left >= 0):
        left = goes_left(tree, node, features[held[node], tree.column[node]])
        held[tree.left[node]], held[tree.right[node]] = held[node][left], held[node][~left]
    return [held[node] for node in range(len(held))]
