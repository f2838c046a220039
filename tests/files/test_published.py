"""Real exports, against the counts and sums recorded beside them."""

from pathlib import Path

import numpy as np
import pytest

from jaxchaos import read_series

FOLDER = Path(__file__).parents[3] / "shared" / "series"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the published files are absent")


@pytest.mark.parametrize(
    ("name", "options", "count", "oldest", "newest", "total"),
    [
        ("irates", {"column": "r1"}, 531, 0.325, 5.677, 2559.504),
        ("treasury_10y", {}, 14802, 4.06, 1.64, 88914.88),
        ("fred_dot", {}, 14736, 4.06, 0.93, 88824.19),
        ("fred_zeros", {}, 6180, 3.67, 3.69, 10429.87),
        ("bundesbank", {}, 5964, 1.1789, 1.0878, 7144.4405),
        ("ecb_newest_first", {"column": "usd"}, 499, 1.0623, 1.0411, 538.5454),
        ("wti_crlf", {}, 8321, 25.56, 46.92, 364242.42),
        ("ngrip_d18o", {"column": "d18O", "reverse": True}, 4975, -43.52, -36.07, -206187.32944),
    ],
)
def test_published_file(name, options, count, oldest, newest, total):
    series = read_series(FOLDER / f"{name}.csv", **options)
    assert (len(series.xs), series.xs[0], series.xs[-1]) == (count, oldest, newest)
    assert series.xs.sum() == pytest.approx(total, rel=1e-12)
    assert series.ts[0] == 0
    assert (np.diff(series.ts) > 0).all()


def test_rows_match_the_counter_of_the_file():
    series = read_series(FOLDER / "irates.csv", column="r1", rows=(212, 509), dt="1/12")
    table = np.loadtxt(FOLDER / "irates.csv", delimiter=",", skiprows=1)[211:509]
    np.testing.assert_array_equal(series.rows, table[:, 0])
    np.testing.assert_array_equal(series.xs, table[:, 1])
    np.testing.assert_allclose(series.ts, np.arange(298) / 12)
