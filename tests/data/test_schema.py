import subprocess
import sys
import tracemalloc
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gpuvar.data import learn_schema, lives_on_device, row_labels

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan
DAY = 86_400

DATA = {
    "size": [1.5, None, 3.0, 4.0],
    "town": ["b", "a", None, "b"],
    "new": [True, False, True, None],
    "sold": [date(1970, 1, 2), None, date(1969, 12, 31), date(1970, 1, 1)],
}
ENCODED = [[1.5, 1, 1, DAY], [nan, 0, 0, nan], [3, nan, 1, -DAY], [4, 1, nan, 0]]
ROWS = [list(row) for row in zip(*DATA.values(), strict=True)]
FRAMES = {
    "pandas": lambda: pd.DataFrame(DATA),
    "objects": lambda: pd.DataFrame(DATA, dtype=object),
    "nullable": lambda: pd.DataFrame(DATA).convert_dtypes(),
    "arrow-backed": lambda: pa.table(DATA).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda: pa.table(DATA),
    "polars": lambda: pl.DataFrame(DATA),
    "lazy": lambda: pl.LazyFrame(DATA),
}


@pytest.fixture
def schema():
    return learn_schema(pd.DataFrame(DATA))[0]


@pytest.mark.parametrize("library", FRAMES)
def test_every_library_gives_the_same_schema_and_matrix(library, schema):
    learned, matrix = learn_schema(FRAMES[library]())
    assert learned == schema
    assert [column.kind for column in learned.columns] == ["number", "category", "boolean", "date"]
    assert learned.names == tuple(DATA)
    assert_array_equal(learned.n_levels, np.int32([0, 2, 0, 0]), strict=True)
    assert_array_equal(matrix, np.array(ENCODED), strict=True)
    assert matrix.flags.c_contiguous
    assert_array_equal(schema.encode(FRAMES[library]()), ENCODED)


@pytest.mark.parametrize("X", [ROWS, np.array(ROWS, dtype=object), pd.DataFrame(ROWS)])
def test_tables_without_names(X):
    schema, matrix = learn_schema(X)
    assert schema.names is None
    assert_array_equal(matrix, ENCODED)
    assert_array_equal(schema.encode(X), ENCODED)


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (np.array([["1.5", "b"], ["nan", "a"]]), [[1.5, 1], [nan, 0]]),
        (np.array([[b"2", b"b"], [b"3", b"a"]]), [[2, 1], [3, 0]]),
        (np.array([["2", "b"], ["3", "a"]], dtype="T"), [[2, 1], [3, 0]]),
        ([[1, "b"], [2, nan]], [[1, 0], [2, nan]]),
        ([[1, Decimal("0.1")], [None, 2]], [[1, 0.1], [nan, 2]]),
        (np.ma.masked_equal([[1, -9], [2, 3]], -9), [[1, nan], [2, 3]]),
        (np.array([(1, "b"), (2, "a")], dtype=[("n", int), ("t", "U1")]), [[1, 1], [2, 0]]),
        (np.array([[True], [False]]), [[1], [0]]),
        (np.asfortranarray(np.float32([[1, 2], [3, 4]])), [[1, 2], [3, 4]]),
    ],
)
def test_array_forms(X, expected):
    matrix = learn_schema(X)[1]
    assert_array_equal(matrix, np.array(expected, dtype=float), strict=True)
    assert matrix.flags.c_contiguous


def test_dask_collections_are_computed():
    dd, da = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask.array")
    frame = dd.from_pandas(pd.DataFrame(DATA)[["size", "town"]], npartitions=2)
    assert_array_equal(learn_schema(frame)[1], np.array(ENCODED)[:, :2])
    assert_array_equal(learn_schema(da.from_array(np.eye(4), chunks=2))[1], np.eye(4))


