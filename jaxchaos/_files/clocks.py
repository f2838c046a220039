"""Read the time of day in a cell, and find how far its zone is ahead of UTC."""

import datetime
import math
import re
import zoneinfo
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .numbers import Floats, is_number
from .table import Ints

HOUR, DAY = 3600.0, 86400.0

# Names of a fixed offset, in hours, and of regions that change their clocks.
_FIXED = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_FIXED |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_FIXED |= {"jst": 9, "aest": 10, "aedt": 11}
_US = "eastern", "central", "mountain", "pacific"
_REGIONS = {name: f"us/{us}" for us in _US for name in (us, f"{us} time", f"{us[0]}t")}
_REGIONS |= {name: f"{c}et" for c in "cew" for name in (f"{c}et", f"{c}et/{c}est")}
# These are the names that CET and EET take in summer.
_SUMMER = {"cet": "cest", "eet": "eest"}

# The name of a zone is a key such as europe/paris, a region of the US, or up to five letters.
_NAME = rf"[a-z]+(?:/[a-z_]+(?:-[a-z]+)*)+|(?:{'|'.join(_US)})(?: time)?|[a-z]{{1,5}}"
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?")
# A time of day ends its cell, apart from a zone and the year of "Mon Jan 1 08:30:00 UTC 2024".
_CLOCK = re.compile(
    r"(?P<lead>^|[t\s,_:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    rf"(?:\s*(?P<half>[ap])\.?m\b\.?)?(?:\s*(?:uhr|hrs?|h)\b)?(?P<name>\s*(?:{_NAME}))?"
    r"(?P<offset>\s*[-+]\d\d?(?::?\d\d)?)?(?:\s*[(\[](?P<remark>[^()]+)[)\]])?(?P<year>\s\d{4})?$"
)
# A time of day as in 08.30.00 or 8h30.
_DOTTED = r"([01]?\d|2[0-4])[.h]([0-5]\d)(?:[.:]([0-5]\d(?:[.,]\d+)?))?(?=$|\s*[-+a-z])"
_DOTTED_AFTER_DATE = re.compile(rf"(.{{6,}}?\d)(?:[t_-]|,?\s+(?:klo?\.?\s*)?){_DOTTED}")


class Clock(NamedTuple):
    """A clock holds the parts of a cell that ends in a time of day."""

    date: str
    seconds: float  # NaN if no clock shows such a time.
    zone: str  # A name, an offset as in "utc-05:00", or a "-05:00" that may also end an interval.


def split_clock(text: str) -> Clock | None:
    """Split a text in lower case at its time of day, or return None if it ends in none."""
    if ("." in text or "h" in text) and (dotted := _DOTTED_AFTER_DATE.match(text)):
        date, hour, minute, second = dotted.groups("")
        text = f"{date} {hour:0>2}:{minute}{':' * bool(second)}{second}{text[dotted.end() :]}"
    if ":" not in text or not (match := _CLOCK.search(text)):
        return None
    lead, hour, minute, second, half, name, offset, remark, year = match.groups("")
    hours = float(hour)
    if half:
        hours = hours % 12 + 12 * (half == "p") if (half == "p") <= hours <= 12 else math.nan
    zone = f"utc{offset.strip()}" if offset else name.strip() or remark
    if re.fullmatch(r"-\d\d?:\d\d", offset) and not (lead == "t" or second or name):
        zone = offset
    seconds = clock_seconds(hours, int(minute), float(second.replace(",", ".") or 0))
    return Clock(f"{text[: match.start()]}{year}".strip(), seconds, zone)


def clock_seconds(hour: float, minute: float, second: float) -> float:
    """Return the seconds since midnight, allowing 24:00 and leap seconds, or else NaN."""
    seconds = HOUR * hour + 60 * minute + second
    return seconds if minute < 60 and second < 61 and seconds <= DAY else math.nan


def is_clock(cell: str) -> bool:
    """Whether a cell begins as a time of day does, with a colon."""
    return re.match(r"T?(?:[01]?\d|2[0-4]):\d\d(?!\d)", cell) is not None


def is_dotted_clock(cell: str) -> bool:
    """Whether a cell may be a time of day without colons, and is no number."""
    return not is_number(cell) and re.match(_DOTTED, cell.lower()) is not None


def is_zone(text: str) -> bool:
    """Whether a text is the name of a zone, or an offset from UTC."""
    return _region(text.lower()) is not None or not math.isnan(_fixed_offset(text.lower()))


def zone_in_name(name: str) -> str:
    """Return the zone in a column's name, as in "Time (ET)" or "ET time", or empty text."""
    name = re.sub(r"[ _](?:date)?time(?:stamp)?(?=[)\]]?$)", "", name[-60:].lower())
    last = re.search(rf"(?<![a-z])({_NAME})[)\]]?$", name)
    return last[1] if last and is_zone(last[1]) else ""


