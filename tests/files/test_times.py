"""Times that are known by their values, or spread over several columns."""

import datetime
import re

import numpy as np
import pytest

HOUR = 1 / 24


def table(header, times):
    """With | between the times, and the values in a last column v."""
    rows = [f"{time};{2.5 + i % 3}" for i, time in enumerate(times.split("|"))]
    return "\n".join([f"{header};v", *rows])


def steps(series):
    return np.diff(series.ts) * 365.25


def said(series):
    return " ".join(series.notes)


BARE = ["{y}:0{q}", "{y}:{q}", "{y}-{q}", "{y}-0{q}", "{y}.{q}", "{y},{q}", "{y}.0{q}", "{y}0{q}"]
BARE += ["{y}{q}", "{q}/{y}", "{y};{q}", "{q};{y}", "{y}.0;{q}.0"]
QUARTERS = ["{y} {r}", "{r}/{y}", "{y}K{q}", "{q}. Quartal {y}", "{r} trimestre {y}", "{y};Q{q}"]
QUARTERS += ["{y};{r}"]


def turn_of_the_year(form, name="kausi"):
    pairs = (2031, 3), (2031, 4), (2032, 1), (2032, 2)
    times = "|".join(form.format(y=y, q=q, r=["I", "II", "III", "IV"][q - 1]) for y, q in pairs)
    return table(f"{name};osa" if ";" in form else name, times)


@pytest.mark.parametrize("form", QUARTERS)
def test_quarters(read, form):
    np.testing.assert_allclose(steps(read(turn_of_the_year(form), column="v")), [92, 92, 91])


