"""Histograms found by subtraction give the trees that counting each node's rows gives."""

import pytest

from gpuvar.engines.cpu import workspace
from gpuvar.engines.cpu.engine import CpuEngine
from tests.support.host_cuda_cases import assert_same_trees, make_case, run

MIXED = ("normal", "category", "ties", "wide category", "normal", "rare", "normal")
CASES = {
    "one output": {},
    "lopsided splits": {"response": "skewed", "max_features": 7},
    "missing values": {"missing": 0.2},
    "classes": {"response": "classes"},
    "weights": {"weighted": True},
    "weighted outputs": {"response": "outputs", "weighted": True, "missing": 0.1},
    "large leaves": {"min_samples_leaf": 70},
    "large splits": {"min_samples_split": 300},
    "shallow": {"max_depth": 2},
    "trees of unequal sizes": {"clustered": True},
    "draws past constant columns": {"columns": ("constant",) * 3 + ("ties",), "max_features": 2},
    "more rows than a chunk": {"n": 20_000, "min_samples_split": 500},
    "along paths": {"n_queries": 5},
}


@pytest.mark.parametrize("large_node", [2, 100, workspace.LARGE_NODE])
@pytest.mark.parametrize("name", CASES)
def test_inheriting_changes_no_tree(monkeypatch, name, large_node):
    case = make_case(**{"n": 5000, "columns": MIXED, "min_samples_split": 20} | CASES[name])
    monkeypatch.setattr(workspace, "LARGE_NODE", large_node)
    inherited = run(CpuEngine(), case)
    monkeypatch.setattr(workspace, "MOST_PLANES_KEPT", 0)
    assert_same_trees(inherited.trees, run(CpuEngine(), case).trees)
