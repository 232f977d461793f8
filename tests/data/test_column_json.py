import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpuvar.data import Schema, learn_schema


@pytest.mark.parametrize("named", [True, False])
def test_round_trip(named):
    levels = [
        ["é", "1"],
        [2**60 + 1, 2],
        [0.1, 2.0],
        [True, False],
        [date(2020, 1, 1), date(1, 1, 1)],
        pd.to_datetime(["2020-01-01 01:02:03.5", None], utc=True),
        [timedelta(days=1), timedelta(microseconds=-1)],
    ]
    X = pd.DataFrame({i: pd.Categorical(pair).repeat(300) for i, pair in enumerate(levels)})
    X[7] = pd.Categorical([1.0] * 600, [1.0, np.inf], ordered=True)
    X[8] = [f"v{i % 300}" for i in range(600)]
    X[9], X[10], X[11] = None, 1.5, pd.Timestamp("2020-01-01")
    X = X.rename(columns=str) if named else X
    schema, matrix = learn_schema(X)
    restored = Schema.from_json(json.loads(json.dumps(schema.to_json(), allow_nan=False)))
    assert restored == schema
    assert repr(restored) == repr(schema)  # Equality alone takes True for 1.
    assert_array_equal(restored.encode(X), matrix)


@pytest.mark.parametrize(
    "change",
    [
        {"name": 1},
        {"name": "n"},
        {"kind": "text"},
        {"kind": "number"},
        {"ordered": 1},
        {"empty": True},
        {"extra": 1},
        {"pooled": ["z"]},
        {"levels": "ab"},
        {"levels": []},
        {"levels": ["a", "a"]},
        {"levels": list(range(256))},
        *({"levels": [level]} for level in (None, [], {}, np.nan, np.inf, 10**400)),
        {"levels": [{"date": "soon"}]},
        {"levels": [{"date": "2020-01-01T00:00+01:00"}]},
        {"levels": [{"microseconds": 10**30}]},
    ],
)
def test_an_inconsistent_column_is_refused(change):
    record = learn_schema(pd.DataFrame({"c": ["a", "b"], "n": [1, 2]}))[0].to_json()
    record["columns"][0].update(change)
    with pytest.raises(ValueError, match="Invalid schema"):
        Schema.from_json(record)


@pytest.mark.parametrize(
    "record", [None, [], {}, {"named": True, "columns": []}, {"named": True, "columns": [1]}]
)
def test_a_malformed_schema_is_refused(record):
    with pytest.raises(ValueError, match="Invalid schema"):
        Schema.from_json(record)


SPELLING = {"from_file": True, "decimal": ",", "date_order": None, "currency": "€", "gaps": ["-9"]}
SPELLING |= {"first_year": 1930, "percent": False}


def with_spelling(spelling):
    record = learn_schema([[1]])[0].to_json()
    assert "spelling" not in record["columns"][0]
    record["columns"][0]["spelling"] = spelling
    return record


def test_a_spelling_is_stored():
    schema = Schema.from_json(with_spelling(SPELLING))
    assert schema.to_json() == with_spelling(SPELLING)
    assert_array_equal(schema.encode([["1.200,5 €"], ["-9,0"]]), [[1200.5], [np.nan]])
    assert_array_equal(schema.encode(np.array([[-9], [9]])), [[np.nan], [9]])


@pytest.mark.parametrize(
    "change",
    [
        {"decimal": ";"},
        {"date_order": []},
        {"currency": 1},
        {"gaps": [1]},
        {"from_file": 1},
        {"first_year": 0},
        {"first_year": True},
        {"percent": 1},
        {"x": 1},
    ],
)
def test_a_malformed_spelling_is_refused(change):
    with pytest.raises(ValueError, match="Invalid schema"):
        Schema.from_json(with_spelling(SPELLING | change))