@pytest.mark.parametrize("form", BARE)
def test_months_or_quarters_must_be_told(read, form):
    with pytest.raises(ValueError, match="--period month.*--period quarter"):
        read(turn_of_the_year(form), column="v")
    for period, days in (("month", [31, 275, 31]), ("quarter", [92, 92, 91])):
        series = read(turn_of_the_year(form), column="v", period=period)
        np.testing.assert_allclose(steps(series), days)
        if ";" not in form:
            series = read(turn_of_the_year(form, f"year_{period}"), column="v")
            np.testing.assert_allclose(steps(series), days)
    assert read(turn_of_the_year(form), column="v", dt=1).ts.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("header", "times", "days"),
    [
        ("month", "2031-03|2031-04|2032-01|2032-02", [31, 275, 31]),
        ("when", "2031M03|2031M04|2032M01|2032M02", [31, 275, 31]),
        ("when", "2031-01|2031-02|2031-03|2031-04", [31, 28, 31]),
        ("quarter", "2031:1|2031:2|2031:3", [90, 91]),
        ("Year;Half", "2031;1|2031;2|2032;1|2032;2", [181, 184, 182]),
        ("when", "2031.9|2031.10|2031.11|2031.12|2032.1", [30, 31, 30, 31]),
        ("when", "2009-10|2010-11|2011-12|2012-13", [365, 365, 365]),
        ("when", "203151|203152|203201|203203", [7, 7, 14]),
        ("when", "2031-52|2031-53|2032-01", [7, 7]),
        ("Year;Week", "2020;51|2020;52|2021;1", [7, 7]),
        ("Year;Week", "2020;50|2020;52|2021;1", [14, 14]),
        ("Year;Week", "2020;52|2020;53|2021;1", [7, 7]),
        ("Year;Week", "2031;51|2031;52|2032;1", [7, 7]),
        ("when", "30 tammikuuta 2031|1 maaliskuuta 2031", [30]),
        ("when", "30 января 2031|1 марта 2031", [30]),
        ("Date;Time", "25/06/2031;08.00.00|25/06/2031;09.00.00", [HOUR]),
        ("a;b", "25.06.2031;23.30.00|26.06.2031;00.30.00|26.06.2031;01.30.00", [HOUR] * 2),
        ("a;b", "25.06.2031;10.01.05|25.06.2031;11.01.05", [HOUR]),
        ("pvm;klo", "25.6.2031;8.30|25.6.2031;9.00|26.6.2031;9.00", [HOUR / 2, 1]),
        ("a;b", "25.6.2031;08.30|25.6.2031;09.00", [HOUR / 2]),
        ("a;b", "25/06/2031;8h30|25/06/2031;9h00", [HOUR / 2]),
        ("Date;Hour", "2031-06-25;8.50|2031-06-25;9.00|2031-06-26;9.00", [HOUR / 2, 1]),
        ("Date;Time", "2031-06-25;8.00|2031-06-25;8.30|2031-06-25;9.00", [HOUR / 2] * 2),
        ("when", "25.06.2031 08.00.00|25.06.2031 09.30.00", [1.5 * HOUR]),
        ("when", "2031-06-25 08.30|2031-06-25 09.00", [HOUR / 2]),
        ("when", "2031-06-25-08.30.00.000000|2031-06-25-09.00.00.000000", [HOUR / 2]),
        ("when", "2031-06-25T08.30.00Z|2031-06-25T11.00.00+02:00", [HOUR / 2]),
        ("when", "25.6.2031 klo 8.30|25.6.2031 klo 9.00", [HOUR / 2]),
        ("site;paiva", "4;20310130|4;20310131|4;20310205", [1, 5]),
        ("row;x", "7;20310130|8;20310131|9;20310205|10;20310206", [1, 5, 1]),
        ("Year;x", "2031;20310130|2031;20310131|2031;20310205", [1, 5]),
        ("site;x", "4;20310205|4;20310130|4;20310131", [1, 5]),
        ("site;x", "4;30012031|4;31012031|4;5022031", [1, 5]),
        ("site;x", "4;2031013023|4;2031013101", [2 * HOUR]),
        ("site;x", "4;203111|4;203112|4;203202", [30, 62]),
        ("site;x", "4;2031364|4;2031365|4;2032002", [1, 2]),
        ("site;x", "4;1900000000|4;1900086400|4;1900259200", [1, 2]),
        ("site;x", "4;2031-364|4;2031-365|4;2032-002", [1, 2]),
        ("site;date", "4;310130|4;310131|4;310205", [1, 5]),
        ("site;date", "4;300131|4;310131|4;050231", [1, 5]),
        ("STN;YYYYMMDD;HH", "4;20310130;23|4;20310130;24|4;20310131;2", [HOUR, 2 * HOUR]),
        ("a;b", "20310130;0|20310130;12|20310131;0|20310131;12", [0.5] * 3),
        ("Date;Time", "2031-01-30;2330|2031-01-31;0|2031-01-31;30", [HOUR / 2] * 2),
        ("Year;DOY", "2031;364|2031;365|2032;1", [1, 1]),
        ("vuosi;nro", "2032;365|2032;366|2033;2", [1, 2]),
        ("a;b", "2031;120|2031;121|2031;130", [1, 9]),
        ("Date;Hour", "47861;18|47861;21|47862;0", [3 * HOUR] * 2),
        ("Date;Time", "30012031;23:00|31012031;01:00", [2 * HOUR]),
        ("Date;Time", "13/01/2031;10.00|13/01/2031;10.15|13/01/2031;10.30", [HOUR / 4] * 2),
        ("Dato;Kl", "13.01.2031;08.30|14.01.2031;14.30", [1.25]),
        ("jday;yr", "100.25;2031|100.5;2031|102;2031", [0.25, 1.5]),
        ("Year;Day", "2031;120|2031;121|2031;130", [1, 9]),
        ("Year;DoY;Hour", "2031;365;23|2031;365;23.5|2032;1;0", [HOUR / 2] * 2),
        ("Year;DOY;Time", "2031;365;22:00|2031;365;23:00|2032;1;01:00", [HOUR, 2 * HOUR]),
        ("Vuosi;Kk;Pv;Klo", "2031;1;31;22:00|2031;1;31;23:00|2031;2;1;00:00", [HOUR] * 2),
        ("a;b;c", "2031;1;30|2031;1;31|2031;2;5", [1, 5]),
        ("a;b;c", "30;1;2031|31;1;2031|5;2;2031", [1, 5]),
        ("día;mes;año", "30;1;2031|31;1;2031|5;2;2031", [1, 5]),
        ("a;b", "2031;11|2031;12|2032;2", [30, 62]),
        ("a;b", "2031;Nov|2031;Dez|2032;Feb", [30, 62]),
        ("Year;Month", "2031;11|;12|2032;1|;2", [30, 31, 31]),
        ("unix", "1900000000|1900086400|1900172800000", [1, 1]),
        ("x", "1900000000000000|1900086400|1900172800000", [1, 1]),
    ],
)
def test_steps_in_days(read, header, times, days):
    series = read(table(header, times), column="v")
    np.testing.assert_allclose(steps(series), days)
    assert "Not used" not in said(series) or header == "Year;x"


