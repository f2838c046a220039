"""Workbooks and archives."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from datetime import date, datetime, time

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from workbooks import ods, saved, xls, xlsx, zipped

from jaxchaos._files.text import MAX_BYTES

CSV = b"Date,Rate\n2031-01-02,1.234\n2031-01-03,987\n2031-01-13,-2.5\n"
ROWS = [["Date", "Rate"], [date(2031, 1, 2), 1.234], [date(2031, 1, 3), 987]]
ROWS += [[date(2031, 1, 8), None], [datetime(2031, 1, 13), -2.5]]
TITLED = [[], [None, "Rates of the bank"], [None, "Updated", date(2031, 5, 1)], []]
TITLED += [[None, *row] for row in ROWS] + [[], [None, "Source: the bank, 2031"]]
ABOUT = [["About these data"], ["Version", 2]]


def check(series):
    assert (series.column, series.xs.tolist()) == ("Rate", [1.234, 987, -2.5])
    np.testing.assert_allclose(series.ts * 365.25, [0, 1, 11])


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_workbook(read, write):
    check(read(write({"Data": ROWS})))
    long = TITLED[:-2] + [[None, date(2031, 2, day), None] for day in range(1, 9)] + TITLED[-2:]
    series = read(write({"About": ABOUT, "Data": long, "Empty": []}), column=2)
    check(series)
    assert "sheet 'Data'" in " ".join(series.notes)


def test_choice_of_the_sheet(read):
    book = xlsx({"2": [["t", "x"], [0, 1], [1, 5]], "Monthly rates": ROWS})
    with pytest.raises(ValueError, match="Several sheets.*--sheet.*2 'Monthly rates'"):
        read(book)
    with pytest.raises(ValueError, match="no sheet 'Daily'.*1 '2'"):
        read(book, sheet="Daily")
    for options in ({"sheet": "monthly RATES"}, {"sheet": 2}, {"column": "rate"}):
        check(read(book, **options))
    assert read(book, sheet="2").xs.tolist() == [1, 5]


def test_percent_as_text_beside_stored_numbers_is_refused(read):
    with pytest.raises(ValueError, match="mixes units"):
        read(xlsx({"a": [["t", "x"], [0, 0.045], [1, "4.6%"], [2, 0.047]]}))


def test_short_table_beside_notes(read):
    check(read(xlsx({"a": [["Rates of 2031"], ["Revised in 2032"]], "b": ROWS, "c": ABOUT})))


def test_text_among_the_cells(read):
    mixed = [["Date", "Rate"], ["02.01.2031", 1.234], [date(2031, 1, 3), "987,0"]]
    check(read(xlsx({"a": [*mixed, ["13.01.2031", "-2,5"]]})))
    check(read(xlsx({"a": [[line] for line in CSV.decode().split()]})))
    with pytest.raises(ValueError, match="--decimal"):
        read(xlsx({"a": [["t", "x"], [0.5, "1,234"], [1.5, "2,345"]]}))


def test_cells_of_the_time_of_day(read):
    rows = [["Day", "At", "x"], *([date(2031, 1, 2), time(h, 30), h / 2] for h in (0, 1, 13))]
    np.testing.assert_allclose(read(xlsx({"a": rows})).ts * 365.25 * 24, [0, 1, 13])


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("form", ["hh:mm", "h:mm:ss", "[h]:mm"])
def test_end_of_the_day_beside_a_date(read, form, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Date", "Time", "x"])
    for line, (day, hour) in enumerate([(2, 0), (2, 18), (2, 24), (3, 6), (3, 24)], 2):
        book.active.append([date(2031, 1, day), hour / 24, line / 2])
        book.active.cell(line, 2).number_format = form
    np.testing.assert_allclose(read(saved(book.save)).ts * 365.25 * 24, [0, 18, 24, 30, 48])


@pytest.mark.parametrize("name", ["Workbook.xml", "workbook2.xml"])
def test_main_part_may_have_any_name(read, name):
    book = zipfile.ZipFile(io.BytesIO(xlsx({"Data": ROWS})))
    parts = {
        part.replace("workbook.xml", name): book.read(part).replace(b"workbook.xml", name.encode())
        for part in book.namelist()
    }
    check(read(zipped(parts)))


def test_python_that_prints_as_it_starts(read, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    check(read(xlsx({"Data": ROWS})))


def test_short_series_beside_a_long_one_is_no_note(read):
    daily = [["Date", "x"], *([date(2031, 1, day), day / 4] for day in range(1, 31))]
    with pytest.raises(ValueError, match="Several sheets.*--sheet"):
        read(xlsx({"Daily": daily, "Yearly": [["Year", "x"], [2030, 1.5], [2031, 2.5]]}))


ARCHIVES = {
    "gzip": gzip.compress(CSV),
    "gzip in two parts": gzip.compress(CSV[:20]) + gzip.compress(CSV[20:]),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"rates.csv": CSV}),
    "zip with more": zipped(
        {"a/": "", "a/r.txt": CSV, "__MACOSX/a/._r.txt": "1", ".DS_Store": "1", "README.txt": "1"}
    ),
    "zip of a workbook": zipped({"rates.xlsx": xlsx({"Data": ROWS})}),
}


@pytest.mark.parametrize("data", ARCHIVES.values(), ids=ARCHIVES)
def test_archive(read, data):
    check(read(data))


def test_choice_in_an_archive(read):
    data = zipped({"a.csv": "x\n1\n2", "b.csv": CSV})
    with pytest.raises(ValueError, match="several files.*--sheet.*2 'b.csv'"):
        read(data)
    check(read(data, sheet="b.csv"))


def with_cell(place):
    book = openpyxl.Workbook()
    book.active["A1"], book.active[place] = 1, 2
    return saved(book.save)


REFUSED = {
    "cut gzip": (gzip.compress(CSV)[:-12], "cut short"),
    "cut workbook": (xlsx({"a": ROWS})[:-200], "cut short"),
    "cut old workbook": (xls({"a": ROWS})[:600], "damaged"),
    "empty zip": (zipped({}), "archive is empty"),
    "document": (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "not a workbook"),
    "rare method": (zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), "Unpack"),
    "tar": (gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar\0"), "tar archive"),
    "empty sheet": (xlsx({"a": []}), "Sheet 'a': It is empty"),
    "empty column": (xlsx({"a": [ROWS[0], *([row[0]] for row in ROWS[1:])]}), "'Rate' is empty"),
    "old dates": (xlsx({"a": [ROWS[0], [date(1850, 1, 1), 1], *ROWS[1:]]}), "before 1900"),
    "cell far out": (with_cell("Z1000000"), "10,000,000 cells"),
    "cell further out": (with_cell("CA1000000"), "stray cell|10,000,000 cells"),
    "cell in the corner": (with_cell("XFD1048576"), "stray cell"),
}


@pytest.mark.parametrize(("data", "message"), REFUSED.values(), ids=REFUSED)
def test_refusal_names_the_cause(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_text_has_no_sheet(read):
    with pytest.raises(ValueError, match="no sheets"):
        read(CSV, sheet=1)


@pytest.mark.parametrize("name", [None, "a.csv", "xl/workbook.xml"])
def test_unpacking_stops_at_the_limit(read, name):
    block, file = b"1\n" * (MAX_BYTES // 20), io.BytesIO()
    if name is None:
        file.write(gzip.compress(block) * 100)
    else:
        with (
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open(name, "w") as member,
        ):
            member.writelines([block] * 50)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="Unpacked.*50 MB"):
            read(file.getvalue())
        assert tracemalloc.get_traced_memory()[1] < 4 * MAX_BYTES
    finally:
        tracemalloc.stop()
