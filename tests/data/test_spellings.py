"""Single cells: numbers, dates and durations."""

from datetime import datetime, timedelta

import pytest

from gpuvar.data.dates import DAY_FIRST, parse_date, parse_duration
from gpuvar.data.numbers import parse_number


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
        ("2024-03", datetime(2024, 3, 1)),
        *[(text, None) for text in ["1.2.10", "20240310", "45361", "10 Foo 2024", "03/13/2024"]],
    ],
)
def test_dates(text, moment):
    assert parse_date(text, DAY_FIRST) == moment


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
