"""A table in pieces gives the schema and the matrix of the whole."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpuvar.data import learn_schema
from gpuvar.data.schema import schema_of_partitions
from gpuvar.data.summary import summarize
from gpuvar.data.tables import read_table

pytestmark = pytest.mark.filterwarnings("error")
N = 900


def read(frame):
    return list(read_table(frame).read_columns())


def learn(names, parts):
    summaries = [[summarize(cells) for cells in part] for part in parts]
    return schema_of_partitions(names, pickle.loads(pickle.dumps(summaries)))


@pytest.mark.parametrize("cuts", [[0, N], [0, 1, 300, N], [0, 450, N - 1, N]])
def test_partitions_give_what_the_whole_frame_gives(cuts):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "number": rng.normal(size=N),
            "pooled": [f"v{code}" for code in rng.integers(400, size=N)],
            "digits at first": ["1"] * 300 + ["a", "b"] * 300,
            "empty at first": [None] * 450 + [True, False] * 225,
            "truth then numbers": pd.Series([True] * 450 + [2.5] * 450, dtype=object),
            "proved last": ["01/02/2024"] * (N - 1) + ["13/02/2024"],
            "grade": pd.Categorical(["high"] * N, ["low", "high"], ordered=True),
            "code": pd.Categorical(np.arange(N) // 100),
            "empty": "NA",
        }
    )
    expected, matrix = learn_schema(frame)
    parts = [read(frame[start:stop]) for start, stop in pairwise(cuts)]
    schema = learn(tuple(frame), parts)
    assert schema == expected == learn(tuple(frame), parts[::-1])
    for position, column in enumerate(matrix.T):
        pieces = [schema.encode_column(position, part[position]) for part in parts]
        assert_array_equal(np.concatenate(pieces), column)


def test_a_summary_does_not_grow_with_the_rows():
    frame = pd.DataFrame({"x": np.arange(50_000.0), "town": ["a", "b"] * 25_000})
    assert len(pickle.dumps([summarize(cells) for cells in read(frame)])) < 500


@pytest.mark.parametrize(
    ("trained", "values"),
    [([1.0], ["2", "oops"]), ([1.0], [2, np.inf]), ([True], [1, 7]), (["a"], ["a", np.inf])],
)
def test_errors_name_the_row_in_the_whole_table(trained, values):
    schema = learn_schema(pd.DataFrame({"c": trained}))[0]
    part = pd.DataFrame({"c": values})
    with pytest.raises(ValueError, match="at row 1001 "):
        schema.encode_column(0, read(part)[0], offset=1000)
    with pytest.raises(ValueError, match="at row 1001 "):
        schema.encode(part, offset=1000)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([1], ["a", "b"], "numbers in some partitions"),
        (*(pd.Categorical(["a"], list(order), True) for order in ("ab", "ba")), "differently"),
    ],
)
def test_partitions_that_disagree_are_refused(first, second, message):
    with pytest.raises(ValueError, match=f"'x0'.*{message}"):
        learn(None, [read(pd.DataFrame(values)) for values in (first, second)])
