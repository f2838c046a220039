"""Find the table in lines of text: its separator, its rows of data and its header.

A published table has titles, notes and comments around it. The data are recognised first, by their
dates or numbers, and the header is then sought in the rows above them.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from statistics import fmean
from typing import NamedTuple

import numpy as np

from .column_names import hints_at_time
from .dates import is_calendar, is_date, is_year
from .numbers import is_missing, is_number
from .table import Table, even_sample

# Such a cell begins with a digit and has no word in it, so it may be a mistyped date or number.
_NO_WORD = re.compile(r"[-+<>]?\d(?!.*[^\W\d]{3}).*")
# Meant as a value, so never a header: inf, <0.1, or a sign of UTF-8 as cp1252 shows it (âˆ’1.5).
_ALMOST_NUMBER = re.compile(r"[-+]?(?:inf|infinity|∞)|[<>≤≥] ?[\d.,]+|[-\d., ]*â[^ -~]{1,2}[\d.,]*")
# A header is looked for this many rows above the data. More would find one above longer notes, but
# would also let more unrelated lines compete with it.
_HEADER_ROWS = 100

# A comment begins with #, //, % or !, but a spreadsheet's #N/A or #DIV/0! is a cell.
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
    """A row has the cells of a record, and the line of the file on which it begins."""

    line: int
    cells: list[str]


def table_in_lines(lines: list[str], decimal: str | None, notes: list[str]) -> Table:
    """Find the data among the titles, notes and comments of a text."""
    rows, separator = split_lines(lines, decimal)
    return table_in_rows(rows, lines, separator, notes)


def table_in_rows(
    everything: list[Row], lines: list[str], separator: str, notes: list[str]
) -> Table:
    """Find the data among rows that are already split into cells.

    `everything` has the rows that are not blank, comments included. `lines` has the text of every
    line of the file.
    """
    rows = [row for row in everything if not COMMENT.match(lines[row.line - 1])]
    corner = None
    if transposed := _transposed(rows):
        corner = next(row.cells[0] for row in rows if row.line == transposed[0].line)
        notes.append("Time runs across the file, so each of its rows counts as a column.")
        everything = rows = transposed
    key, start, stop = _extent(rows)
    width = Counter(len(row.cells) for row in even_sample(rows[start:stop])).most_common(1)[0][0]
    if width == 13:  # Climate indices have two years above their months, and a code below.
        start += len(rows[start].cells) == 2 and all(map(is_year, rows[start].cells))
        stop -= len(rows[stop - 1].cells) == 1 and not is_year(rows[stop - 1].cells[0])
    if separator == " " and not transposed:
        rows[start:stop] = _by_alignment(rows[start:stop], lines, width)
    above = [row for row in everything if row.line < rows[start].line][-_HEADER_ROWS:]
    headers = [rows[0].cells] if transposed else _headers(above, lines, separator, width)
    names = _align(headers[0], rows[start].cells, separator) if headers else []

    if start > bool(headers):
        notes.append(f"The data begin on line {rows[start].line}; the text above was skipped.")
    body, asides = [], []
    for row in rows[start:stop]:
        (body if _is_data(row.cells, key, width, headers) else asides).append(row)
    if not body:
        raise ValueError(_no_numbers(rows))
    if asides:
        notes.append(f"Text among the data was skipped, first on line {asides[0].line}.")
    if stop < len(rows):
        notes.append(f"The text from line {rows[stop].line} on is not data and was skipped.")
    _check_padding(body, len(names), width)
    _check_widths(body, len(names) if len(names) > 1 else width, width, separator)
    columns: list[Sequence[str]] = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    columns += [("",) * len(body)] * (len(names) - len(columns))
    names = names + [""] * (len(columns) - len(names))
    places = [row.line for row in body], np.arange(len(body))
    return Table(
        names, headers[1:], columns, *places, np.zeros(len(body), np.intp), separator, corner
    )


def _transposed(rows: list[Row]) -> list[Row] | None:
    """Transpose a table whose header is a run of dates or years, as statistical offices write."""
    for index, row in enumerate(rows[:10]):
        dated = [i for i, cell in enumerate(row.cells) if _is_period(cell)]
        if len(dated) < 3 or is_number(row.cells[0]) or any(row.cells[dated[-1] + 1 :]):
            continue
        years = [int(cell) for cell in row.cells if cell.isdecimal() and len(cell) == 4]
        if dated[0] == 0 or dated[-1] - dated[0] >= len(dated):
            return None
        if years and (len(set(np.diff(sorted(years)))) > 1 or len(set(years)) < len(years)):
            return None
        below = [other.cells for other in rows[index + 1 :] if len(other.cells) > dated[-1]]
        if not below or any(
            is_calendar(cell) for cells in below[:10] for cell in cells[: dated[0] + 1]
        ):
            return None
        header = Row(row.line, ["time", *(cells[0] for cells in below)])
        return [header, *(Row(row.line, [row.cells[i], *(c[i] for c in below)]) for i in dated)]
    return None


def _is_period(cell: str) -> bool:
    """Whether a cell may head a column as its time: a written date, or a year from 1900 to 2099."""
    return is_date(cell) and (not is_number(cell) or bool(re.fullmatch(r"(?:19|20)\d\d", cell)))


def _extent(rows: list[Row]) -> tuple[int, int, int]:
    """Return the key column, whose cells mark a row as data, and the start and stop of the data.

    The key is the first column that is commonly a date if most rows have one, and else the first
    that is commonly a number. The range runs from the first to the last row that is surely data,
    and then grows over adjoining rows that lack a value or have a mistake.
    """
    sample = [row.cells[:50] for row in even_sample(rows) if any(map(is_number, row.cells[:50]))]
    sample = sample or [row.cells for row in rows[:5000] if any(map(is_number, row.cells))][:100]
    # Dates with no values beside them are a table too, so that the refusal can name the column.
    sample = sample or [row.cells for row in even_sample(rows) if any(map(is_calendar, row.cells))]
    if not sample:
        raise ValueError(_no_numbers(rows))
    dates = Counter(i for cells in sample for i, cell in enumerate(cells) if is_calendar(cell))
    dated = bool(dates) and 2 * max(dates.values()) >= len(sample)
    numbers = Counter(i for cells in sample for i, cell in enumerate(cells) if is_number(cell))
    counts = dates if dated else numbers
    key = min(i for i, count in counts.items() if 2 * count > max(counts.values()))
    # In a table of one column, a row of data cannot be asked for a second cell.
    alone = 2 * sum(sum(map(bool, cells)) == 1 for cells in sample) > len(sample)
    alone = alone or (not dated and len(numbers) == 1)

    def marked(cells: list[str]) -> bool:
        """Whether the key's cell of a row is of the kind that the data have."""
        cell = cells[key] if key < len(cells) else ""
        if dated:
            return is_date(cell)
        if is_number(cell) or _ALMOST_NUMBER.fullmatch(cell.lower()):
            return True
        # A ruled line, or a header of single letters, only looks like missing values.
        is_decoration = not "".join(cells).lower().strip("-_*:mnx ")
        return not is_decoration and all(is_missing(c) or is_number(c) for c in cells)

    def full(cells: list[str]) -> bool:
        """Whether a row is surely data."""
        # A title may be a date or a number too, but has no second one beside it.
        others = (cell for i, cell in enumerate(cells) if i != key and cell)
        if not numbers:
            return marked(cells)
        if alone:
            return key < len(cells) and is_number(cells[key])
        return marked(cells) and any(is_number(cell) or is_missing(cell) for cell in others)

    start = next((i for i, row in enumerate(rows) if full(row.cells)), 0)
    stop = next((i for i in range(len(rows), 0, -1) if full(rows[i - 1].cells)), len(rows))

    def faulty(cells: list[str]) -> bool:
        """Whether a row looks like data with a mistake in the key's cell."""
        # A first or last row with a mistake is to be refused, not skipped as a title or a footer.
        cell = cells[key] if key < len(cells) else ""
        return _NO_WORD.fullmatch(cell) is not None and (alone or any(map(is_number, cells)))

    while start > 0 and _adjoin(rows, start):
        if not (marked(cells := rows[start - 1].cells) or (dated and faulty(cells))):
            break
        start -= 1
    while stop < len(rows) and _adjoin(rows, stop):
        if not (marked(rows[stop].cells) or faulty(rows[stop].cells)):
            break
        stop += 1
    if start + 1 < stop and rows[start].cells[:2] == ["", "0"] and rows[start + 1].cells[0] == "0":
        start += 1  # The header that pandas gives columns without names.
    elif start + 1 < stop and rows[start].cells[:13] == ["", *map(str, range(1, 13))]:
        start += 1  # The numbers of the months.
    return key, start, stop


