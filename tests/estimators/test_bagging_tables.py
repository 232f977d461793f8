"""What an estimator is given, and what a model keeps, of the caller's table."""

import pickle
import pickletools
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.exceptions import DataConversionWarning
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from gpuvar import MatchedBaggingRegressor, MatchedForestRegressor
from gpuvar.data import RawSchema, learn_raw_schema, owned, schema_from_state, schema_to_state

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
BIG = 2**60 + 1
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"count": RNG.integers(100, size=60), "noise": RNG.normal(size=60)})
Y = 2.0 * FRAME["count"].to_numpy()
LIBRARIES = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table]


def bag(estimator):
    return MatchedBaggingRegressor(estimator, 8, n_jobs=1, random_state=0)


def given(trained, new):
    schema = learn_raw_schema(trained)[0]
    return schema.as_table(schema.encode(new))


def test_a_pipeline_can_select_integer_columns_and_a_grid_is_not_truncated():
    integers = make_column_transformer(("passthrough", make_column_selector(dtype_include="int64")))
    model = bag(make_pipeline(integers, LinearRegression())).fit(FRAME, Y)
    assert_allclose(model.predict(FRAME), Y, atol=1e-9)
    assert_allclose(model.predict(FRAME + 0.5), Y + 1)
    for grid in ([1.5, 2], None):
        curve = model.partial_dependence(FRAME[:30], "count", grid=grid, grid_resolution=4)
        assert (curve.index % 1 != 0).any()
        assert_allclose(curve.estimate, 2 * curve.index)


def test_every_pandas_type_comes_back_as_it_was():
    frame = pd.DataFrame(
        {
            "big": [BIG, 1],
            "small": np.float32([0.1, np.nan]),
            "nullable": pd.array([BIG, None]),
            "flag": [True, False],
            "gappy flag": pd.array([False, None]),
            "object flag": [False, None],
            "arrow": pd.array([BIG, None], "int64[pyarrow]"),
            "grade": pd.Categorical(["b", None], ["b", "a"], ordered=True),
            "text": ["NA", None],
            "day": pd.to_datetime(["2024-01-31 00:00:00.000000001", None], utc=True),
            "wait": pd.to_timedelta([1, None], "s"),
        }
    )
    for columns in (list(frame), ["big", "small"], *([name] for name in frame)):
        pd.testing.assert_frame_equal(
            given(frame[columns], frame), frame[columns], check_exact=True
        )


@pytest.mark.parametrize("library", LIBRARIES[1:])
def test_other_libraries_keep_their_values(library):
    moment = datetime(2024, 1, 31, tzinfo=UTC)
    table = library({"id": [BIG, None], "flag": [False, None], "day": [moment, None]})
    frame = given(table, table)
    assert [dtype.kind for dtype in frame.dtypes] == ["i", "b", "M"]
    assert [frame[name][0] for name in frame] == [BIG, False, moment]
    assert frame.iloc[1].isna().all()


@pytest.mark.parametrize(
    ("trained", "new"),
    [
        ([True, False], [False, None]),
        ([1, 2], [3, None]),
        (np.int8([1, 2]), [300, 1]),
        (np.float32([1, 2]), [0.1, 1]),
        (pd.Categorical(["b", "c"]), ["a", "c"]),
        (np.array([0, 1], "M8[s]"), np.array([1, 2], "M8[ms]")),
    ],
)
def test_new_values_that_the_type_cannot_hold_are_not_changed(trained, new):
    found = given(pd.DataFrame({"c": trained}), pd.DataFrame({"c": new}))["c"]
    assert found.isna().tolist() == pd.isna(new).tolist()
    assert found.dropna().tolist() == pd.Series(new).dropna().tolist()


def test_members_of_a_first_release_pickle_still_get_floats():
    schema = RawSchema(("count", "town"), (np.dtype("int64"), np.dtype(object)))
    table = schema.as_table(schema.encode(pd.DataFrame({"count": [1], "town": ["a"]})))
    assert table["count"].dtype == float


@pytest.mark.parametrize("library", LIBRARIES)
def test_columns_are_matched_by_name(library):
    columns = FRAME.to_dict("list")
    model = bag(LinearRegression()).fit(library(columns), Y)
    for other in LIBRARIES:
        assert_allclose(model.predict(other(dict(reversed(columns.items())))), Y, atol=1e-9)


@pytest.mark.parametrize("X", [FRAME.assign(town=pd.Categorical(["a"] * 60)), FRAME.to_numpy()])
def test_a_schemas_state_names_none_of_our_classes(X):
    schema = learn_raw_schema(X)[0]
    stored = pickle.dumps(schema_to_state(schema))
    assert not any("gpuvar" in str(argument) for _, argument, _ in pickletools.genops(stored))
    assert schema_from_state(pickle.loads(stored)) == schema


class Lender:
    def __init__(self, values):
        self.values = np.array(values, dtype=float)

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize(
    "model", [bag(LinearRegression()), MatchedForestRegressor(40, n_jobs=1, random_state=0)]
)
def test_changing_the_inputs_after_fit_changes_nothing(model):
    def out_of_bag():
        return model.oob_interval().to_frame()

    inputs = [Lender(FRAME), Lender(Y + FRAME["noise"]), Lender(1 + np.arange(60) % 3)]
    model.fit(*(each.values.copy() for each in inputs))
    expected = out_of_bag()
    model.fit(*inputs)
    for each in inputs:
        each.values[:] = 1
    pd.testing.assert_frame_equal(out_of_bag(), expected)

    labels = np.arange(60)
    model.fit(FRAME.set_axis(pd.Index(labels, copy=False)), Y)
    labels[:] = 0
    assert out_of_bag().index.tolist() == list(range(60))


def test_a_matrix_is_copied_only_if_it_may_be_the_callers():
    matrix = np.eye(2)
    assert owned(matrix, np.eye(2, dtype=int)) is matrix
    assert owned(matrix, pd.DataFrame(matrix)) is matrix
    assert not np.shares_memory(owned(matrix, matrix), matrix)


def test_xarray():
    xarray = pytest.importorskip("xarray")
    X = xarray.DataArray(FRAME.to_numpy())
    model = bag(LinearRegression()).fit(X, xarray.DataArray(Y, name="y"))
    assert_array_equal(model.predict(X), model.predict(FRAME.to_numpy()))
    assert_allclose(model.predict(X), Y, atol=1e-9)


@pytest.mark.parametrize("through_pipeline", [False, True])
def test_warnings_point_at_the_callers_line(through_pipeline):
    model = bag(LinearRegression())
    model = make_pipeline(model) if through_pipeline else model
    with pytest.warns(DataConversionWarning) as at_fit:
        model.fit(FRAME, Y[:, None])
    with pytest.warns(UserWarning, match="feature names") as at_predict:
        model.predict(FRAME.to_numpy())
    assert {warning.filename for warning in [*at_fit, *at_predict]} == {__file__}