def without_interval_ends(zones: Sequence[str], local: Floats) -> Sequence[str]:
    """Clear zones such as the -09:00 of 08:00-09:00, if the column shows that they end intervals.

    An offset stays as the clock goes on, save for an hour in summer. An end moves with its start.
    Where both fit, the zone is unknown.
    """
    rows = [row for row, zone in enumerate(zones) if zone.startswith("-")]
    if not rows or len(rows) < np.isfinite(local).sum():
        return zones
    hours, minutes = np.array([zones[row][1:].split(":") for row in rows], dtype=float).T
    ends, starts = HOUR * hours + 60 * minutes, local[rows] % DAY
    is_offset = np.isin(ends / HOUR, [*range(1, 13), 2.5, 3.5, 9.5]).all()
    if not is_offset or np.ptp((ends - starts) % DAY) == 0:
        return [""] * len(zones)
    if np.ptp(ends) and (ends > starts).all():
        return ["" if np.ptp(ends) > HOUR else "?"] * len(zones)
    return zones


def utc_offsets(local: Floats, zones: Sequence[str], groups: Ints, told: str | None) -> Floats:
    """Return the seconds by which each `local` time is ahead of UTC, or NaN if that is unknown.

    `local` counts seconds from 1970 on the file's clock. The zone that the user `told` stands in
    for every zone that is no fixed offset.
    """
    names, offsets = np.array(zones, dtype=object), np.zeros(len(zones))
    present = set(zones)
    for name in present:
        rows = np.flatnonzero((names == name) & np.isfinite(local))
        # CET is a region in zoneinfo, but is winter time in a file that says CEST in summer.
        region = None if _SUMMER.get(name) in present else _region(name)
        if told and (region or math.isnan(_fixed_offset(name))):
            name, region = told, _region(told)
        if region is None:
            offsets[rows] = _fixed_offset(name or "utc")
            continue
        # The two offsets differ only in an hour that the clocks skip (before < after) or repeat.
        before, after = (_region_offsets(local[rows], region, fold) for fold in (0, 1))
        offsets[rows] = np.where(before == after, before, np.nan)
        if name in _FIXED and (before < after).any():  # It has an hour that the region skips.
            offsets[rows] = _fixed_offset(name)
        elif (twice := before > after).any():
            second = _second_pass(local[rows], groups[rows], twice)
            offsets[rows[twice]] = before[twice] + second * (after - before)[twice]
    return offsets


def _fixed_offset(zone: str) -> float:
    """Return the seconds of a zone such as "est" or "+01:00", or NaN if it is no fixed offset."""
    if not (match := _OFFSET.fullmatch(zone)):
        return HOUR * _FIXED.get(zone, math.nan)
    return int(match[1] + "1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))


@cache
def _zone_keys() -> dict[str, str]:
    """Map the name of each zone in lower case to the spelling that zoneinfo needs."""
    return {key.lower(): key for key in zoneinfo.available_timezones()}


def _region(name: str) -> zoneinfo.ZoneInfo | None:
    """Return the rules of a region such as "europe/paris" or "et", or None for another name."""
    key = (name in _REGIONS or "/" in name) and _zone_keys().get(_REGIONS.get(name, name))
    return zoneinfo.ZoneInfo(key) if key else None


def _region_offsets(local: Floats, region: zoneinfo.ZoneInfo, fold: int) -> Floats:
    """Return a region's offset from UTC, in seconds, at each `local` time.

    Near a change of the clocks, `fold` 0 gives the offset before it, and 1 the offset after it.
    """
    moments = np.clip(local, -6e10, 2e11).astype("datetime64[s]").tolist()  # Python's own range.
    offsets = (region.utcoffset(moment.replace(fold=fold)) for moment in moments)
    return np.array([(offset or datetime.timedelta()).total_seconds() for offset in offsets])


def _second_pass(local: Floats, groups: Ints, twice: np.ndarray) -> Floats:
    """For the rows in an hour that comes `twice`, return 0 in its first pass and 1 in its second.

    Only the order of the rows can tell, by stepping back once within that hour. Else it is NaN.
    """
    direction = -1 if local[-1] < local[0] else 1
    times, passes = local[twice], np.full(twice.sum(), np.nan)
    nights = np.stack([groups[twice], (times + DAY / 2) // DAY], axis=1)
    for night in np.unique(nights, axis=0):
        rows = np.flatnonzero((nights == night).all(axis=1))[::direction]
        steps_back = np.cumsum(np.diff(times[rows], prepend=-np.inf) <= 0)
        if steps_back[-1] == 1:
            passes[rows] = steps_back
    return passes
