"""Spellings of dates, numbers and missing values."""

import datetime

import numpy as np
import pytest

from jaxchaos import read_series


@pytest.fixture
def read(tmp_path):
    def read(times=None, values=None, separator=",", **options):
        times = times or range(len(values))
        values = values or [0.5 + i % 2 for i in range(len(times))]
        lines = [f'"{t}"{separator}"{x}"' for t, x in zip(times, values, strict=True)]
        path = tmp_path / "series.csv"
        path.write_text("\n".join([f"Date{separator}x", *lines]), encoding="utf-8")
        return read_series(path, **options)

    return read


def check_days(series, days):
    np.testing.assert_allclose(series.ts * 365.25, days, rtol=1e-12)


DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y"]
DAYS += ["%d-%m-%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y"]
DAYS += ["%A, %d %B %Y", "%Y %b %d", "%Y年%m月%d日", "%G-W%V-%u"]
CLOCKS = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S UTC", "%Y%m%d%H%M"]
CLOCKS += ["%m/%d/%Y %I:%M %p", "%d.%m.%Y, %H:%M Uhr", "%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S"]


@pytest.mark.parametrize("pattern", DAYS + CLOCKS)
def test_dates_against_the_calendar(read, pattern):
    days = [0, 1, 45, 76, 400] if pattern in DAYS else [0, 0.5, 45.0625, 76.75, 400]
    start = datetime.datetime(1999, 12, 30)
    check_days(read([(start + datetime.timedelta(d)).strftime(pattern) for d in days]), days)


@pytest.mark.parametrize(
    "times",
    [
        "2019-10|2020-01|2020-07",
        "201910|202001|202007",
        "2019.1|2020.01|2020.07",
        "2019M10|2020M01|2020M07",
        "10/2019|1/2020|7/2020",
        "Oct-19|Jan-20|Jul-20",
        "2019 OCT|2020 JAN|2020 JUL",
        "Okt. 2019|Jänner 2020|Juli 2020",
        "1er octobre 2019|1 janv. 2020|1 juil. 2020",
        "October 1st, 2019|2020-01-01|1 July 2020",
        "2019Q4|2020-Q1|2020 Q3",
        "Q4 2019|Q1 2020|3Q2020",
        "43739|43831|44013",
        "1569888000|1577836800|1593561600",
        "1569888000000|1577836800000|1593561600000",
    ],
)
def test_other_spellings_of_the_same_dates(read, times):
    check_days(read(times.split("|")), [0, 92, 274])


def test_zones_are_applied(read):
    times = ["2020-03-08 00:00-05:00", "2020-03-08 12:00 EDT", "9 Mar 2020 10:30 +0530"]
    check_days(read(times), [0, 11 / 24, 1])


def test_two_digit_years_stay_together(read):
    check_days(read(["1/31/62", "1/31/70", "1/31/02"]), [0, 8 * 365.25, 40 * 365.25])


@pytest.mark.parametrize(
    "names",
    [
        "Jänner fevrier Maerz avr. mei juin juil. aout sept. out nov. decembre",
        "leden února Mrz kwietnia мая červen červenec Ağustos syyskuuta říj listopad desember",
        "tammi luty mrt nisan maj čvn čvc sierpień eyl октябрь kasım dic",
    ],
)
def test_names_of_months(read, names):
    series = read([f"1 {name} 2031" for name in names.split()])
    check_days(series, [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334])


def test_day_or_month_first(read):
    times = ["01/01/2021", "01/02/2021", "01/03/2021"]
    with pytest.raises(ValueError, match="'01/02/2021'.*--day-first.*--month-first"):
        read(times)
    check_days(read(times, dayfirst=True), [0, 31, 59])
    check_days(read(times, dayfirst=False), [0, 1, 2])
    assert read(times, dt=1).ts.tolist() == [0, 1, 2]
    check_days(read([*times, "01/13/2021"], rows=(1, 3)), [0, 1, 2])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/02/2021", "02/01/2021"], {"dt": 1}, "--day-first"),
        (["13/01/2021", "14/01/2021", "01/15/2021"], {}, "'01/15/2021' in row 3"),
        (["13/01/2021", "14/01/2021"], {"dayfirst": False}, "month first"),
        (["21/01/13", "21/01/14", "21/01/15"], {}, "--day-first.*the year comes first"),
        (["Jan 30", "Jan 31", "Feb 01"], {}, "days with no year"),
        (["1/31/20", "1/31/70", "1/31/30"], {}, "years in full"),
        (["2021-02-01", "2021-12-01", "13/01/2021"], {}, "mixed with other spellings"),
    ],
)
def test_doubtful_dates_are_refused(read, times, options, message):
    with pytest.raises(ValueError, match=message):
        read(times, **options)


