"""Codes for a missing value, and columns with no values at all."""

import re

import numpy as np
import pytest

RNG = np.random.default_rng(0)
LEVELS = (11 + RNG.normal(0, 0.3, 200).cumsum()).round(1).tolist()
COUNTS = RNG.poisson(2, 200).tolist()
RAIN = (np.maximum(RNG.normal(0, 2, 200), 0) ** 3).round(1).tolist()
CHANGES = np.diff(COUNTS).tolist()
FLOWS = RNG.uniform(2, 1500, 200).round().tolist()


def table(values, code=None):
    """Every fiftieth value is the code."""
    cells = [code if code is not None and i % 50 == 7 else x for i, x in enumerate(values)]
    return "t;v\n" + "\n".join(f"{t};{x}" for t, x in enumerate(cells))


def others(values):
    return [x for i, x in enumerate(values) if i % 50 != 7]


@pytest.mark.parametrize(
    ("values", "code"),
    [(LEVELS, -999), (LEVELS, 999.9), (COUNTS, -99), (COUNTS, 99), (RAIN, -99.9), (CHANGES, -9999)],
)
def test_nines_far_outside_are_missing(read, values, code):
    series = read(table(values, code))
    assert series.xs.tolist() == others(values)
    assert f"{code} lies far" in " ".join(series.notes)
    assert (read(table(values, code), missing="none").xs == code).sum() == 4


@pytest.mark.parametrize(
    ("values", "code"),
    [(COUNTS, code) for code in (-1, -2, -9, 255, -32768, 65535)]
    + [(LEVELS, code) for code in (-200, 0, 8888, 77.7, 1e20, -9.9)]
    + [(RAIN, -1), (CHANGES, -200), (FLOWS, -200), (FLOWS, -99)],
)
def test_value_that_may_be_a_code_is_refused(read, values, code):
    with pytest.raises(ValueError, match=re.escape(f"missing={code} (--missing {code})")):
        read(table(values, code))
    assert read(table(values, code), missing=[code]).xs.tolist() == others(values)
    assert (read(table(values, code), missing="none").xs == code).sum() == 4


@pytest.mark.parametrize(
    "values",
    [
        [42, 38, 45, 51, 12, -500, -500, 9, 47, 40, 44, 39],
        [42, 38, -3.5, -500, -500, -500, -20, 47, 40],
        [42, 38, 45, 51, 12, -99, -99, 9, 47, 40, 44, 39],
        [3, 0, -1, -1, 2, 5],
        [3, 0, -8, -8, 2, 5, -9, -9, 1, 4],
        [420, 380, 450, 510, 120, -99, -99, 9, 470],
        [1.5, 2.5, -999.25, 3.5, 2],
        [1.5, 2.5, -999, -998, 3.5, 2],
        [42, 38, 45, 99, 40, 41, 39, 44, 43, 40, 41, 42],
        [11.2, 1e20, 11.9, 12.4],
    ],
)
def test_few_values_with_what_may_be_a_code(read, values):
    with pytest.raises(ValueError, match="--missing none"):
        read(table(values))
    assert read(table(values), missing="none").xs.tolist() == values


def test_code_outside_the_rows_does_no_harm(read):
    assert read(table(COUNTS, -1), rows=(9, 50)).xs.tolist() == COUNTS[8:50]


@pytest.mark.parametrize(
    "values",
    [LEVELS, COUNTS, RAIN, CHANGES, FLOWS]
    + [[420, 380, 450, 510, 120, -100, -100, 9, 470, 400, 440, 390]]
    + [[42, 38, 45, 3000, 3000, 47, 40], [42, 38, -500, 47, 40], [0, 0, 0, 1, 0, 15, 15, 2]]
    + [[3, 1, -1, -1, -2, -2, 0, 4], [-40, -41, -41, -38, -36], [0, 0, 5, 7, 6, 0, 8]],
)
def test_ordinary_values_raise_no_doubt(read, values):
    series = read(table(values))
    assert series.xs.tolist() == values and "missing" not in " ".join(series.notes)


@pytest.mark.parametrize("missing", [(-7, "Trace"), ["-7,0", " trace"], ["-8,-7", "trace"]])
def test_numbers_and_texts_can_be_named(read, missing):
    assert read("t;v¶0;1,5¶1;-7,00¶2;TRACE¶3;-6,5", missing=missing).xs.tolist() == [1.5, -6.5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,v¶2031-01-01,¶2031-01-02,", {}, "'v' is empty"),
        ("date;v¶2031-01-01;¶2031-01-02;", {"column": "v"}, "'v' is empty"),
        ("date\tv¶2031-01-01\tNA¶2031-01-02\tNA", {}, "'v' is empty.*'NA'"),
        ("date v¶2031-01-01 .¶2031-01-02 .", {}, "'v' is empty"),
        ("id,v¶1,¶2,¶3,", {}, "'v' is empty"),
        ("kiedy,v¶0.5,¶0.7,¶2,", {}, "'v' is empty"),
        ("t,u,v¶0,1.5,¶1,2.5,", {"column": ["u", "v"]}, "'v' is empty"),
        ("date¶2031-01-01¶2031-01-02", {}, "No column beside the time has any value"),
        ("date,v¶2031-01-01,12 kg¶2031-01-02,13 kg", {}, "'v' has text such as '12 kg'"),
        ("date,v", {}, "a header and no data"),
        ("a,b¶low,high¶low,high", {}, "line 3.*'high'"),
        ("t,v¶0,-7¶1,-7¶2,1", {"missing": -7}, "has 1 that is not missing"),
        ("t,v¶0,1¶1,trace¶2,3", {}, "'trace' in row 2.*--missing"),
        ("Time,v¶08:00,1.5¶09:00,2.5", {}, "time of day with no date"),
        ("date,v¶,1.5¶,2.5", {"time": "date"}, "'date' is empty"),
        ("t,v¶0,1¶1,2", {"missing": [None]}, "--missing"),
    ],
)
def test_refusal_names_the_true_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
