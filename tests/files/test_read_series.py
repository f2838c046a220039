"""Layouts of files, the options, and what is refused."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from jaxchaos import read_series
from jaxchaos._files.text import MAX_BYTES, MAX_LINES

DAYS, VALUES = [0, 1, 11], [1.5, -2.25, 1234.5]
PLAIN = "Date,Rate\n2020-01-02,1.5\n2020-01-03,-2.25\n2020-01-13,1234.5\n"
BODY = PLAIN.partition("\n")[2]


def said(series):
    return " ".join(series.notes)


LAYOUTS = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "blank lines": PLAIN.replace("\n", "\r\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "padding": PLAIN.replace(",", " ,  "),
    "bars": PLAIN.replace(",", "|"),
    "declared separator": "sep=~\n" + PLAIN.replace(",", "~"),
    "semicolon, decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "space, decimal comma": PLAIN.replace(",", " ").replace(".", ","),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "trailing separator in data": "Date,Rate\n" + BODY.replace("\n", ",\n"),
    "whole lines quoted": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "markdown": "|Date|Rate|\n|---|--:|\n"
    + "".join(f"| {line.replace(',', ' | ')} |\n" for line in BODY.splitlines()),
    "title": "Rates, daily\n\n" + PLAIN,
    "padded title": "2024-05-01,\n,\n" + PLAIN + ",\n,\n",
    "metadata": "Source:,Bank\nDecimals:,2\nUpdated:,2024-05-01\n" + PLAIN,
    "stray quote": '"Rates of the bank\n' + PLAIN,
    "note of two lines": '"Rates,\nin percent"\n' + PLAIN,
    "units below": "Date,Rate\nday,percent\n" + BODY,
    "footer": PLAIN + "Total,1233.75\nSource: the bank, 2024\n",
    "comments": "# one, two\n" + PLAIN.replace("\n2020-01-03", "\n# 3, 4\n2020-01-03"),
    "commented header": "# The bank\n# " + PLAIN,
    "commented header, spaces": "# The bank\n# " + PLAIN.replace(",", " "),
    "repeated header": PLAIN.replace("\n2020-01-03", "\nDate,Rate\n2020-01-03"),
    "newest first": "Date,Rate\n" + "\n".join(BODY.splitlines()[::-1]),
    "unsorted": "Date,Rate\n2020-01-03,-2.25\n2020-01-13,1234.5\n2020-01-02,1.5",
    "time last": "Rate,Date\n1.5,2020-01-02\n-2.25,2020-01-03\n1234.5,2020-01-13",
    "counter": ",Date,Rate\n" + "".join(f"{i},{x}\n" for i, x in enumerate(BODY.splitlines())),
    "R's row names": '"Date" "Rate"\n"1" 2020-01-02 1.5\n"2" 2020-01-03 -2.25\n'
    '"3" 2020-01-13 1234.5',
    "spaces in dates": "Date Rate\n2 Jan 2020 1.5\n3 Jan 2020 -2.25\n13 Jan 2020 1234.5",
    "parts of a date": "Year,Month,Day,Rate\n2020,1,2,1.5\n2020,1,3,-2.25\n2020,1,13,1234.5",
    "parts down to minutes": "#YY MM DD hh mm Rate\n#yr mo dy hr mn m/s\n2020 01 02 06 30 1.5\n"
    "2020 01 03 06 30 -2.25\n2020 01 13 06 30 1234.5",
    "day of the last update": "Updated,Area,Period,Rate\n"
    + "".join(f"01/05/24 11:00:00,Euro area,{line}\n" for line in BODY.splitlines()),
    "semicolon in a remark": "Date,Rate,Remark\n" + BODY.replace("\n", ",see; 3\n"),
    "tab after the comma": PLAIN.replace(",", ",\t"),
    "time across": "unit,geo\\time\t2020-01-02 \t2020-01-03 \t2020-01-08\t2020-01-13\n"
    "Rate\t1.5 \t-2.25 p\t: \t1234.5 e\n",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layout(read, text):
    series = read(text)
    assert series.column == "Rate"
    assert series.xs.tolist() == VALUES
    np.testing.assert_allclose(series.ts * 365.25, DAYS)


QUOTES = {
    "three header rows": "Price,Close,Volume\nTicker,ABC,ABC\nDate,,\n2020-01-02,1.5,10\n"
    "2020-01-03,-2.25,20\n2020-01-13,1234.5,15",
    "all quoted": '"Date","Close","Vol.","Change %"\n"01/13/2020","1,234.50","1.2K","0.5%"\n'
    '"01/03/2020","-2.25","","-1.0%"\n"01/02/2020","1.50","3.4M","0.1%"',
    "packed date and time": "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>\n"
    "A,D,20200102,000000,1,1.5\nA,D,20200103,000000,3,-2.25\nA,D,20200113,000000,2,1234.5",
    "header of several lines": "Series,Price at the close,Price at noon\nUnit:,USD,USD\n"
    "Multiplier:,1,1\nTime Period,CLOSE,NOON\n2020-01-02,1.5,1\n2020-01-03,-2.25,2\n"
    "2020-01-06,ND,ND\n2020-01-13,1234.5,4",
    "aligned names with spaces": "Date         Open price    Close\n2020-01-02   1.0   1.5\n"
    "2020-01-03   3.0   -2.25\n2020-01-13   2.0   1234.5",
}


@pytest.mark.parametrize("text", QUOTES.values(), ids=QUOTES)
def test_several_columns_need_a_choice(read, text):
    series = read(text, column=" close ")
    assert series.xs.tolist() == VALUES
    np.testing.assert_allclose(series.ts * 365.25, DAYS)
    with pytest.raises(ValueError, match="Several columns.*--column"):
        read(text)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encoding_is_found(read, encoding):
    series = read(PLAIN.replace("Rate", "Durée €").encode(encoding))
    assert (series.column, series.xs.tolist()) == ("Durée €", VALUES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32-le"])
@pytest.mark.parametrize("end", ["\x1a", "\0" * 500], ids=["Ctrl-Z", "zeros"])
def test_padding_at_the_end_is_not_binary(read, encoding, end):
    assert read((PLAIN + end).encode(encoding)).xs.tolist() == VALUES


def test_encoding_can_be_named(read):
    content = PLAIN.replace("Rate", "Курс").encode("cp1251")
    assert "--encoding" in said(read(content))
    assert read(content, encoding="cp1251").column == "Курс"


@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_byte_order_mark_before_a_code_page_hides_no_row(read, encoding):
    content = b"\xef\xbb\xbf0,1.5\n1,2.5\n2,3.5\n# 20 \xb0C\n"
    assert read(content, encoding=encoding).xs.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("text", ["−1.5\n2.5\n3.5", "1.5\n2.5\n−3.5", "£1.5\n2.5\n3.5"])
def test_garbled_number_is_no_header_or_footer(read, text):
    with pytest.raises(ValueError, match="finite number.*--encoding"):
        read(text.encode() + b"\n# 20 \xb0C\n")


@pytest.mark.parametrize("text", ["<0.1¶2.5¶3.5", "v¶<0.1¶2.5¶3.5", "v¶2.5¶3.5¶> 40"])
def test_bound_in_place_of_a_number_is_no_header_or_footer(read, text):
    with pytest.raises(ValueError, match="finite number"):
        read(text)


@pytest.mark.parametrize("text", ["t,v¶0,12%¶1,13%¶2,14%", "t,v¶0,12 e¶1,13¶2,14", "0,12%¶1,13%"])
def test_comma_before_a_number_with_a_sign_may_be_a_separator(read, text):
    with pytest.raises(ValueError, match="one number or two.*--decimal"):
        read(text)
    assert read(text, decimal=".").xs[:2].tolist() == [12, 13]
    assert read(text.replace("t,v", "v"), decimal=",").xs[:2].tolist() == [0.12, 1.13]


@pytest.mark.parametrize("option", ["column", "time", "by"])
@pytest.mark.parametrize(
    ("name", "encoding"), [("가격", "cp949"), ("終値、円", "shift_jis"), ("Курс", "cp1251")]
)
def test_refusal_of_a_code_page_names_the_encoding(read, name, encoding, option):
    content = PLAIN.replace("Rate", name).encode(encoding)
    with pytest.raises(ValueError, match="no column.*--encoding"):
        read(content, **{option: name})
    assert read(content, column=name, encoding=encoding).xs.tolist() == VALUES


def test_result_is_frozen_and_says_what_was_assumed(read):
    series = read("Date,Rate\n2020-01-13,3\n2020-01-06,.\n2020-01-03,2\n2020-01-02,1\n")
    assert series.rows.tolist() == [4, 3, 1]
    assert series.ts.dtype == series.xs.dtype == np.float64
    for fact in ("'Rate'", "365.25 days since 2020-01-02", "no value (row 2)", "reversed"):
        assert fact in said(series)
    with pytest.raises(dataclasses.FrozenInstanceError):
        series.column = "other"


def test_column_by_number_and_without_header(read):
    series = read("0.0 5 7\n0.5 6 9\n2.0 4 8\n", column=3)
    assert (series.column, series.ts.tolist()) == ("column 3", [0, 0.5, 2])
    assert series.xs.tolist() == [7, 9, 8]
    assert read(BODY, column="2").xs.tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "2020 4 1.5\n2020 5 2.5\n2020 6 0.5",
        "Year,Period,x\n2020,M04,1.5\n2020,M05,2.5\n2020,M06,0.5",
    ],
)
def test_months_in_a_column_of_their_own(read, text):
    np.testing.assert_allclose(read(text).ts * 365.25, [0, 30, 61])


def test_comma_within_numbers_between_spaces(read):
    assert read("Year  x\n2001  1,500.5\n2002  1,600.0").xs.tolist() == [1500.5, 1600]
    assert read("Year x\n2001 1,5\n2002 2,5").xs.tolist() == [1.5, 2.5]


def test_second_table_is_not_joined_to_the_first(read):
    text = ",x\n192701,1.5\n192702,2.5\n192703,0.5\n\nAnnual\n,x\n1927,4.5\n"
    assert read(text, rows=(1, 3)).xs.tolist() == [1.5, 2.5, 0.5]
    with pytest.raises(ValueError, match="1927.*--rows"):
        read(text)


def test_numeric_name_goes_before_position(read):
    text = "Date,1,2,10\n2020-01-02,1.1,2.1,3.1\n2020-01-03,1.2,2.2,3.2\n"
    assert read(text, column="2").xs.tolist() == [2.1, 2.2]
    assert read(text, column=2).xs.tolist() == [1.1, 1.2]


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2.25\n1234.5",
        "x\n1,5\n-2,25\n1.234,5",
        'x\n1.5\n-2.25\n"1,234.5"',
        "n,x\n1,1.5\n2,-2.25\n3,1234.5",
        ",0\n0,1.5\n1,-2.25\n2,1234.5",
    ],
)
def test_no_time_column(read, text):
    series = read(text)
    assert (series.ts.tolist(), series.xs.tolist()) == ([0, 1, 2], VALUES)
    assert "--dt" in said(series)
    assert read(text, dt="1/4").ts.tolist() == [0, 0.25, 0.5]
    assert read(text, reverse=True).xs.tolist() == VALUES[::-1]


def test_missing_value_takes_a_step_only_without_times(read):
    assert read("x\n1\n3\nNA\n2", dt=2).ts.tolist() == [0, 2, 6]
    assert read("t,x\n1,1\n2,3\n3,NA\n4,2", dt=2).ts.tolist() == [0, 2, 4]


def test_growing_series_is_not_taken_for_time(read):
    text = "cpi,rate\n100.1,3\n100.5,2\n102.0,4\n"
    assert read(text, column="rate").ts.tolist() == [0, 1, 2]
    assert read(text, time="CPI").ts.tolist() == [100.1, 100.5, 102.0]


def test_age_runs_backwards(read):
    text = "Age (yr BP),x\n10,1.5\n30,2.5\n35,0.5\n"
    assert "--reverse" in said(read(text))
    series = read(text, reverse=True)
    assert (series.ts.tolist(), series.xs.tolist()) == ([0, 5, 25], [0.5, 2.5, 1.5])


def test_dates_are_never_reversed(read):
    series = read(LAYOUTS["newest first"], reverse=True)
    assert series.xs.tolist() == VALUES
    assert "not applied" in said(series)


def test_rows_count_in_the_file_and_hide_faults_outside(read):
    text = PLAIN + "2020-01-14,\n2020-01-15,7\n2020-01-32,oops\n"
    assert read(text, rows=(2, 5)).rows.tolist() == [2, 3, 5]
    assert read(text, rows=(None, 2)).xs.tolist() == VALUES[:2]


def test_time_can_be_ignored(read):
    text = "Date,x\nspring,1.5\nsummer,2.5\n"
    assert read(text, time="none", dt=0.25).ts.tolist() == [0, 0.25]
    with pytest.raises(ValueError, match="'spring'.*time='none'"):
        read(text)


@pytest.mark.parametrize(("repeats", "value"), [("first", 2), ("last", 5), ("mean", 3.5)])
def test_repeats(read, repeats, value):
    assert read("t,x\n2,9\n1,2\n1,5\n0,1", repeats=repeats).xs.tolist() == [1, value, 9]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("Date,Rate\n", {}, "No rows of numbers"),
        ("t,x\n0,\n1,\n", {}, "'x' is empty"),
        ("Date,Rate\n2020-01-02,1.5", {}, "at least two"),
        ("<!DOCTYPE html><p>404</p>", {}, "HTML"),
        (bytes(range(256)), {}, "binary"),
        (PLAIN + "2020-01-13,2", {}, r"row 3 \(line 4\) and row 4.*--repeats"),
        (PLAIN + "2020-01-14,high", {}, r"'high' in row 4 \(line 5\)"),
        (PLAIN + "2020-01-14,1e999", {}, "finite"),
        (PLAIN + "2020-02-30,2", {}, "'2020-02-30' in row 4"),
        (PLAIN + "2020-01-14,1,234.5", {}, "Line 5 has 3 cells"),
        ("Date,Rate\n2020-01-02,1,5\n2020-01-03,2,5", {}, "Line 2 has 3 cells"),
        ("Date,Rate\n2020-01-01T25,2\n" + BODY, {}, "'2020-01-01T25' in row 1"),
        (PLAIN + "2020-01-144,2", {}, "'2020-01-144' in row 4"),
        ("x\n1.5\n2.5\n1.2K", {}, "'1.2K' in row 3"),
        ("x\ninf\n1.5\n2.5", {}, "'inf' in row 1"),
        ("t a b\n0 1.5 2.5\n1 3.5\n2 1.5 4.5\n", {"column": "a"}, "which is missing"),
        ("t,x,x\n0,1,2\n1,3,4", {"column": "x"}, "Several columns are called"),
        (PLAIN, {"column": "price"}, "no column 'price'.*--column.*2 'Rate'"),
        (PLAIN, {"column": 0}, "no column 0"),
        (PLAIN, {"time": "when"}, "--time"),
        (PLAIN, {"column": 2, "time": 2}, "both"),
        (PLAIN, {"rows": (0, 2)}, "--rows.*1 to 3"),
        (PLAIN, {"rows": (2, 4)}, "--rows.*1 to 3"),
        (PLAIN, {"rows": "1:2"}, "--rows"),
        (PLAIN, {"decimal": ";"}, "--decimal"),
        (PLAIN, {"repeats": "sum"}, "--repeats"),
        (PLAIN, {"dayfirst": "yes"}, "--day-first"),
        (PLAIN, {"encoding": "klingon"}, "--encoding"),
        (b"x\xe9\n1\n2", {"encoding": "utf-8"}, "--encoding"),
        *((PLAIN, {"dt": dt}, "--dt") for dt in (0, -1, "1/0", "nan", "2**3", "1/2/3", True)),
    ],
)
def test_refusal_names_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_path_that_is_no_table(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as huge:
        huge.truncate(MAX_BYTES + 1)
    (tmp_path / "long.csv").write_text("1\n" * (MAX_LINES + 1))
    causes = {"absent.csv": "no such file", "": "folder"}
    for name, cause in (causes | {"huge.csv": "50 MB", "long.csv": "2,000,000 lines"}).items():
        with pytest.raises(ValueError, match=cause):
            read_series(tmp_path / name)


def test_long_file_is_read_exactly(read):
    times = np.datetime64("2001-01-01T00:00") + np.arange(150_000) * np.timedelta64(60, "m")
    values = np.random.default_rng(0).normal(size=len(times))
    series = read("\n".join(f"{t},{x!r}" for t, x in zip(times, values.tolist(), strict=True)))
    np.testing.assert_array_equal(series.xs, values)
    np.testing.assert_allclose(series.ts, np.arange(len(times)) / (24 * 365.25))


def test_import_does_not_load_pandas():
    code = "import sys, jaxchaos._files.read_series; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(("repeats", "expected"), [("first", 2), ("last", 4), ("mean", 3)])
def test_several_columns_keep_each_row_that_has_a_value(tmp_path, repeats, expected):
    path = tmp_path / "two.csv"
    path.write_text("t,a,b\n3,5,\n2,,\n1,2,7\n1,4,\n0,1,6\n")
    series = read_series(path, column=["b", 2], repeats=repeats)
    assert series.column == ("b", "a") and series.ts.tolist() == [0, 1, 3]
    np.testing.assert_array_equal(series.xs, [[6, 1], [7, expected], [np.nan, 5]])