def _no_numbers(rows: list[Row]) -> str:
    """Return the message for a file that has no rows of numbers."""
    if len(rows) < 2:
        what = "a header and no data" if rows else "only comments or empty cells"
        return f"No rows of numbers were found: the file has {what}. Export the data again."
    line, cells = rows[-1]
    return (
        f"No rows of numbers were found: line {line}, the last, has only {str(cells[:5])[:200]}. "
        "Write plain numbers, with commas, semicolons, tabs, bars or spaces between them."
    )


def _adjoin(rows: list[Row], index: int) -> bool:
    """Whether a row follows the one before it with no line between them."""
    return rows[index].line - rows[index - 1].line <= 1


def _is_data(cells: list[str], key: int, width: int, headers: list[list[str]]) -> bool:
    """Whether a row within the data is meant as data. If in doubt it is, and must then parse."""
    if cells in headers:
        return False
    if width == 1 or (key < len(cells) == width and cells[key][:1].isdigit()):
        return True
    if 0 < key < len(cells) == width and is_missing(cells[key]) and (cells[key] or width == 2):
        return True  # A label, and no value for it.
    return any(is_number(c) or is_date(c) for c in cells) or all(map(is_missing, cells))


def _headers(above: list[Row], lines: list[str], separator: str, width: int) -> list[list[str]]:
    """Return the rows above the data that may name its columns, the likeliest first.

    A row ranks by how many columns it names. Ties go to a row that is no comment, then to one that
    is no "key: value" note or too wide, then to one that begins with a word for time, and then to
    the block of lines nearest the data.
    """
    ranked, block = [], 0
    for index, row in enumerate(above):
        block += index > 0 and not _adjoin(above, index)
        cells, text = row.cells, lines[row.line - 1]
        # A first column may be called "#" or "%".
        comment = COMMENT.match(text) if separator == " " or cells[0] not in ("#", "%") else None
        if comment:
            text = text[comment.end() :]
            cells = split_line(text, separator)
        if separator == " " and len(cells) > width:
            cells = re.split(r"\s{2,}|\t", text.strip())
        filled = [bool(cell.strip("-=:_ ")) for cell in cells[:width]]
        if comment:
            fits = len(cells) == width and index >= len(above) - 3
        elif separator == " ":
            fits = len(cells) in (width, width - 1)
        else:
            fits = width == 1 or any(filled[1:])
        if not (fits and any(filled)):
            continue
        timed = hints_at_time(cells[0]) and len(cells[0].split()) <= 3
        plain = not cells[0].endswith(":") and not any(cells[width:])
        named = sum(filled[1:]) - sum(map(is_calendar, cells[1:width]))
        # In a block the first row wins, as units follow the names. Where a title looks the same
        # as a header, in a single column or in a comment, the last row wins.
        order = index if width == 1 or (comment and not timed) else -index
        ranked.append(((named, not comment, plain, timed, block, order), cells))
    return [cells for _, cells in sorted(ranked, reverse=True)]