@pytest.mark.parametrize(
    ("header", "times", "ts"),
    [
        ("Year", "2031.0|2031.25|2031.5", [2031, 2031.25, 2031.5]),
        ("Year", "2031.1|2031.2|2031.3", [2031.1, 2031.2, 2031.3]),
        ("x;vuosi", "5.5;2031|4.5;2032|6.5;2033|5.5;2036", [2031, 2032, 2033, 2036]),
        ("x;aika", "5;0.5|4;0.75|6;2", [0.5, 0.75, 2]),
        ("Year;mm", "2031;650|2032;720|2033;610", [2031, 2032, 2033]),
        ("Year;peak", "2031;Jan|2032;Mar|2033;Feb", [2031, 2032, 2033]),
        ("frame", "1|2|3", [0, 1, 2]),
        ("frame", "1|2|5", [1, 2, 5]),
        ("t", "2000100|2000200|2000300", [2000100, 2000200, 2000300]),
        ("Hz", "1420000000|1420001000|1420002000|1420003000", [1.42e9 + 1e3 * i for i in range(4)]),
        ("people", "1000000000|1020000000|1045000000", [0, 1, 2]),
        ("volume", "1900000000|1700000000|1800000000", [0, 1, 2]),
    ],
)
def test_plain_numbers_stay_plain(read, header, times, ts):
    assert read(table(header, times), column="v").ts.tolist() == ts


@pytest.mark.parametrize(
    ("header", "times", "unused"),
    [
        ("kiedy", "0.5|0.75|2", "1 'kiedy'"),
        ("day;time", "346;2340|346;2350|347;0", "1 'day'"),
        ("t;x", "0;20310130|1;20310131|2;20310205", "2 'x'"),
        ("a;b", "2031-01-01;2031-02-01|2031-01-02;2031-02-01|2031-01-03;2031-03-01", "2 'b'"),
    ],
)
def test_unused_time_is_noted(read, header, times, unused):
    assert f"like a time: {unused}. To use one, pass time=" in said(
        read(table(header, times), column="v")
    )


@pytest.mark.parametrize(
    "times",
    [
        "08:00|09:00|11:00",
        "ma 5.1.31|ti 6.1.31|to 8.1.31",
        "4.3.-9.3.2031|1.4.-6.4.2031",
        "1-Jan|5-Jan",
    ],
)
def test_time_that_does_not_read_is_not_replaced_by_equal_steps(read, times):
    with pytest.raises(ValueError, match="looks like a time.*--dt"):
        read(table("x", times))
    assert read(table("x", times), dt=2).ts[:2].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("header", "times", "days"),
    [
        ("built;Year;Month", "1990;2031;1|1990;2031;2|1990;2032;1", [31, 334]),
        ("Year built;Month;Year", "1990;1;2031|1990;2;2031|1990;3;2032", [31, 394]),
        ("opened;Date", "1990-01-01;2031-01-01|1995-01-01;2031-01-05", [4]),
        ("end;start", "2031-01-02;2031-01-01|2031-01-09;2031-01-05", [4]),
        ("a;b", "2031-01-02;2031-01-01|2031-01-06;2031-01-05", [4]),
        ("Date;to;from", "2031-01-01;01:00;00:00|2031-01-01;09:00;06:00", [0.25]),
        ("Date;Hours", "2031-01-01;00 - 01|2031-01-01;06 - 07", [0.25]),
        ("Date;lap", "2031-01-01;45:30|2031-01-02;47:10", [1]),
    ],
)
def test_name_and_cells_choose_the_time_and_place_does_not(read, header, times, days):
    np.testing.assert_allclose(steps(read(table(header, times), column="v")), days)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,v¶1990-01-01,2031-01-01,4.5¶1995-01-01,2031-01-05,3.5",
        "a,b,v¶1990,2031,4.5¶1991,2032,5.5¶1992,2034,3.5",
        "a,b,Jan,Feb,Mar¶1990,2031,12,30,44¶1995,2032,15,28,47",
    ],
)
def test_two_columns_that_may_be_the_time_are_refused(read, text):
    options = {} if "Jan" in text else {"column": "v"}
    with pytest.raises(ValueError, match="'a' or 'b'.*--time"):
        read(text, **options)
    assert read(text, time="b", **options).ts.max() in (4 / 365.25, 2034, (365 + 60) / 365.25)


