"""Intervals of time, zones, and times of day that no clock shows."""

import datetime
import zoneinfo

import numpy as np
import pytest


def table(header, times):
    """With | between the times, and the values in a last column."""
    rows = [f"{time},{5.1 + i % 3}" for i, time in enumerate(times.split("|"))]
    return "\n".join([f"{header},price", *rows])


def hours(series):
    return np.diff(series.ts) * 365.25 * 24


INTERVALS = [
    "{a:%d/%m/%Y %H:%M} - {b:%d/%m/%Y %H:%M}",
    '"{a:%d/%m/%Y %H:%M} - {b:%d/%m/%Y %H:%M}"',
    "{a:%d.%m.%Y %H:%M}–{b:%H:%M}",
    "{a:%Y-%m-%d %H:%M}-{b:%H:%M}",
    "{a:%Y-%m-%d %H:%M:%S} to {b:%Y-%m-%d %H:%M:%S}",
    "{a:%Y-%m-%dT%H:%MZ}/{b:%Y-%m-%dT%H:%MZ}",
    "{a:%Y-%m-%dT%H:%MZ}/PT1H",
    '"[{a:%Y-%m-%d %H:%M}, {b:%Y-%m-%d %H:%M})"',
    "{a:%m/%d/%Y %I:%M %p} - {b:%I:%M %p}",
    "{a:%Y-%m-%d},{a:%H:%M} - {b:%H:%M}",
    "{a:%Y-%m-%d},{a:%H:%M}-{b:%H:%M}",
]


def intervals(form):
    """They begin 6 and 17 hours apart, and end 7 and 16 hours apart."""
    day, hour = datetime.datetime(2024, 3, 13), datetime.timedelta(hours=1)
    spans = (0, 1), (6, 8), (23, 24)
    return "|".join(form.format(a=day + a * hour, b=day + b * hour) for a, b in spans)


@pytest.mark.parametrize("form", INTERVALS)
def test_interval_is_its_start(read, form):
    series = read(table("day,period" if "},{" in form else "period", intervals(form)))
    np.testing.assert_allclose(hours(series), [6, 17])
    assert series.xs.tolist() == [5.1, 6.1, 7.1]


@pytest.mark.parametrize(
    ("times", "days"),
    [
        ("2024-03-04/2024-03-10|2024-03-18/2024-03-20", 14),
        ("04.03.2024-10.03.2024|18.03.2024-20.03.2024", 14),
        ("Jan 2024 - Mar 2024|Apr 2024 - May 2024", 91),
        ("1990-1994|1995-1996", 1826),
        ("1990-94|1995-99", 1826),
        ("Nov-Jan 2024|Feb-Apr 2024", 92),
        ("1-7 Jan 2024|29 Jan - 4 Feb 2024", 28),
        ('"Dec 30 - Jan 5, 2025"|"Jan 13-19, 2025"', 14),
    ],
)
def test_interval_of_days_is_its_start(read, times, days):
    np.testing.assert_allclose(hours(read(table("period", times))), [24 * days])


def test_end_that_may_be_an_offset_needs_a_zone(read):
    text = table("period", "2024-03-10 00:00-05:00|2024-03-11 00:00-04:00")
    with pytest.raises(ValueError, match="--zone"):
        read(text)
    np.testing.assert_allclose(hours(read(text, zone="UTC")), [24])
    np.testing.assert_allclose(hours(read(text, zone="America/New_York")), [23])


@pytest.mark.parametrize(
    ("header", "form"),
    [("when", f"{{}} 12:00 {zone}") for zone in ("ET", "CT", "PT", "Eastern Time", "US/Mountain")]
    + [("when", "{}T12:00:00[America/Toronto]"), ("time_et", "{} 12:00")]
    + [("Date,Time", "{},12:00 PM ET"), ("Date,Time (ET)", "{},12:00"), ("t,tz", "{} 12:00,ET")]
    + [("ET time", "{} 12:00"), ("Date (Eastern Time)", "{} 12:00")],
)
def test_noon_around_a_change_of_the_clocks(read, header, form):
    days = "2024-03-09", "2024-03-10", "2024-11-02", "2024-11-03"
    series = read(table(header, "|".join(map(form.format, days))))
    np.testing.assert_allclose(hours(series), [23, 237 * 24, 25])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("key", "form", "options"),
    [
        ("America/New_York", "%F %R ET", {}),
        ("Europe/Paris", "%F %R CET", {}),
        ("Europe/Paris", "%F %R %Z", {}),
        ("Etc/GMT-1", "%F %R CET", {}),
        ("Australia/Sydney", "%F %R Australia/Sydney", {}),
        ("Europe/London", "%F %R", {"zone": "Europe/London"}),
        ("Asia/Kolkata", "%F %R IST", {"zone": "+05:30"}),
    ],
)
def test_each_hour_of_a_year_in_local_time(read, key, form, options, order):
    zone = zoneinfo.ZoneInfo(key)
    moments = (datetime.datetime.fromtimestamp(1.7e9 + 3600 * i, zone) for i in range(8800))
    lines = [f"{moment:{form}},{i}.5" for i, moment in enumerate(moments)]
    series = read("\n".join(["when,price", *lines[::order]]), **options)
    np.testing.assert_allclose(hours(series), 1)
    np.testing.assert_array_equal(series.xs, np.arange(8800) + 0.5)


@pytest.mark.parametrize(
    "times",
    [
        "2024-03-09 02:30 ET|2024-03-10 02:30 ET",
        "2024-11-03 00:30 ET|2024-11-03 01:30 ET|2024-11-03 03:30 ET",
        "2024-03-09 12:00 ET|2024-03-10 12:00",
        "2024-03-09 12:00 IST|2024-03-10 12:00 IST",
    ],
)
def test_time_that_its_zone_leaves_open_is_refused(read, times):
    with pytest.raises(ValueError, match="--zone"):
        read(table("when", times))


def test_zone_that_is_passed_holds_for_midnights(read):
    text = table("when", "2024-03-09 00:00|2024-03-10 00:00|2024-03-11 00:00")
    np.testing.assert_allclose(hours(read(text, zone="ET")), [24, 23])


def test_unknown_zone_is_refused(read):
    with pytest.raises(ValueError, match="--zone.*'Paris'"):
        read(table("when", "2024-03-09 12:00|2024-03-10 12:00"), zone="Paris")


@pytest.mark.parametrize(
    "time",
    ["20240131T9999", "20240131T2460", "20240131T120075", "2024-01-31 15:00 AM"]
    + ["2024-01-31 0:30 PM", "2024-01-31 24:30", "2024-01-31 12:60", "2024-01-31 12:00+25:00"],
)
@pytest.mark.parametrize("row", [1, 2, 3])
def test_time_that_no_clock_shows_is_refused(read, time, row):
    times = ["2024-01-30 10:00", "2024-02-02 10:00"]
    times.insert(row - 1, time)
    with pytest.raises(ValueError, match=f"in row {row}"):
        read(table("when", "|".join(times)))


def test_digits_that_no_clock_shows_are_not_replaced_by_equal_steps(read):
    with pytest.raises(ValueError, match="in row 2"):
        read(table("when", "202401301200|202401319999|202402011200"), column="price")


def test_midnight_after_the_other_hours_of_its_day_is_refused(read):
    text = table("when", "2024-01-30 22:00|2024-01-30 23:00|2024-01-30 00:00|2024-01-31 01:00")
    with pytest.raises(ValueError, match="24:00"):
        read(text)
    np.testing.assert_allclose(hours(read(text.replace("00:00", "24:00"))), 1)
