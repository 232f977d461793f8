import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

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

pytestmark = pytest.mark.gpu


def test_cudf_is_encoded_on_the_device_as_pandas_is():
    cudf = pytest.importorskip("cudf")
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
    cupy = pytest.importorskip("cupy")
    X = cupy.eye(3, dtype="float32")
    assert_array_equal(learn_schema(X)[1].get(), np.eye(3), strict=True)
    X[2, 1] = np.inf
    with pytest.raises(ValueError, match=r"'x1'.*row 2"):
        learn_schema(X)


@pytest.mark.parametrize(("library", "constructor"), [("cupy", "array"), ("cudf", "Series")])
def test_only_the_response_stays_on_the_device(library, constructor):
    y = getattr(pytest.importorskip(library), constructor)([5, 2, 5])
    assert is_device_array(check_response(y, 3).values)
    assert_array_equal(check_labels(y, 3)[1], [1, 0, 1])
    assert_array_equal(check_weights(y, 3), [5, 2, 5])
    assert_array_equal(check_clusters(y, 3), [0, 1, 0])
