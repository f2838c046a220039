"""A known series in random layouts, and any bytes at all."""

import datetime
import gzip
import re

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from workbooks import ods, xls, xlsx, zipped


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


# Names that the reader knows, and that it cannot know; a format for each column; a step in hours.
TIMES = [
    ("Date", "qa", "%Y-%m-%d", 24),
    ("Datum", "qa", "%d.%m.%Y", 24),
    ("date", "qa", "%m/%d/%Y", 24),
    ("date", "qa", "%Y%m%d", 24),
    ("date", "qa", "%d-%b-%y", 24),
    ("Year|Month|Day", "qa|qb|qc", "%Y|%m|%d", 24),
    ("jour|mois|année", "qa|qb|qc", "%d|%m|%Y", 24),
    ("Year|DOY", "qa|qb", "%Y|%j", 24),
    ("time", "qa", "%Y-%m-%dT%H:%M:%SZ", 3),
    ("Date|Time", "qa|qb", "%d/%m/%Y|%H.%M.%S", 3),
    ("pvm|klo", "qa|qb", "%d.%m.%Y|%H:%M", 3),
    ("date|hour", "qa|qb", "%Y%m%d|%H", 3),
    ("unix", "qa", "unix", 3),
]


def spelled(moment, form):
    if form == "unix":
        return [f"{moment.timestamp():.0f}" + "000" * (moment.day % 2)]
    return moment.strftime(form).split("|")


@st.composite
def files(draw):
    """The bytes, the options, and the hours and the values of each series."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    known, unknown, form, step = pick(*TIMES)
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    start = datetime.datetime(pick(1999, 2023, 2031), 12, 29, tzinfo=datetime.UTC)
    separator, mark = pick((",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."), (" ", "."))
    labels, width, absent = pick([], ["7", "9"], ["ab", "cd", "ef"]), pick(1, 2), pick("NA", "-999")
    rows, truth = [], []
    for label in labels or [None]:
        places = np.flatnonzero((rng.random(60) < 0.9) | (np.arange(60) < 30))
        values = (rng.normal(20, 5) + rng.normal(0, 0.5, (len(places), width)).cumsum(0)).round(2)
        values[rng.integers(1, len(places), 2)] = np.nan
        for place, row in zip(places.tolist(), values, strict=True):
            cells = [absent if np.isnan(x) else f"{x:.2f}".replace(".", mark) for x in row]
            time = spelled(start + datetime.timedelta(hours=step * place), form)
            rows.append((place, [[label] * bool(labels), time, cells]))
        seen = ~np.isnan(values[:, 0])
        truth.append((step * places[seen], values[seen]))
    if pick(False, True):
        rows.sort(key=lambda row: row[0])
    rows = rows[:: pick(1, -1)]
    header = [["kk7"] * bool(labels), pick(known, unknown).split("|"), ["u", "v"][:width]]
    order = draw(st.permutations(range(3)))
    lines = [separator.join(c for i in order for c in row[i]) for _, row in [(0, header), *rows]]
    lines = pick([], ["Measured levels", ""], ["# a remark"]) + lines + pick([], ["", "The end"])
    data = pick("\n", "\r\n").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    data = pick(bytes, gzip.compress, lambda data: zipped({"a.txt": data}))(data)
    options = {"column": header[2]} | ({"by": "kk7"} if labels else {})
    return data, options, dict(zip(labels or [None], truth, strict=True))


def each(series):
    if series.labels is None:
        return [(None, series.ts, series.xs)]
    return list(zip(series.labels, series.ts, series.xs, strict=True))


@seeded(60)
@given(files())
def test_known_series_comes_back(read, file):
    data, options, truth = file
    series = each(read(data, **options))
    assert {label for label, *_ in series} == set(truth)
    for label, ts, xs in series:
        np.testing.assert_allclose(ts * 365.25 * 24, truth[label][0], atol=1e-9)
        np.testing.assert_array_equal(xs, truth[label][1])


def check_series_or_refusal(read, data, **options):
    try:
        series = read(data, **options)
    except ValueError as error:
        # The reader's own refusals have a cause and a cure, unlike those of a library.
        assert re.search(r"[.:] [A-Z].*\.$", str(error).partition("series.csv: ")[2], re.DOTALL)
        return
    for _, ts, xs in each(series):
        assert len(ts) == len(xs) > 1 and np.isfinite(ts).all() and (ts[1:] > ts[:-1]).all()
        assert np.isfinite(xs).all()


CELLS = "Date Year DOY Jan Feb Mar Q1 id t time hour x NA - # 0 1 2 4 12 53 365 -200 1.5 2,5 1e308"
CELLS += " -1e308 1e-320 2031 2032 2031.1 2031:03 2032:01 2031-01-31 1/2/31 20310131 310131 ２ ٣ ²"
CELLS += ' 08.30.00 8:30 1900000000 1900000000000 2031365 " \0 III 0000 9999-12-31 2031-W53'
COLUMNS = st.lists(st.sampled_from([*CELLS.split(), ""]), min_size=1, max_size=4)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "column": st.integers(1, 3),
        "by": st.integers(1, 3),
        "time": st.sampled_from([1, 2, "none"]),
        "repeats": st.sampled_from(["mean", "last"]),
        "reverse": st.booleans(),
        "dt": st.just(0.5),
    },
)


@seeded(200)
@given(st.lists(COLUMNS, min_size=1, max_size=5), st.sampled_from(",;\t "), st.randoms(), OPTIONS)
def test_any_table_gives_a_series_or_a_refusal(read, columns, separator, random, options):
    header = [random.choice(CELLS.split()[:12]) for _ in columns]
    rows = [[random.choice(cells) for cells in columns] for _ in range(random.randrange(8))]
    check_series_or_refusal(read, "\n".join(map(separator.join, [header, *rows])), **options)


ROWS = {"a": [["Date", "x"], *([datetime.date(2031, 1, day), day / 4] for day in range(1, 9))]}
TEXT = b"Date;x\n30.01.2031;1,5\n31.01.2031;2,5\n01.02.2031;-0,5\n"
WHOLE = [b"", TEXT, gzip.compress(TEXT, mtime=0), zipped({"a": TEXT})]
WHOLE += [write(ROWS) for write in (xlsx, xls, ods)]
DAMAGE = st.tuples(st.floats(0, 1), st.binary(max_size=8), st.booleans())


@seeded(200)
@given(st.integers(0, len(WHOLE) - 1), st.lists(DAMAGE, max_size=5))
def test_any_bytes_give_a_series_or_a_refusal(read, which, damages):
    data = bytearray(WHOLE[which])
    for where, new, inserted in damages:
        start = int(where * len(data))
        data[start : start + len(new) * (not inserted)] = new
    check_series_or_refusal(read, bytes(data))