@pytest.mark.parametrize("header", ["built,Year", "Year built,Year", "built,saison"])
@pytest.mark.parametrize("order", [1, -1])
def test_year_of_the_months_is_not_just_the_first(read, header, order):
    years = [",".join(pair.split(",")[::order]) for pair in (header, "1990,2021", "1990,2022")]
    series = read("{},Jan,Feb,Mar,Apr¶{},12,30,44,25¶{},15,28,47,22".format(*years))
    assert series.xs.tolist() == [12, 30, 44, 25, 15, 28, 47, 22]
    np.testing.assert_allclose(steps(series), [31, 28, 31, 275, 31, 28, 31])


def test_values_that_look_like_years_are_no_time(read):
    assert read("2001 1650¶2002 1700¶2003 1810¶2004 1850").xs.tolist() == [1650, 1700, 1810, 1850]
    assert len(read("x,Jan,Feb,Mar¶2001,1650,1700,1810¶2002,1850,1900,1950").xs) == 6


def test_number_that_fits_no_unix_unit_is_refused(read):
    with pytest.raises(ValueError, match="'0' in row 1.*seconds and in milliseconds, mixed"):
        read(table("unix", "0|1900000000|1900086400|1900172800000"))


def test_nanoseconds_from_zero_are_no_unix_times(read):
    ts = range(0, 2 * 10**12, 2 * 10**9)
    assert read(table("time", "|".join(map(str, ts)))).ts.tolist() == list(ts)


@pytest.mark.parametrize(
    ("header", "times", "period", "days"),
    [
        ("when", "2031:1|2031:2|2031:3", "quarter", [90, 91]),
        ("when", "2031:1|2031:2|2032:1|2032:2", "half", [181, 184, 182]),
        ("Year;Period", "2031;1|2031;2|2032;1|2032;2", "half", [181, 184, 182]),
        ("when", "2031-01|2031-04|2032-01|2032-04", "month", [90, 275, 91]),
        ("date", "2031-03|2031-04|2032-03|2032-04", "month", [31, 335, 31]),
        ("when", "2031-20|2031-21|2031-23", "week", [7, 14]),
        ("when", "Jan 24|Jan 25|Jan 26", "month", [366, 365]),
    ],
)
def test_period_settles_the_calendar(read, header, times, period, days):
    with pytest.raises(ValueError, match=f"--period {period}"):
        read(table(header, times), column="v")
    np.testing.assert_allclose(steps(read(table(header, times), column="v", period=period)), days)


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", "2030-11|2030-12|2031-01|2031-02|2031-23", "'2031-23' in row 5"),
        ("Year;DOY", "2031;365|2031;366|2032;1", "'2031 366' in row 2"),
        ("Year;DOY", "1900;365|1900;366|1901;1", "'1900 366' in row 2"),
        ("year;n", "2031;3|2031;7|2032;4|2033;12", "repeated"),
        ("Time", "08.00.00|09.00.00|10.00.00", "time of day with no date"),
    ],
)
def test_time_that_is_none_is_refused(read, header, times, message):
    with pytest.raises(ValueError, match=message):
        read(table(header, times), column="v")


def test_repeats_still_merge_by_the_coarser_time(read):
    text = "Year,DOY,v¶2031,364,1¶2031,365,2¶2032,1,7"
    series = read(text, column="v", repeats="mean")
    assert (series.ts.tolist(), series.xs.tolist()) == ([2031, 2032], [1.5, 7])


def test_day_of_the_year_may_be_the_value(read):
    assert read("Year,DOY¶2031,95¶2032,101¶2033,92").xs.tolist() == [95, 101, 92]


ENGLISH = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()
MONTHS = {
    "English": ENGLISH,
    "Finnish": "tammi helmi maalis huhti touko kesä heinä elo syys loka marras joulu".split(),
    "Indonesian": "Jan Peb Mar Apr Mei Jun Jul Agu Sep Okt Nop Des".split(),
    "initials": list("JFMAMJJASOND"),
    "numbers": [str(month) for month in range(1, 13)],
    "Japanese": [f"{month}月" for month in range(1, 13)],
    "Roman": "I II III IV V VI VII VIII IX X XI XII".split(),
}
SEASONS = np.round(10 + 8 * np.sin(np.arange(36) * np.pi / 6) + np.arange(36) / 50, 2)


