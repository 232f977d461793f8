from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gpuvar.data import learn_schema

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan
NOON = datetime(2023, 11, 14, 12)
NOON_SECONDS = 1_699_963_200
TIMES = [NOON, NOON + timedelta(seconds=1.25), None]
TIME_SECONDS = [NOON_SECONDS, NOON_SECONDS + 1.25, nan]
SPANS = [timedelta(hours=1), timedelta(seconds=-0.5), None]
MONEY = [Decimal("0.10"), Decimal("12345.67"), None]


def frame(values):
    library = pl if isinstance(values, pl.Series) else pd
    return library.DataFrame({"c": values})


def arrow(values, dtype=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, dtype))


def objects(values):
    return pd.Series(values, dtype=object)


def learn(values):
    schema, matrix = learn_schema(frame(values))
    return schema.columns[0], matrix[:, 0]


def apply(trained, values):
    return learn_schema(frame(trained))[0].encode(frame(values))[:, 0]


@pytest.mark.parametrize(
    "values",
    [
        np.array(TIMES, dtype="M8[ms]"),
        np.array(TIMES, dtype="M8[ns]"),
        pd.Series(TIMES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        objects(TIMES),
        objects([NOON.replace(hour=14, tzinfo=timezone(timedelta(hours=2))), TIMES[1], pd.NaT]),
        arrow(TIMES),
        arrow(TIMES, pa.timestamp("ms", "America/Lima")),
        pl.Series(TIMES, dtype=pl.Datetime("ns")),
        pl.Series(TIMES).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
        ["2023-11-14T13:00+01:00", "2023-11-14 12:00:01.25", "NA"],
    ],
)
def test_an_instant_is_the_same_in_any_unit_or_zone(values):
    column, encoded = learn(values)
    assert column.kind == "date"
    assert_array_equal(encoded, TIME_SECONDS)


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (NOON_SECONDS + np.arange(2), "number", [NOON_SECONDS, NOON_SECONDS + 1]),
        ([date(9999, 12, 31), date(1, 1, 1)], "date", [253_402_214_400, -62_135_596_800]),
        (pd.PeriodIndex(["1970-02", None], freq="M"), "date", [31 * 86_400, nan]),
        *[(w(SPANS), "duration", [3600, -0.5, nan]) for w in (list, objects, arrow, pl.Series)],
        *[(w([time(1), None]), "duration", [3600, nan]) for w in (list, arrow, pl.Series)],
        *[(w(MONEY), "number", [0.1, 12345.67, nan]) for w in (list, arrow, pl.Series)],
        *[(w([True, None]), "boolean", [1, nan]) for w in (list, arrow, pl.Series, pd.array)],
        *[(w([7, None]), "number", [7, nan]) for w in (objects, arrow, pl.Series, pd.array)],
        (objects([1, 2.5, pd.NA, np.float32(3), True]), "number", [1, 2.5, nan, 3, 1]),
        (objects([1, pd.NaT]), "number", [1, nan]),
        ([" 1", "2e3", "n/a", "", "NA", "-.5"], "number", [1, 2000, nan, nan, nan, -0.5]),
        (["TRUE", "false"], "boolean", [1, 0]),
        (pd.arrays.SparseArray([0.0, 2.0]), "number", [0, 2]),
        ([5, 5], "number", [5, 5]),
        (["NA", "FR", " "], "category", [1, 0, nan]),
        (objects(["b", 1, "a"]), "category", [2, 0, 1]),
        (pd.Categorical(["2", "1", "3", "4+"]), "category", [1, 0, 2, 3]),
        (pd.Categorical([30, 4, None]), "category", [1, 0, nan]),
        (pd.cut([9, 1], [0, 5, np.inf]), "category", [1, 0]),
    ],
)
def test_kinds_and_values(values, kind, expected):
    column, encoded = learn(values)
    assert column.kind == kind
    assert_array_equal(encoded, expected)
    assert_array_equal(apply(values, values), expected)


