import importlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpuvar
from gpuvar.arrays import is_device_array
from gpuvar.data import (
    check_clusters,
    check_labels,
    check_response,
    check_weights,
    learn_schema,
    lives_on_device,
    row_labels,
)
from tests.support import fake_cudf
from tests.support.fake_cupy_engines import setting

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")


@pytest.fixture(params=["test doubles", pytest.param("gpu", marks=pytest.mark.gpu)], autouse=True)
def gpu(request):
    """The test double's device, or None on a real one."""
    if request.param == "gpu":
        pytest.importorskip("cudf")
        yield None
    else:
        with setting("cpu-engine-on-the-test-double") as gpu, fake_cudf.installed():
            yield gpu


@pytest.fixture
def cudf(gpu):
    return importlib.import_module("cudf")


def mixed_frame(n):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "size": random.normal(size=n),
            "rooms": pd.array(random.integers(5, size=n)),
            "town": random.choice(["Ayr", "Bath", "Cork"], n),
            "kind": pd.Categorical(random.choice(["flat", "house"], n)),
            "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(999, size=n), "D"),
        },
        index=np.arange(n) + 100,
    )
    y = frame["size"] + (frame["town"] == "Bath") + frame["sold"].dt.year
    return frame.mask(random.random(frame.shape) < 0.1), y


def test_cudf_is_encoded_on_the_device_as_pandas_is(cudf):
    times = pd.to_datetime(["2020-01-01 00:00:01", None, "1960-01-01 00:00:00"])
    host = pd.DataFrame(
        {
            "number": [1.5, None, 3],
            "count": pd.array([1, None, 3]),
            "flag": pd.array([True, None, False]),
            "text": ["b", None, "a"],
            "category": pd.Categorical([20, None, 10]),
            "grade": pd.Categorical(["low", None, "high"], ["low", "high"], ordered=True),
            "time": times,
            "zoned": times.tz_localize("Asia/Tokyo"),
            "span": times - times[0],
        },
        index=[7, 8, 9],
    )
    device = cudf.from_pandas(host)
    expected_schema, expected = learn_schema(host)
    schema, matrix = learn_schema(device)
    assert schema == expected_schema
    assert_array_equal(matrix.get(), expected)
    assert_array_equal(schema.encode(device[list(host)[::-1]]).get(), expected)
    assert lives_on_device(device)
    assert row_labels(device).tolist() == [7, 8, 9]


def test_cupy_stays_on_the_device():
    cupy = importlib.import_module("cupy")
    X = cupy.eye(3, dtype="float32")
    assert_array_equal(learn_schema(X)[1].get(), np.eye(3), strict=True)
    X[2, 1] = np.inf
    with pytest.raises(ValueError, match=r"'x1'.*row 2"):
        learn_schema(X)


@pytest.mark.parametrize(("library", "constructor"), [("cupy", "array"), ("cudf", "Series")])
def test_only_the_response_stays_on_the_device(library, constructor):
    y = getattr(importlib.import_module(library), constructor)([5, 2, 5])
    assert is_device_array(check_response(y, 3).values)
    assert_array_equal(check_labels(y, 3)[1], [1, 0, 1])
    assert_array_equal(check_weights(y, 3), [5, 2, 5])
    assert_array_equal(check_clusters(y, 3), [0, 1, 0])


def test_a_forest_on_cudf_is_the_forest_on_pandas(cudf):
    X, y = mixed_frame(200)
    columns = X, y, 1 + y.abs() % 2, pd.Series(np.arange(200) // 2).astype(str)

    def results(convert):
        features, *others = map(convert, columns)
        forest = gpuvar.MatchedForestRegressor(20, engine="cpu", random_state=0)
        forest.fit(features, *others)
        new = convert(X.iloc[:9, ::-1])
        return forest.predict_interval(new), forest.partial_dependence(new, "town")

    for ours, theirs in zip(results(cudf.from_pandas), results(lambda each: each), strict=True):
        assert is_device_array(ours.upper)
        assert_allclose(ours.upper.get(), theirs.upper)
        assert ours.index.equals(theirs.index)


def test_cudf_labels_may_be_text_or_categories(cudf):
    X, y = mixed_frame(100)
    labels = pd.Series(np.where(y > y.median(), "dear", "cheap"), X.index)
    for each in (labels, labels.astype("category")):
        ours, theirs = (
            gpuvar.MatchedForestClassifier(20, engine="cpu", random_state=0)
            .fit(*table)
            .predict(table[0])
            for table in ((cudf.from_pandas(X), cudf.from_pandas(each)), (X, each))
        )
        assert_array_equal(ours, theirs)


def test_reading_cudf_brings_only_its_levels_to_the_host(cudf, gpu):
    if gpu is None:
        pytest.skip("counts what only the test double records")
    learn_schema(cudf.from_pandas(mixed_frame(5000)[0]))
    assert gpu.bytes_to_host < 500


def test_bad_cudf_columns_are_named(cudf):
    with pytest.raises(TypeError, match="'parts'"):
        learn_schema(cudf.from_pandas(pd.DataFrame({"parts": [[1], [2, 3]]})))
    with pytest.raises(ValueError, match="row 1"):
        check_response(cudf.from_pandas(pd.Series([1, None, 3], dtype="Int64")), 3)
