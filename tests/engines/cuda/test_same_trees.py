"""The CUDA engine grows the CPU engine's trees, bit for bit."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuvar.data import learn_schema
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.forests.means.class_weights import BalancedProportions
from gpuvar.sampling.design import Design, Units
from gpuvar.trees.training import UNLIMITED_DEPTH, TrainingSet, TreeRules
from tests.support.host_cuda_cases import (
    COLUMNS,
    RESPONSES,
    Case,
    assert_matches_cpu,
    make_case,
    run,
)

MIXED = ("normal", "category", "ties", "wide category")
CASES = {
    "one output": {},
    "one row a tree": {"n": 4, "k": 1},
    "as many rows as lanes": {"k": 32},
    "one more row than lanes": {"k": 33},
    "classes, missing values, categories": {
        "response": "classes",
        "missing": 0.2,
        "columns": MIXED,
    },
    "weighted outputs": {"response": "outputs", "weighted": True, "missing": 0.1, "columns": MIXED},
    "weighted clusters": {"weighted": True, "clustered": True, "n_groups": 2, "n": 80},
    "bootstrap": {"bootstrap": True, "n": 70, "response": "rounded"},
    "draws past constant columns": {"columns": ("constant",) * 10 + ("rare",), "max_features": 1},
    "more draws than one stage": {"columns": ("ties",) * 35, "max_features": 19, "n": 80},
    "identical rows": {"columns": ("constant", "empty")},
    "constant response": {"response": "constant"},
    "adjacent floats": {"columns": ("adjacent",)},
    "large leaves": {"min_samples_leaf": 35, "response": "outputs", "weighted": True, "n": 200},
    "rules beyond any int": {"min_samples_leaf": 2**40, "min_samples_split": 2**40},
    "all 256 bins": {"n": 1200, "columns": ("normal",) * 2, "max_depth": 2},
    "255 bins and missing": {"n": 1200, "columns": ("normal",), "missing": 0.1, "max_depth": 2},
    "largest blocks": {"n": 18000, "max_depth": 2, "columns": MIXED * 5, "max_features": 17},
}


@pytest.mark.parametrize("name", CASES)
def test_named_case(device, name):
    assert_matches_cpu(make_case(**CASES[name]))


SHARED_NODES = {
    "one output": {"max_depth": 3},
    "weighted outputs": {
        "response": "outputs",
        "weighted": True,
        "missing": 0.1,
        "columns": MIXED,
        "max_depth": 2,
    },
    "draws past constant columns": {
        "columns": ("constant",) * 6 + ("ties",) * 2,
        "max_features": 3,
        "seed": 5,
        "min_samples_split": 70,
    },
    "more draws than one pass": {"columns": ("ties",) * 7, "max_features": 5, "max_depth": 1},
    "identical rows": {"columns": ("constant", "empty", "constant"), "max_features": 2},
    "constant response": {"response": "constant"},
    "no split leaves enough rows": {"columns": ("rare",), "min_samples_leaf": 40},
    "large leaves": {"max_depth": 1, "response": "classes", "n": 400},
    "trees of unequal sizes": {"clustered": True, "n": 150, "n_groups": 2, "max_depth": 1},
}


@pytest.mark.parametrize("name", SHARED_NODES)
def test_nodes_that_blocks_share(device, small_geometry, name):
    assert_matches_cpu(make_case(**{"n": 240} | SHARED_NODES[name]))


@pytest.mark.parametrize("honest", [False, True])
def test_only_the_paths_of_query_points_are_grown(device, small_geometry, honest):
    n = 500 * (1 + honest)
    case = make_case(n=n, columns=MIXED, missing=0.1, response="skewed", honest=honest, n_queries=3)
    whole = run(CpuEngine(), case._replace(along_paths=False))
    assert len(assert_matches_cpu(case).trees.split) < len(whole.trees.split) / 2


def test_paths_of_honest_trees_that_split_on_a_target_of_their_own(device, small_geometry):
    case = make_case(
        n=400, response="classes", weighted=True, clustered=True, honest=True, n_queries=3
    )
    assert_matches_cpu(case._replace(estimand=BalancedProportions()))


def test_points_follow_the_side_that_pruning_will_keep(device, small_geometry):
    """Splits set a few outliers apart, and points are there where no filling row is."""
    case = make_case(n=400, columns=("normal",), honest=True, n_groups=3, n_queries=2)
    values = case.training.features[:, 0]
    case.training.response[:, 0] += 1e3 * np.isin(values, [values.min(), values.max()])
    assert_matches_cpu(case._replace(points=np.array([[-9.0], [9.0]])))


@st.composite
def problems(draw, most_rows):
    columns = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=7))
    return {
        "seed": draw(st.integers(0, 2**64 - 1)),
        "n": draw(st.sampled_from([most_rows, most_rows // 2, 70, 9])),
        "columns": columns,
        "response": draw(st.sampled_from(list(RESPONSES))),
        "missing": draw(st.sampled_from([0, 0.1, 0.6])),
        "weighted": draw(st.booleans()),
        "clustered": draw(st.booleans()),
        "bootstrap": draw(st.sampled_from([False, False, True])),
        "max_features": draw(st.integers(1, len(columns))),
        "min_samples_split": draw(st.sampled_from([2, 6, 40])),
        "min_samples_leaf": draw(st.sampled_from([1, 1, 2, 7])),
        "max_depth": draw(st.sampled_from([UNLIMITED_DEPTH, UNLIMITED_DEPTH, 1, 4])),
        "honest": draw(st.sampled_from([False, False, True])),
        "n_queries": draw(st.sampled_from([None, None, 1, 6])),
        "max_bins": draw(st.sampled_from([256, 40, 2])),
    }


@pytest.mark.parametrize(
    ("count", "most_rows"), [(20, 220), pytest.param(80, 300, marks=pytest.mark.slow)]
)
def test_random_cases(device, small_geometry, count, most_rows):
    @settings(max_examples=count)
    @given(problems(most_rows))
    def check(problem):
        assert_matches_cpu(make_case(**problem))

    check()


def test_a_slice_of_seattle(device):
    path = os.environ.get("GPUVAR_SEATTLE_CSV")
    if not path:
        pytest.skip("GPUVAR_SEATTLE_CSV is not set")
    listings = pd.read_csv(path).dropna(subset="price")[:1100]
    schema, features = learn_schema(listings.drop(columns="price"))
    assert schema.n_levels.any()
    assert np.isnan(features).any()
    price = listings[["price"]].to_numpy(float)
    training = TrainingSet(features, price, schema.n_levels, None, Units(1100))
    rules = TreeRules(4, 6, 1, UNLIMITED_DEPTH, 256)
    found = assert_matches_cpu(Case(training, rules, Design(1100, 550, 2, 1, seed=7), features))
    assert len(found.trees.split) > 400


@pytest.mark.gpu
@pytest.mark.parametrize(
    "problem",
    [
        {"n": 200, "n_groups": 10_000},
        {"n": 1_000_000, "n_groups": 2, "columns": MIXED * 3, "missing": 0.05},
        {"n": 40_000, "n_groups": 20, "response": "classes", "weighted": True, "clustered": True},
    ],
)
def test_at_full_size(problem):
    assert_matches_cpu(make_case(**problem))
