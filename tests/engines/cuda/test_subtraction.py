"""A trunk's larger child takes its histograms from its parent's and its sibling's."""

import numpy as np
import pytest

from gpuvar.engines.cuda import trunks
from tests.support.host_cuda_cases import assert_matches_cpu, make_case

pytestmark = pytest.mark.usefixtures("small_geometry")

MIXED = ("normal", "category", "ties", "wide category")
USUAL = {"n": 640, "min_samples_split": 60}
CASES = {
    "one output": {"columns": MIXED, "missing": 0.1},
    "weighted outputs": {"columns": MIXED, "response": "outputs", "weighted": True, "max_depth": 3},
    "siblings of a few rows": {"columns": MIXED, "response": "skewed", "max_depth": 6},
    "more columns than one pass": {"columns": MIXED * 3, "max_depth": 2},
    "draws past constant columns": {"columns": ("constant",) * 3 + ("ties",) * 2},
    "pure children": {"columns": ("rare", "ties"), "response": "rounded"},
    "trees of unequal sizes": {"columns": MIXED, "clustered": True, "n_groups": 2, "max_depth": 2},
    "repeated rows": {"columns": MIXED, "bootstrap": True, "n": 300},
    "paths of honest trees": {"columns": MIXED, "honest": True, "n_queries": 2, "n": 1200},
}


@pytest.mark.parametrize("name", CASES)
def test_the_trees_are_the_cpu_engines(device, request, name):
    assert_matches_cpu(make_case(**USUAL | CASES[name]))
    if device == "host":
        assert request.getfixturevalue("host").launches.count("subtract_histograms") > 1


def test_a_large_leaf_takes_its_value_from_subtracted_sums(device):
    case = make_case(**USUAL, columns=("normal",) * 2, max_features=2, weighted=True)
    case.training.response[:, 0] = np.digitize(case.training.features[:, 0], [-1, 0.8])
    assert len(assert_matches_cpu(case).trees.split) < 20


def test_histograms_outlast_the_rounds_of_other_trunks(host, monkeypatch):
    monkeypatch.setattr(trunks, "SEARCH_SHARE", 0)
    assert_matches_cpu(make_case(**USUAL, columns=MIXED, max_depth=3))
    assert "subtract_histograms" in host.launches
    assert {blocks for name, blocks, _ in host.grids if name == "choose_trunks"} == {1}


@pytest.mark.parametrize(
    ("problem", "free_bytes"),
    [({"max_features": 4}, 2**30), ({"n": 280}, 2**30), ({}, 900_000)],
    ids=["few columns are drawn", "trees are barely trunks", "memory is short"],
)
def test_both_children_are_counted_where_it_would_not_pay_or_fit(host, problem, free_bytes):
    case = make_case(**USUAL | problem, columns=MIXED * 3, max_depth=2)
    host.free_bytes = free_bytes
    assert_matches_cpu(case)
    assert "tally_trunks" in host.launches
    assert "subtract_histograms" not in host.launches
