"""Codes for a missing value, and columns with no values at all."""

import numpy as np
import pytest

RNG = np.random.default_rng(0)
LEVELS = (11 + RNG.normal(0, 0.3, 200).cumsum()).round(1).tolist()
COUNTS = RNG.poisson(2, 200).tolist()


def table(values, code=None):
    """Every fiftieth value is the code."""
    cells = [code if code is not None and i % 50 == 7 else x for i, x in enumerate(values)]
    return "t;v\n" + "\n".join(f"{t};{x}" for t, x in enumerate(cells))


def others(values):
    return [x for i, x in enumerate(values) if i % 50 != 7]


@pytest.mark.parametrize(
    ("values", "code"), [(LEVELS, -200), ([x - 11 for x in LEVELS], -200), (COUNTS, -32768)]
)
def test_code_that_repeats_far_below_is_dropped(read, values, code):
    series = read(table(values, code))
    assert series.xs.tolist() == others(values)
    assert f"{code} lies far" in " ".join(series.notes)
    assert (read(table(values, code), missing="none").xs == code).sum() == 4


@pytest.mark.parametrize(
    ("values", "code"),
    [(COUNTS, -1), (COUNTS, 255), (LEVELS, 0), (LEVELS, 8888), (COUNTS, -9), (LEVELS, 77.7)],
)
def test_code_in_doubt_is_kept_and_named(read, values, code):
    series = read(table(values, code))
    assert len(series.xs) == 200 and f"missing={code} (--missing {code})" in " ".join(series.notes)
    assert read(table(values, code), missing=[code]).xs.tolist() == others(values)


@pytest.mark.parametrize("values", [[11.2, -200, 11.9, 12.4], [-200, -200, 11.9, -200]])
def test_code_among_few_values_is_named(read, values):
    assert "missing=-200" in " ".join(read(table(values)).notes)


@pytest.mark.parametrize(
    "values",
    [LEVELS, COUNTS, np.maximum(RNG.normal(0, 5, 200), 0).round(1), np.diff(COUNTS)],
    ids=["levels", "counts", "rain", "changes"],
)
def test_ordinary_values_raise_no_doubt(read, values):
    series = read(table(values))
    assert series.xs.tolist() == list(values) and "missing" not in " ".join(series.notes)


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
