"""Several series in one file."""

import numpy as np
import pytest

TRACKS = "track,frame,x¶1,0,2.1¶1,1,2.3¶2,0,90.4¶2,2,90.1"
TICKERS = "date,ticker,p¶1/30/31,NA,1.5¶1/31/31,NA,2.5¶1/31/31,B,7¶2/2/31,B,8"


def lists(arrays):
    assert isinstance(arrays, list)
    return [array.tolist() for array in arrays]


@pytest.mark.parametrize("header", ["track,frame,x", "spur,zeit,x", "a,t,x"])
def test_tracks(read, header):
    text = TRACKS.replace("track,frame,x", header)
    label = header.split(",")[0]
    with pytest.raises(ValueError, match=f"by='{label}' .--by {label}"):
        read(text, column="x")
    series = read(text, by=label)
    assert (lists(series.ts), lists(series.xs)) == ([[0, 1], [0, 2]], [[2.1, 2.3], [90.4, 90.1]])
    assert (lists(series.rows), series.labels) == ([[1, 2], [3, 4]], ("1", "2"))


def test_dates_share_their_origin(read):
    series = read(TICKERS, by="ticker")
    assert series.labels == ("NA", "B")
    np.testing.assert_allclose(np.array(series.ts) * 365.25, [[0, 1], [1, 3]])
    assert lists(read(TICKERS, by=2, dt=0.5).ts) == [[0, 0.5], [0, 0.5]]


@pytest.mark.parametrize(
    "text",
    [
        TICKERS,
        "q,k,x¶0,1,2.1¶1,1,2.3¶0,2,2.4¶1,2,2.1",
        "id,t,x¶1,0,2.1¶1,1,2.3¶2,2,2.4¶2,3,2.1",
        "spur,bild,x¶1,0,2.1¶1,1,2.3¶2,0,90.4¶2,1,90.1",
        "who,t,x¶a,0,2.1¶a,2,2.3¶b,1,90.4¶b,3,90.1",
        "subject,t,x¶1,0,2.1¶1,2,2.3¶2,1,2.4¶2,3,2.1",
        "t,ticker,x¶0,a,2.1¶1,b,90.4¶2,a,2.3¶3,b,90.1",
        "year,k,x¶2031,1,2.1¶2031,2,90.4¶2031,3,7.1¶2032,1,2.3¶2032,2,90.1¶2032,3,7.2",
        "year,k,x¶"
        + "¶".join(f"{y},{k},{k % 3 * 90 + y % 2}" for y in (2031, 2032) for k in range(1, 5)),
        "date,k,x¶2031-01-01,1,2.1¶2031-01-01,2,90.4¶2031-01-02,1,2.3¶2031-01-02,2,90.1",
    ],
)
def test_stacked_file_is_refused(read, text):
    with pytest.raises(ValueError, match="--by"):
        read(text, column=3)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("k,t,x¶1,0,2.1¶1,1,2.3¶2,2,2.4¶2,3,2.1", {}),
        ("t,x,k¶0,2.1,1¶1,90.4,2¶2,2.3,1¶3,90.1,2", {}),
        ("k,x¶a,2.1¶a,2.3¶b,2.4¶b,2.1", {}),
        ("k,t,x¶a,0,2.1¶a,1,2.3¶b,0,2.4¶b,1,2.1", {"repeats": "mean"}),
    ],
)
def test_file_that_may_be_stacked_is_noted(read, text, options):
    assert any("by=" in note and "'k'" in note for note in read(text, column="x", **options).notes)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TRACKS.replace("2,0,", "2,3,"), {"by": "none"}),
        (TRACKS, {"rows": (1, 2)}),
        ("t,x,open¶0,2.1,yes¶1,2.4,no¶2,2.3,yes¶3,2.2,no", {}),
        ("year,month,x¶2031,11,1.1¶2031,12,1.2¶2032,1,9.1¶2032,2,9.2", {"time": "none"}),
    ],
)
def test_one_series_is_left_in_peace(read, text, options):
    assert "by=" not in " ".join(read(text, column="x", **options).notes)


def test_two_labels_two_columns_and_any_order(read):
    text = "run,id,t,x,y¶1,a,1,1.5,¶2,a,1,3.5,7¶1,a,0,0.5,5¶2,a,0,2.5,6¶2,b,0,9,9¶,,4,1,1"
    with pytest.raises(ValueError, match="'run' seems to tell series apart too"):
        read(text, by="id", column="x")
    series = read(text, by=["run", "id"], column=["x", "y"])
    np.testing.assert_array_equal(series.xs, [[[0.5, 5], [1.5, np.nan]], [[2.5, 6], [3.5, 7]]])
    assert series.labels == ("1, a", "2, a")
    assert "'2, b'" in " ".join(series.notes) and "no label" in " ".join(series.notes)


def test_label_on_the_first_row_of_its_block(read):
    assert lists(read("id,t,x¶a,0,1.5¶,1,2.5¶b,0,3.5¶,1,4.5", by="id").xs) == [
        [1.5, 2.5],
        [3.5, 4.5],
    ]


def test_without_times_each_row_is_a_step_of_its_series(read):
    text = "id,x¶a,1.5¶b,7.5¶a,NA¶b,6.5¶a,0.5"
    assert lists(read(text, by="id", dt=2).ts) == [[0, 4], [0, 2]]
    assert lists(read(text, by="id", reverse=True).xs) == [[0.5, 1.5], [6.5, 7.5]]


def test_time_is_not_what_a_subject_keeps(read):
    text = "id,age,week,x¶1,40,0,1.5¶1,40,3,2.5¶2,35,0,3.5¶2,35,2,1.5"
    assert lists(read(text, by="id", column="x").ts) == [[0, 3], [0, 2]]


def test_labels_that_look_alike(read):
    series = read("id,x¶é,1.5¶e\u0301,2.5¶É,3.5¶É,4.5", by="id")
    assert series.labels == ("é", "É") and "spelled differently" in " ".join(series.notes)


def test_time_that_all_series_share_needs_no_name(read):
    text = ",k,q,x¶1,a,0,1.5¶2,a,0.5,2.5¶3,a,2,0.5¶4,b,0,3.5¶5,b,0.5,1.5¶6,b,2,2.5"
    assert lists(read(text, by="k").ts) == [[0, 0.5, 2]] * 2


def test_series_in_rows(read):
    series = read("Country,2030,2031,2032¶A,1.5,,1.7¶B,5.5,5.6,5.9", by="country")
    assert (series.labels, lists(series.xs)) == (("A", "B"), [[1.5, 1.7], [5.5, 5.6, 5.9]])
    assert lists(series.ts) == [[2030, 2032], [2030, 2031, 2032]]


def test_frames_in_any_order(read):
    text = "track,x,frame¶1,2.5,2¶1,0.5,0¶2,8.5,1¶1,1.5,1¶2,7.5,0"
    assert lists(read(text, by="track").xs) == [[0.5, 1.5, 2.5], [7.5, 8.5]]


def test_stations_with_a_column_for_each_quarter(read):
    text = "station,year,Q1,Q2,Q3,Q4¶A,2031,1,2,3,4¶A,2032,5,6,,¶B,2031,,7,8,9"
    assert lists(read(text, by="station").xs) == [[1, 2, 3, 4, 5, 6], [7, 8, 9]]
    with pytest.raises(ValueError, match="--by station"):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "animal"}, "no column 'animal'.*--by"),
        ({"by": "x", "column": "x"}, "both"),
        ({"by": []}, "empty list"),
        ({"by": ["track", "frame"]}, "No label has two values"),
    ],
)
def test_mistakes(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(TRACKS, **options)
