"""Single cells: numbers, dates and durations."""

from datetime import datetime, timedelta

import pandas as pd
import pytest

from gpuvar.data import learn_schema
from gpuvar.data.dates import DAY_FIRST, parse_date, parse_duration
from gpuvar.data.kinds import infer_kind
from gpuvar.data.numbers import parse_number
from gpuvar.data.spelling import PLAIN


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("1,234", 1234, 1.234),
        ("0,234", None, 0.234),
        ("1,23", None, 1.23),
        ("1'234.5", 1234.5, None),
        ("-,5", None, -0.5),
        ("12,5 €", None, 12.5),
        ("-$4", -4, -4),
        ("12-", -12, -12),
        ("CHF 1'418.50", 1418.5, None),
        ("418,50EUR", None, 418.5),
        ("-R$ 5", -5, -5),
        ("(USD 5)", -5, -5),
        ("Fr. 418.\u2013", 418, None),
        ("12,5 zł", None, 12.5),
        *[(text, None, None) for text in ["12€50", "TOP 10", "ABC 5", "EURO 5", "$5 USD"]],
        ("12.5%", 0.125, None),
        ("\uff11\uff12\uff0e\uff15", 12.5, None),
        *[(text, None, None) for text in ["1_000", "10²", "(-1)", "1 2", "$", "1,234 567,8", "e5"]],
    ],
)
def test_numbers(text, point, comma):
    assert (parse_number(text, "."), parse_number(text, ",")) == (point, comma)


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("2024-03-10T02:30:00+01:00", datetime(2024, 3, 10, 1, 30)),
        ("2024/3/10 2:30:01.5 -0500", datetime(2024, 3, 10, 7, 30, 1, 500_000)),
        ("10/03/2024 12:05 AM", datetime(2024, 3, 10, 0, 5)),
        ("Sun, 10 Mar 2024 14:00:00 GMT", datetime(2024, 3, 10, 14)),
        ("Sept 1st 1999 1:00pm", datetime(1999, 9, 1, 13)),
        ("10.03.69", datetime(1969, 3, 10)),
        ("10mar2024 14:00:05", datetime(2024, 3, 10, 14, 0, 5)),
        ("10MAR24:14:00:05", datetime(2024, 3, 10, 14, 0, 5)),
        ("2024-Mar-10", datetime(2024, 3, 10)),
        ("2024-W10", datetime(2024, 3, 4)),
        *[
            (text, datetime(2024, 7, 1))
            for text in ["2024-07", "Jul-24", "July 2024", "2024 Jul", "07/2024", "2024M07"]
        ],
        *[(text, datetime(2024, 7, 1)) for text in ["2024Q3", "2024-q3", "Q3 2024", "3Q2024"]],
        *[(text, None) for text in ["2024Q5", "Jul 24", "24-Jul", "Lot-24", "13/2024", "2024m0"]],
        *[(text, None) for text in ["1.2.10", "20240310", "45361", "10 Foo 2024", "03/13/2024"]],
    ],
)
def test_dates(text, moment):
    assert parse_date(text, DAY_FIRST) == moment
    assert (infer_kind({text: 1}, PLAIN) == "date") == bool(moment) or text == "03/13/2024"


@pytest.mark.parametrize(
    ("first", "year"), [(None, 2050), (1950, 1950), (1951, 2050), (1800, 1850)]
)
def test_two_digit_years_fall_in_the_century_from_the_first_year(first, year):
    assert parse_date("15/6/50", DAY_FIRST, first).year == year


def test_a_frame_is_warned_of_two_digit_years():
    with pytest.warns(UserWarning, match="read as 1990 to 2050"):
        learn_schema(pd.DataFrame({"born": ["6/15/50", "6/15/90"]}))


def test_in_a_frame_a_currency_code_may_be_any_code():
    with pytest.warns(UserWarning, match="'AUD 101' has no certain reading"):
        schema, _ = learn_schema(pd.DataFrame({"course": ["AUD 101", "AUD 202"]}))
    assert schema.columns[0].kind == "category"


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("01:30:00", timedelta(minutes=90)),
        ("3 days", timedelta(days=3)),
        ("-1 days +23:59:59.5", timedelta(seconds=-0.5)),
        ("90", None),
    ],
)
def test_durations(text, length):
    assert parse_duration(text) == length