def _align(names: list[str], first: list[str], separator: str) -> list[str]:
    """Return the names, with an empty one in front if R has left out that of its row names."""
    split_number = separator == "," and first[-1].isdecimal()
    lacks_one = len(names) == len(first) - 1 and first[-1] and not split_number
    if lacks_one and (first[0] == "1" or not hints_at_time(names[0])) and is_number(first[-1]):
        return ["", *names]
    return names


def _by_alignment(body: list[Row], lines: list[str], width: int) -> list[Row]:
    """Where spaces align the columns, give short rows the blank cells that their spacing shows."""
    full = [lines[line - 1] for line, cells in even_sample(body) if len(cells) == width]
    # The columns are aligned if all full rows end their cells, or begin them, at the same places.
    for edge in (re.Match.end, re.Match.start):
        edges = {tuple(map(edge, re.finditer(r"\S+", line))) for line in full}
        if len(edges) == 1 and len(places := edges.pop()) == width and "  " in full[0]:
            break
    else:
        return body

    def spread(row: Row) -> Row:
        by_edge = {edge(cell): tidy(cell[0]) for cell in re.finditer(r"\S+", lines[row.line - 1])}
        fits = by_edge.keys() <= set(places)
        return Row(row.line, [by_edge.get(place, "") for place in places]) if fits else row

    return [spread(row) if 1 < len(row.cells) < width else row for row in body]


