"""Times as databases write them, and periods as planners do."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import leadtime
from leadtime.tables.dates import read_dates

MOMENT = datetime(2025, 1, 6, 21, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    "text",
    [
        *("06-JAN-25 09.30.00.000000000 PM", "06-JAN-25 09.30.00.000000 PM +01:00", "06.01.2025 21:30:00,000000"),
        *("06-JAN-25 09.30.00.000000000 PM EUROPE/BERLIN", "2025-01-06-21.30.00.000000", "2025-01-06-21.30.00"),
        *("Jan  6 2025  9:30PM", "Jan  6 2025  9:30:00:000PM", "06 Jan 2025 21:30:00:000", "06JAN2025:21:30:00"),
        *("2025-01-06 21:30:00.0000000 +01:00", "20250106213000", "202501062130", "20250106213000000"),
        *("20250106213000.0000000", "20.250.106.213.000", "20250106 213000", "20250106_2130", "20250106T213000Z"),
        *("2025-W02-1T21:30", "2025W021 21:30", "/Date(1736199000000)/", "2025-01-06 21:30:00 America/New_York"),
        *("2025-01-06 21:30:00 UTC", "1/6/2025 9:30:00 PM Pacific Standard Time", "06/Jan/2025:21:30:00 +0000"),
    ],
)
def test_time_stamps(text):
    assert read_dates([text], "mdy" if text.startswith("1/") else "dmy").seconds.tolist() == [MOMENT.timestamp()]


def test_a_region_is_moved_by_its_date():
    texts = ["2025-01-06 12:00 America/New_York", "2025-07-06 12:00 AMERICA/NEW_YORK"]
    assert (read_dates(texts, timezone="UTC").seconds % 86_400 / 3600).tolist() == [17, 16]
    with pytest.raises(leadtime.InputError, match="no one meaning"):
        read_dates(["2025-01-06 12:00 China Standard Time"], timezone="UTC")


@pytest.mark.parametrize(
    ("texts", "start", "period"),
    [
        *((texts, "2025-01-06", "a week") for texts in (["2025-W02"], ["2025W2"], ["KW 02/2025"], ["Week 2, 2025"])),
        *(
            (texts, "2025-04-01", "a month")
            for texts in (["2025-04"], ["202504"], ["04/2025"], ["2025M04"], ["2025.04"])
        ),
        *((texts, "2025-04-01", "a month") for texts in (["April 2025"], ["Apr-25", "May-25", "Total"], ["2025 Apr"])),
        *((texts, "2025-04-01", "a quarter") for texts in (["2025-Q2"], ["Q2 2025"])),
    ],
)
def test_periods(texts, start, period):
    found = read_dates(texts)
    assert (str(np.datetime64(int(found.seconds[0]), "s"))[:10], str(found.period)) == (start, period)


@pytest.mark.parametrize("texts", [["202512", "202513"], ["Jan-05", "Jan-06", "Jan-07"], ["2025-W54"], ["250106"]])
def test_what_only_looks_like_a_period(texts):
    assert np.isnan(read_dates(texts).seconds).all()


def test_a_month_among_days_is_no_date():
    assert np.isnan(read_dates(["2025-01-06", "2025-01-07", "2025-01"]).seconds).tolist() == [False, False, True]


@pytest.mark.parametrize("pattern", ["%y-%b-%d", "%y/%m/%d"])
@pytest.mark.parametrize("step", [1, 7, "month"])
def test_a_short_year_first_is_never_taken_for_a_day(pattern, step):
    firsts = [datetime(2023 + at // 12, at % 12 + 1, 1, tzinfo=UTC) for at in range(30)]
    days = firsts if step == "month" else [firsts[0] + timedelta(step * at) for at in range(60)]
    texts = [day.strftime(pattern) for day in days]
    with pytest.raises(leadtime.InputError, match="--date-order"):
        read_dates(texts)
    assert read_dates(texts, "ymd").seconds.tolist() == [day.timestamp() for day in days]
    assert read_dates([f"{day:%d-%b-%y}" for day in days]).seconds.tolist() == [day.timestamp() for day in days]


def test_a_pattern_reads_the_rest():
    found = read_dates(["006/25 at 2230+0100", "never"], timezone="UTC", time_format="%j/%y at %H%M%z")
    assert (found.seconds[0], np.isnan(found.seconds[1])) == (MOMENT.timestamp(), True)
    in_tokyo = read_dates(["2025-01-06 12:30 UTC"], timezone="Asia/Tokyo", time_format="%Y-%m-%d %H:%M %Z")
    assert in_tokyo.seconds[0] == MOMENT.timestamp()
    week = read_dates(["202502"], time_format="%G%V")
    assert (week.seconds[0], str(week.period)) == (MOMENT.replace(hour=0, minute=0).timestamp(), "a week")
    for pattern, cause in (
        ("%Y %Q", "not a pattern"),
        ("%d.%m.", "has no year"),
        ("%Y %Y", "not a pattern"),
        ("%Y-%M", "a month is %m"),
    ):
        with pytest.raises(leadtime.InputError, match=f"--time-format: .*{cause}"):
            read_dates(["2025"], time_format=pattern)


def test_zones():
    texts = ["2025-07-01 23:30-04:00", "2025-07-02 05:30 CEST", "1751427000", "2025-07-02 05:30"]
    assert "mixes zones" in read_dates(texts)[1][0]
    expected = datetime(2025, 7, 2, 5, 30, tzinfo=UTC).timestamp()
    assert read_dates(texts, timezone="Europe/Berlin")[0].tolist() == [expected] * 4
    assert read_dates(["2024-03-04 Mon"])[0] == read_dates(["2024-03-04"])[0]