@pytest.mark.parametrize(
    "cell",
    ["-1,234.5", "-1.234,5", "-1 234,5", "-1\u202f234,5", "-1'234.5", "−1234.5", "(1,234.50)"]
    + ["1234.5-", "-$1,234.50", "-1.234,50 €", "USD -1234.5", "-1234.5%", "-1.2345D+03"]
    + ["-1,2345E3", "-1234.5 p", "-1234.5*", "－１２３４．５"],
)
def test_spellings_of_a_number(read, cell):
    assert read(values=["7", cell, "8"]).xs.tolist() == [7, -1234.5, 8]


@pytest.mark.parametrize(
    "cell",
    ["", ".", "..", "-", "—", ":", "NA", "N/A", "n.a.", "#N/A", "#DIV/0!", "NaN", "null", "ND"]
    + ["-999", "-99.99", "-9999.0", "9999.9"],
)
def test_spellings_of_a_missing_value(read, cell):
    series = read(values=["7", cell, "8.5"])
    assert (series.xs.tolist(), series.rows.tolist()) == ([7, 8.5], [1, 3])


@pytest.mark.parametrize("values", [[98.5, 99.9, 98.6], [500, 999, 700], [-60, -99, -80]])
def test_nines_among_their_like_are_data(read, values):
    assert read(values=values).xs.tolist() == values


@pytest.mark.parametrize(
    ("values", "separator"), [(["1,234", "2,345"], ","), (["1.234", "2.345"], ";")]
)
def test_decimal_or_thousands(read, values, separator):
    mark, other = (",", ".") if "," in values[0] else (".", ",")
    with pytest.raises(ValueError, match="--decimal"):
        read(values=values, separator=separator)
    assert read(values=values, separator=separator, decimal=mark).xs.tolist() == [1.234, 2.345]
    assert read(values=values, separator=separator, decimal=other).xs.tolist() == [1234, 2345]


def test_dates_with_dots_put_a_point_in_doubt(read):
    with pytest.raises(ValueError, match="--decimal"):
        read(["30.01.2031", "31.01.2031"], ["1.234", "2.345"], "\t")


@pytest.mark.parametrize("values", [["$1.5", "2.5", "€3.5"], ["1.5%", "2.5‰"]])
def test_mixed_units_are_refused(read, values):
    with pytest.raises(ValueError, match="mixes units"):
        read(values=values)


def test_other_cells_settle_the_decimal_mark(read):
    assert read(values=["1,234", "0,987"]).xs.tolist() == [1.234, 0.987]
    assert read(values=["1,234", "1,234,567"]).xs.tolist() == [1234, 1234567]
    assert read(["0,5", "1,5"], ["1.234", "2.345"], ";").xs.tolist() == [1234, 2345]


@pytest.mark.parametrize("cell", ["2,5", "1.2K", "<0.1", "1_000", "1.5¹", "1 2"])
def test_doubtful_number_is_refused(read, cell):
    with pytest.raises(ValueError, match="in row 2"):
        read(values=["1.5", cell, "3.5"])


def test_day_numbers_under_another_name_stay_numbers(tmp_path):
    (tmp_path / "series.csv").write_text("Time,x\n43852.25,1.5\n43853.5,2.5\n")
    series = read_series(tmp_path / "series.csv")
    assert series.ts.tolist() == [43852.25, 43853.5]
    assert "spreadsheet's dates" in " ".join(series.notes)