def _check_widths(body: list[Row], named: int, usual: int, separator: str) -> None:
    """Refuse rows whose numbers may have slipped into another column."""
    for line, cells in body:
        if len(cells) > named and any(map(is_number, cells[named:])):
            raise ValueError(
                f"Line {line} has {len(cells)} cells where {named} are expected. Put quotes around "
                "numbers that contain the separator, or give every column a name."
            )
        # The last of the years with a column for each month may be under way.
        under_way = usual == 13 and line == body[-1].line and is_year(cells[0])
        if separator == " " and 1 < len(cells) < usual and not under_way:
            raise ValueError(
                f"Line {line} has {len(cells)} cells where {usual} are expected, and spaces do not "
                "show which is missing. Write NA in its place."
            )


def _check_padding(body: list[Row], named: int, usual: int) -> None:
    """Refuse a table that one long row would blow up."""
    widest = max(named, *(len(row.cells) for row in body))
    if len(body) * widest > max(10**6, 20 * sum(len(row.cells) for row in body)):
        raise ValueError(f"One line has {widest:,} cells, where most have {usual}. Remove it.")


def split_lines(lines: list[str], decimal: str | None) -> tuple[list[Row], str]:
    """Return the rows that are not blank, and their separator."""
    if all(map(_is_wrapped, even_sample(list(filter(None, lines))))):
        lines = [line[1:-1].replace('""', '"') if _is_wrapped(line) else line for line in lines]
    if declared := _DECLARED.fullmatch(lines[0]):
        lines, separator = ["", *lines[1:]], declared[1]
    else:
        separator = _separator(lines, decimal)
    return [row for row in _rows(lines, separator) if any(row.cells)], separator


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    if separator == " ":
        return list(map(tidy, _WORD.findall(line)))
    if separator == _SINGLE:
        return [tidy(line.strip().strip('"'))]
    try:
        return list(map(tidy, next(csv.reader([line], delimiter=separator, skipinitialspace=True))))
    except csv.Error:
        raise ValueError(
            f"The line that begins {line[:30]!r} is too long for a table. Save the data as CSV."
        ) from None


def _is_wrapped(line: str) -> bool:
    """Whether a spreadsheet took a whole row for one cell and quoted it."""
    return _QUOTED.fullmatch(line) is not None and not is_number(line[1:-1])


def tidy(cell: str) -> str:
    """Strip a cell of its padding and quotes. Spreadsheets protect text as ="0.5" or '0.5."""
    return cell.removeprefix('="').strip("\"' \t\xa0\u3000")


def _rows(lines: list[str], separator: str) -> list[Row]:
    """Split all lines into rows. A quoted cell may span lines, if all quotes are well formed."""
    if separator not in (" ", _SINGLE):
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        rows, line = [], 1
        try:
            for cells in reader:
                rows.append(Row(line, list(map(tidy, cells))))
                line = reader.line_num + 1
            return rows
        except csv.Error:
            pass  # A stray quote must not swallow the lines after it.
    return [Row(number, split_line(line, separator)) for number, line in enumerate(lines, 1)]


def _separator(lines: list[str], decimal: str | None) -> str:
    """Return the separator under which a sample of the lines looks most like data."""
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
    """Rate a separator from 0 to 1, by the mean share of a line's cells that look like data.

    Tabs, semicolons and bars are rare within text, so a line that they split counts in full.
    """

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
    """Whether a cell is a number, a date, a time of day or a missing value."""
    if re.fullmatch(r"\d+\s+\d+", cell):  # What a comma would cut from "2001 1,5".
        return False
    ends_in_clock = re.search(r"\d:\d\d\D*$", cell[-60:]) is not None
    return is_number(cell) or is_missing(cell) or is_date(cell) or ends_in_clock


def _is_comma_separated(cell: str) -> bool:
    """Whether a cell is no datum as a whole, but has several between its commas."""
    whole = _is_datum(cell) and not cell.endswith(",")
    return not whole and sum(_is_datum(part.strip()) for part in cell.split(",")) > 1