def grid(names, separator=",", total=True):
    rows = [["Year", *names, *["Annual"] * total]] if names else []
    for year, values in enumerate(SEASONS.reshape(3, 12), 2031):
        rows.append([year, *values, *[values.sum().round()] * total])
    return "\n".join(separator.join(map(str, row)) for row in rows)


def check_monthly(series, values, first=(2031, 1)):
    start = np.datetime64(datetime.date(*first, 1), "M")
    months = start + np.arange(len(values)) * np.timedelta64(1, "M")
    days = months.astype("datetime64[D]").astype(int)
    np.testing.assert_allclose(series.ts * 365.25, days - days[0])
    assert series.xs.tolist() == list(values)


@pytest.mark.parametrize("names", [*MONTHS.values(), None], ids=[*MONTHS, "none"])
def test_column_for_each_month(read, names):
    series = read(grid(names))
    check_monthly(series, SEASONS)
    assert "column=" in said(series) and "Not used" not in said(series)
    assert "by=" not in said(series)


def test_named_month_stays_a_yearly_series(read):
    series = read(grid(ENGLISH), column="Feb")
    assert (series.ts.tolist(), series.xs.tolist()) == ([2031, 2032, 2033], list(SEASONS[1::12]))


def test_months_with_rows_gaps_and_other_shapes(read):
    series = read(grid(ENGLISH), rows=(2, 3))
    check_monthly(series, SEASONS[12:], (2032, 1))
    assert series.rows.tolist() == [2] * 12 + [3] * 12
    check_monthly(read(grid(ENGLISH[9:] + ENGLISH[:9])), SEASONS, (2031, 10))
    check_monthly(read(grid(MONTHS["numbers"]).removeprefix("Year")), SEASONS)
    aligned = ["".join(f"{c:>7}" for c in row.split(",")) for row in grid(ENGLISH).split("\n")]
    aligned[-1] = aligned[-1][:63] + " " * 28 + aligned[-1][91:]
    check_monthly(read("\n".join(aligned)), SEASONS[:32])
    mirrored = (",".join(row.split(",")[::-1]) for row in grid(ENGLISH).split("\n"))
    check_monthly(read("\n".join(mirrored)), SEASONS)
    seasons = re.sub(
        r"(?m)^20(3\d)", lambda m: f"20{m[1]}-{int(m[1]) + 1}", grid(ENGLISH[6:] + ENGLISH[:6])
    )
    check_monthly(read(seasons), SEASONS, (2031, 7))
    under_way = grid(None, " ", total=False).rsplit(" ", 4)[0]
    check_monthly(read(f"2031 2033\n{under_way}\n-99.9\nAn index"), SEASONS[:32])
    across = zip(*(row.split(",") for row in grid(ENGLISH, total=False).split("\n")), strict=True)
    check_monthly(read("\n".join(map(",".join, across))), SEASONS)


@pytest.mark.parametrize("names", ["Q1,Q2,Q3,Q4", "I Trim,II Trim,III Trim,IV Trim"])
def test_column_for_each_quarter(read, names):
    series = read(f"Year,{names}¶2031,,,1.5,2.5¶2032,3.5,4.5,,")
    assert series.xs.tolist() == [1.5, 2.5, 3.5, 4.5]
    np.testing.assert_allclose(steps(series), [92, 92, 91])


def test_twelve_columns_of_unknown_names_must_be_told_to_be_months(read):
    text = grid([letter * 2 for letter in "abcefgijklop"])
    with pytest.raises(ValueError, match="Several columns.*--period month.*--column"):
        read(text)
    check_monthly(read(text, period="month"), SEASONS)


@pytest.mark.parametrize(
    ("dates", "day_first", "year_first"),
    [(("131231", "141231"), 1, 365), (("311213", "311214"), 365, 1)],
)
def test_six_digits_with_the_year_at_either_end_must_be_told(read, dates, day_first, year_first):
    text = "date,v¶{},1.5¶{},2.5".format(*dates)
    with pytest.raises(ValueError, match="--month-first.*--day-first"):
        read(text)
    assert read(text, dayfirst=True).ts[1] * 365.25 == pytest.approx(day_first)
    assert read(text, dayfirst=False).ts[1] * 365.25 == pytest.approx(year_first)