@pytest.mark.parametrize(
    "values",
    [
        [nan, nan],
        [None, None],
        [pd.NaT, pd.NaT],
        ["", "NA"],
        pd.array([None, None], dtype="string"),
        pd.Categorical([None, None]),
        pd.Categorical([None, None], ["a"], ordered=True),
        arrow([None, None]),
        pl.Series([None, None]),
        pl.Series([None, None], dtype=pl.String),
        pl.Series([None, None], dtype=pl.Categorical),
    ],
)
def test_an_all_missing_column_goes_with_any_other(values):
    column, encoded = learn(values)
    assert (column.kind, column.n_levels) == ("number", 0)
    assert_array_equal(encoded, [nan, nan])
    assert_array_equal(apply(values, ["a", "b"]), [nan, nan])
    for trained in ([1.0], ["a"], [True], TIMES, SPANS, pd.Categorical([1])):
        assert_array_equal(apply(trained, values), [nan, nan])


@pytest.mark.parametrize(
    "values",
    [
        ["b", "a", "c", None],
        pd.Categorical(["b", "a", "c", None], ["unused", "c", "b", "a"]),
        arrow(["b", "a", "c", None], pa.dictionary(pa.int8(), pa.string())),
        pl.Series(["b", "a", "c", None], dtype=pl.Categorical),
    ],
)
def test_codes_follow_the_sorted_values_that_occur(values):
    column, encoded = learn(values)
    assert (column.levels, column.n_levels) == (("a", "b", "c"), 3)
    assert_array_equal(encoded, [1, 0, 2, nan])


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(["high", "low"], ["low", "mid", "high"], ordered=True),
        pl.Series(["high", "low"], dtype=pl.Enum(["low", "mid", "high"])),
    ],
)
def test_ordered_categories_keep_their_order(values):
    column, encoded = learn(values)
    assert column.n_levels == 0
    assert_array_equal(encoded, [2, 0])
    assert_array_equal(apply(values, ["mid", "high"]), [1, 2])


@pytest.mark.parametrize(("n_distinct", "n_pooled"), [(255, 0), (256, 2), (400, 146)])
def test_rare_levels_share_the_last_code(n_distinct, n_pooled):
    levels = [f"v{i:03}" for i in range(n_distinct)]
    values = levels * 2 + levels[-5:]
    schema, matrix = learn_schema(frame(values))
    column = schema.columns[0]
    assert column.n_levels == 255
    assert column.pooled == tuple(levels[249 : 249 + n_pooled])
    assert_array_equal(np.unique(matrix), np.arange(255))
    assert learn(pl.Series(values[::-1]))[0] == column
    assert_array_equal(schema.encode(frame(values)), matrix)
    assert schema.encode_values(0, schema.decode_values(0, [254])) == [254]
    with pytest.warns(UserWarning, match="unseen"):
        assert np.isnan(schema.encode_values(0, ["new"])).all()


def test_an_identifier_draws_one_warning():
    with pytest.warns(UserWarning, match="'c'.*identifier") as caught:
        learn([f"id{i}" for i in range(300)])
    assert len(caught) == 1


@pytest.mark.parametrize("wrap", [list, pl.Series])
@pytest.mark.parametrize(
    ("values", "stray", "row"),
    [
        (["1", "2.5", "oops", "4", "bad"], "oops", 2),
        (["NA", "NA", "NA", "1", "2", "?"], r"\?", 5),
        (["900", "1,200", "3,400"], "1,200", 1),
        (["1,5", "2,5"], "1,5", 0),
        (["$5", "$6"], r"\$5", 0),
        (["2020-01-01", "2020-02-30", "2020-03-01"], "2020-02-30", 1),
    ],
)
def test_a_quantity_never_silently_turns_categorical(wrap, values, stray, row):
    with pytest.raises(ValueError, match=f"'c'.*'{stray}' at row {row}"):
        learn(wrap(values))


