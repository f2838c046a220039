"""From lines to rows of cells: which separator, and the quoting."""

import csv
import re
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple, TypeVar

from .dates import is_calendar, is_date
from .numbers import is_missing, is_number

T = TypeVar("T")

COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)|//|%|!)[#\s]*")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
# Between spaces, a quoted text or a date with a month's name is still one cell.
_WORD = re.compile(
    r'"[^"]*"|(?:\d\d?\.? [^\W\d]{3,9}\.?|[^\W\d]{3,9}\.? \d\d?,) \d{4}(?!\S)'
    r"|\d\d?:[\d:]+ [AaPp][Mm]\b|[^ \t]+"
)
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_SINGLE = "\0"  # No text holds this separator, so each line is one cell.


class Row(NamedTuple):
    """The cells of a record, and the line of the file on which it begins."""

    line: int
    cells: list[str]


def even_sample(items: Sequence[T], count: int = 100) -> Sequence[T]:
    """About `count` items from all over a sequence. The step is odd, so alternating kinds show."""
    return items[:: len(items) // count | 1]


def split_lines(lines: list[str], decimal: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and their separator."""
    if all(map(_is_wrapped, even_sample(list(filter(None, lines))))):
        lines = [line[1:-1].replace('""', '"') if _is_wrapped(line) else line for line in lines]
    if declared := _DECLARED.fullmatch(lines[0]):
        lines, separator = ["", *lines[1:]], declared[1]
    else:
        separator = _separator(lines, decimal)
    return [row for row in _rows(lines, separator) if any(row.cells)], separator


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == " ":
        return _tidy(_WORD.findall(line))
    if separator == _SINGLE:
        return _tidy([line.strip().strip('"')])
    try:
        return _tidy(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        raise ValueError(
            f"The line that begins {line[:30]!r} is too long for a table. Save the data as CSV."
        ) from None


def _is_wrapped(line: str) -> bool:
    """Whether a spreadsheet took a whole row for one cell and quoted it."""
    return _QUOTED.fullmatch(line) is not None and not is_number(line[1:-1])


def tidy(cell: str) -> str:
    """Without padding and quotes. Spreadsheets protect text as ="0.5" or '0.5."""
    return cell.removeprefix('="').strip("\"' \t\xa0\u3000")


def _tidy(cells: list[str]) -> list[str]:
    return list(map(tidy, cells))


def _rows(lines: list[str], separator: str) -> list[Row]:
    if separator not in (" ", _SINGLE):
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        rows, line = [], 1
        try:
            for cells in reader:
                rows.append(Row(line, _tidy(cells)))
                line = reader.line_num + 1
            return rows
        except csv.Error:
            pass  # A stray quote must not swallow the lines after it.
    return [Row(number, split_line(line, separator)) for number, line in enumerate(lines, 1)]


def _separator(lines: list[str], decimal: str | None) -> str:
    content = [line for line in lines if line.strip() and not COMMENT.match(line)]
    sample = [line for line in even_sample(content) if re.search(r"\d", line)]
    if not sample:
        return ","
    # On a tie the earlier one wins: commas and spaces also occur within numbers and dates.
    scores = {mark: _score(sample, mark) for mark in ("\t", ";", "|", _SINGLE, ",", " ")}
    best = max(scores, key=lambda mark: scores[mark])
    if best != _SINGLE:
        return best if scores[best] else ","
    # Lines such as 1,5 are one number or two: only a header, or the user, can tell.
    other = max(", ", key=lambda mark: scores[mark])
    numbers = [line.strip() for line in sample if is_number(line.strip())]
    plain = all(other in line and not line.strip("-+0123456789,. ") for line in numbers)
    if not numbers or not (plain or all(re.match(r"[-+]?\d+,", line) for line in numbers)):
        return _SINGLE
    first = next(i for i, line in enumerate(content) if is_number(line.strip()))
    other = other if plain else ","
    width = len(split_line(numbers[0], other))
    if first > 0 and len(split_line(content[first - 1], other)) != width:
        return _SINGLE
    if first > 0 and plain:  # Above 1,5%, a header such as "Rate, %" may be one name.
        return other
    if other == " " or decimal is not None:
        return _SINGLE if decimal == "," else other
    raise ValueError(
        f"A line such as {numbers[0]!r} may be one number or two, and no header settles it. Pass "
        "decimal=',' (--decimal ,) for one or decimal='.' (--decimal .) for two."
    )


def _score(sample: list[str], separator: str) -> float:
    """The mean share of a line's cells that hold a number, a date or nothing."""

    def share(line: str) -> float:
        cells = split_line(line, separator)[:50]
        if separator == _SINGLE:
            return float(is_number(cells[0]))
        if len(cells) < 2 or not any(is_number(c) or is_calendar(c) for c in cells):
            return 0.0
        if separator in "\t;|":
            return float(not _is_comma_separated(cells[0]))
        # Spaces find a number in most sentences, so a line of mostly words counts for little.
        return fmean(map(_is_datum, cells)) ** (2 if separator == " " else 1)

    return fmean(map(share, sample))


def _is_datum(cell: str) -> bool:
    if re.fullmatch(r"\d+\s+\d+", cell):  # What a comma would cut from "2001 1,5".
        return False
    ends_in_clock = re.search(r"\d:\d\d\D*$", cell[-60:]) is not None
    return is_number(cell) or is_missing(cell) or is_date(cell) or ends_in_clock


def _is_comma_separated(cell: str) -> bool:
    whole = _is_datum(cell) and not cell.endswith(",")
    return not whole and sum(_is_datum(part.strip()) for part in cell.split(",")) > 1