def test_polars_needs_no_pyarrow_and_nothing_optional_is_imported():
    script = """
import datetime, decimal, sys
sys.modules["pyarrow"] = None
from gpuvar.data import check_labels, learn_schema
learn_schema([[1, "a"]])
assert not {"polars", "dask", "cupy", "cudf"} & set(sys.modules)
import polars as pl
X = pl.DataFrame(
    {"a": ["y", "x"], "b": [datetime.date(1970, 1, 2)] * 2, "c": [decimal.Decimal(2)] * 2}
).with_columns(d=pl.col("a").cast(pl.Categorical))
assert learn_schema(X)[1].tolist() == [[1, 86400, 2, 1], [0, 86400, 2, 0]]
assert check_labels(X["d"], 2)[1].tolist() == [1, 0]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_float_matrix_is_not_copied():
    X = np.random.default_rng(0).normal(size=(5, 3))
    schema, matrix = learn_schema(X)
    assert np.shares_memory(matrix, X)
    assert np.shares_memory(schema.encode(X), X)


def test_a_frame_is_copied_once():
    X = pd.DataFrame(np.ones((20_000, 20), dtype=np.float32)).rename(columns=str)
    X["0"] = ["a", "b"] * 10_000
    tracemalloc.start()
    matrix = learn_schema(X)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * matrix.nbytes


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.eye(2) * 1j, ValueError, "Complex data not supported"),
        (pd.DataFrame({"z": [1j]}), ValueError, "Complex data not supported: Column 'z'"),
        (np.array([[1j], [None]]), ValueError, "Complex data not supported"),
        ([1, 2], ValueError, "Reshape your data"),
        (pd.Series([1, 2]), ValueError, "Reshape your data"),
        (np.ones((2, 2, 2)), ValueError, "2-D"),
        (None, ValueError, "got NoneType"),
        ("train.csv", ValueError, "got str"),
        (np.ones((0, 2)), ValueError, "0 sample"),
        (pd.DataFrame(index=[1]), ValueError, "0 feature"),
        ([[1, 2], [3]], ValueError, "same length"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), ValueError, r"duplicated.*\['a'\]"),
        (pd.DataFrame({"d": [1, {}]}), TypeError, "'d'.*dict.*argument must be .* string.* number"),
        (pl.DataFrame({"d": [[1]]}), TypeError, "'d'.*List"),
    ],
)
def test_unusable_tables_are_refused(X, error, message):
    with pytest.raises(error, match=message):
        learn_schema(X)


@pytest.mark.parametrize("wrap", [np.array, pd.DataFrame, lambda X: np.array(X, dtype=str)])
def test_infinity_names_the_column_and_first_row(wrap):
    bad = wrap([[0, 1], [nan, 1], [0, -np.inf], [np.inf, np.inf]])
    for read in (learn_schema, learn_schema(np.eye(2))[0].encode):
        with pytest.raises(ValueError, match=r"'x1'.*infinity.*row 2"):
            read(bad)


def test_columns_are_matched_by_name_and_extras_ignored(schema):
    X = pd.DataFrame(DATA).assign(junk=[{}, {}, np.inf, 1j])
    assert_array_equal(schema.encode(X[X.columns[::-1]]), ENCODED)


def test_a_missing_or_repeated_column_is_named(schema):
    X = pd.DataFrame(DATA)
    with pytest.raises(ValueError, match="missing columns that Owner was fitted with: 'town'"):
        schema.encode(X.drop(columns="town"), "Owner")
    with pytest.raises(ValueError, match=r"duplicated.*town"):
        schema.encode(X[[*X, "town"]])


def test_names_on_one_side_only_warn(schema):
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        assert_array_equal(schema.encode(ROWS), ENCODED)
    with pytest.warns(UserWarning, match="X has feature names"):
        assert_array_equal(learn_schema(ROWS)[0].encode(pd.DataFrame(DATA)), ENCODED)
    with pytest.raises(ValueError, match="X has 2 features, but Owner is expecting 4"):
        schema.encode(np.eye(2), "Owner")


def test_a_row_alone_is_encoded_as_in_a_batch(schema):
    for row, expected in zip(ROWS, ENCODED, strict=True):
        for frame in (pd.DataFrame, pl.DataFrame):
            assert_array_equal(
                schema.encode(frame([dict(zip(DATA, row, strict=True))])), [expected]
            )


def test_unseen_categories_become_missing_with_one_warning():
    schema = learn_schema(pd.DataFrame({"a": ["p", "q"], "b": ["r", "s"]}))[0]
    with pytest.warns(UserWarning, match="'y' in column 'a'; 'z' in column 'b'") as caught:
        matrix = schema.encode(pd.DataFrame({"a": ["y", "q"], "b": ["z", "z"]}))
    assert len(caught) == 1
    assert_array_equal(matrix, [[nan, nan], [1, nan]])


def test_position(schema):
    assert [schema.position(feature) for feature in ("new", 1, np.int64(3))] == [2, 1, 3]
    for feature in ("old", 4, -1, True, 1.0):
        with pytest.raises(ValueError, match=f"Unknown feature {feature!r}.*'size'"):
            schema.position(feature)


@pytest.mark.parametrize("position", range(4))
def test_grid_values_encode_and_decode(schema, position):
    values = list(DATA.values())[position]
    codes = schema.encode_values(position, values)
    assert_array_equal(codes, np.array(ENCODED)[:, position])
    decoded = schema.decode_values(position, codes)
    assert_array_equal(pd.isna(decoded), pd.isna(values))
    assert decoded[0] == (np.datetime64(values[0]) if position == 3 else values[0])
    assert_array_equal(schema.encode_values(position, decoded), codes)


def test_bad_grids_are_refused(schema):
    with pytest.raises(ValueError, match="1-D"):
        schema.encode_values(0, [[1]])
    with pytest.raises(ValueError, match="infinity"):
        schema.encode_values(0, [np.inf])
    with pytest.raises(ValueError, match="codes 0 to 1"):
        schema.decode_values(1, [0.5])


def test_row_labels_and_location():
    X = pd.DataFrame(DATA, index=list("wxyz"))
    assert row_labels(X).tolist() == list("wxyz")
    assert row_labels(ROWS) is None
    assert row_labels(pl.DataFrame(DATA)) is None
    assert not lives_on_device(X)


def test_padding_and_case_of_names_matter_only_where_they_tell_columns_apart():
    schema = learn_schema(pd.DataFrame({"area": [1], "x": [2], "X": [3]}))[0]
    assert schema.encode(pd.DataFrame({"X": [3], "x": [2], " Area": [1]})).tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match=r"missing columns.*: 'X'\."):
        schema.encode(pd.DataFrame({"area": [1], "x": [2]}))