def test_a_word_among_number_objects():
    with pytest.raises(ValueError, match=r"'c'.*'oops' at row 1"):
        learn([1.5, "oops", 2])


@pytest.mark.parametrize(
    ("trained", "values", "expected"),
    [
        (TIMES, ["2023-11-14T12:00:00Z", None], [NOON_SECONDS, nan]),
        (SPANS, ["0 days 00:01:00", "PT2S"], [60, 2]),
        ([1.5], ["2", "NA"], [2, nan]),
        ([1.5], pd.Categorical([7, 3]), [7, 3]),
        ([1.5], [True], [1]),
        ([True], [0.0, 1.0, nan], [0, 1, nan]),
        ([True], ["False", "1"], [0, 1]),
        (pd.Categorical([10, 20]), [20.0, nan, 10.0], [1, nan, 0]),
        (pd.Categorical([10.0, 20.0]), pl.Series([20]), [1]),
        (pd.Categorical([10, 20]), ["20", "10.0"], [1, 0]),
        (pd.Categorical(["010", "020"]), [20], [1]),
        (pd.Categorical([True, False]), [True], [1]),
        (pd.Categorical(TIMES), pl.Series(TIMES), [0, 1, nan]),
        (pd.Categorical([date(2020, 1, 1), date(2021, 1, 1)]), ["2021-01-01"], [1]),
    ],
)
def test_unambiguous_changes_of_kind_are_converted(trained, values, expected):
    assert_array_equal(apply(trained, values), expected)


@pytest.mark.parametrize(
    ("trained", "values", "message"),
    [
        ([1.5], ["a"], "numbers.*'a' at row 0"),
        ([1.5], TIMES, "numbers.*date 2023"),
        (TIMES, [nan, 5.0], "dates.*number 5.0 at row 1"),
        (TIMES, ["01/02/2020"], "dates.*'01/02/2020'"),
        (SPANS, ["5"], "durations.*'5'"),
        ([True], [1, 2], "booleans.*2.0 at row 1"),
        (["a", "b"], [0, 1], "categories such as 'a'"),
        (pd.Categorical([1, 2]), ["a"], "categories such as 1"),
        (pd.Categorical(["1", "01"]), [1], "could be any of"),
        (pd.Categorical([1, 2]), [1, np.inf], "infinity.*row 1"),
    ],
)
def test_other_changes_of_kind_are_errors(trained, values, message):
    with pytest.raises(ValueError, match=f"'c'.*{message}"):
        apply(trained, values)


@pytest.mark.parametrize(
    ("trained", "values"),
    [(pd.Categorical([1, 2]), [3]), (pd.Categorical(["7"]), ["07"]), (["a"], ["5"])],
)
def test_new_values_of_the_same_type_are_merely_unseen(trained, values):
    with pytest.warns(UserWarning, match="unseen"):
        assert_array_equal(apply(trained, values), [nan])


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (["02/01/1970", "31/01/1970"], "date", [86_400, 30 * 86_400]),
        (["01/02/1970", "01/31/1970"], "date", [86_400, 30 * 86_400]),
        (["2 Jan 1970", "NA"], "date", [86_400, nan]),
        (["01:30:00", "1 day"], "duration", [5400, 86_400]),
    ],
)
def test_a_frames_text_has_the_kind_it_has_in_a_file(values, kind, expected):
    column, encoded = learn(values)
    assert column.kind == kind
    assert_array_equal(encoded, expected)
    assert_array_equal(apply(values, values[:1]), expected[:1])


@pytest.mark.parametrize("values", [["01/02/03", "04/05/06"], ["13/01/2024", "01/13/2024"]])
def test_doubtful_dates_stay_categories_with_a_warning(values):
    with pytest.warns(UserWarning, match="looks like dates.*treated as categories"):
        assert learn(values)[0].kind == "category"
