"""Find the sheet of a workbook that holds the data, and read its table."""

import datetime
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import workbook_process
from .column_names import choose_sheet, find_sheet, fold
from .find_table import Row, table_in_lines, table_in_rows, tidy
from .numbers import Stored
from .table import Table
from .text import MAX_BYTES
from .time_columns import has_time

# A sheet with this many rows of numbers holds data, whatever the others do. If it is raised, longer
# notes are skipped without asking the user, but so is a longer second table that has no times.
LONG = 20
_DAY_ONE = datetime.date(1900, 1, 1), datetime.date(1904, 1, 2)  # On Windows, and on old Macs.


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: list[list[Any]] | str  # Or why it cannot be read.


def read_workbook(
    data: bytes, wanted: str | int | None, columns: Sequence[object], decimal: str | None
) -> tuple[Table, list[str]]:
    """Return the table of a workbook, and notes on how it was read.

    Unless a sheet is `wanted`, it is the one that has the named `columns`, or else the one with
    data.
    """
    sheets = _sheets(data)
    names = [sheet.name for sheet in sheets]
    if wanted is not None:
        sheets = [sheets[find_sheet(names, wanted)]]
    tables: dict[str, tuple[Table, list[str]]] = {}
    refusals: dict[str, str] = {}
    sheets = [sheet for sheet in sheets if sheet.visible and sheet.rows] or sheets
    for sheet in sheets:
        try:
            notes = [f"The table is on the sheet {sheet.name!r}."]
            tables[sheet.name] = _table(sheet.rows, decimal, notes), notes
        except ValueError as error:
            refusals[sheet.name] = f"Sheet {sheet.name!r}: {error}"
    asked = {fold(column) for column in columns if isinstance(column, str)}
    rivals = [name for name in tables if asked <= set(map(fold, tables[name][0].names))]
    if not (asked and rivals):
        rivals = _with_data(sheets, {name: table for name, (table, _) in tables.items()})
    if len(rivals) > 1:
        raise ValueError(f"Several sheets hold data. {choose_sheet(names)}")
    if not rivals or rivals[0] in refusals:
        raise ValueError(refusals[rivals[0]] if rivals else next(iter(refusals.values())))
    return tables[rivals[0]]


def _with_data(sheets: list[_Sheet], tables: dict[str, Table]) -> list[str]:
    """Return the names of the sheets that hold data, which may include some that were refused.

    A sheet of notes has a few numbers too, but it has no times, under `LONG` rows, and at most a
    third as many as the longest.
    """
    sizes, timed = {}, set()
    for name, _, rows in sheets:
        numeric = isinstance(rows, str) or any(type(c) in (int, float) for r in rows for c in r)
        size = len(tables[name].lines) if name in tables else len(rows) * numeric
        sizes[name] = size if numeric or size >= LONG else size / LONG
        if name in tables and sizes[name] > 1 and has_time(tables[name]):
            timed.add(name)
    least = min(max(sizes.values()) / 3, LONG - 1)
    return [name for name, size in sizes.items() if size > least or name in timed]


def _sheets(data: bytes) -> list[_Sheet]:
    """Read the cells of all sheets in a second process, which runs `workbook_process`."""
    command = sys.executable, "-P", workbook_process.__file__, str(MAX_BYTES)
    path = os.pathsep.join(filter(None, map(str, sys.path)))
    try:
        with tempfile.TemporaryDirectory() as folder:
            result = Path(folder, "sheets")
            subprocess.run(
                [*command, result],
                input=data,
                capture_output=True,
                check=True,
                timeout=20 + len(data) / 1e6,
                env=os.environ | {"PYTHONPATH": path},
            )
            sheets = pickle.loads(result.read_bytes())
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").splitlines()
        cause = next((line for line in said[::-1] if not line.startswith("note:")), "no answer")
        raise ValueError(
            f"The workbook cannot be read ({cause[:200]}). It may be damaged, or have a stray cell "
            "far out. Copy the table to a new one, or save it as CSV."
        ) from None
    if isinstance(sheets, str) or not sheets:
        raise ValueError(sheets or "The workbook has no sheet of cells. Save the table as CSV.")
    return [_Sheet(*sheet) for sheet in sheets]


def _table(grid: list[list[Any]] | str, decimal: str | None, notes: list[str]) -> Table:
    """Find the table in the cells of a sheet. A single column of texts is read as lines of text."""
    if isinstance(grid, str):
        raise ValueError(grid)
    columns = list(map(_with_end_of_day, zip(*grid, strict=True)))
    filled = [column for column in columns if column.count("") < len(column)]
    if not filled:
        raise ValueError("It is empty. If it has formulas, open and save it to compute them.")
    # The reader hands over a date before 1900 as midnight.
    dates = next((c for c in filled if sum(isinstance(x, datetime.date) for x in c) > 1), ())
    for cell, row in zip(dates, grid, strict=False):
        if cell == datetime.time() and any(type(x) in (int, float) and x for x in row):
            raise ValueError("It has dates before 1900, which only text can hold. Save it as CSV.")
    # Columns count from the first that has anything, as in the table's CSV.
    left = columns.index(filled[0])
    if len(filled) == 1 and all(isinstance(cell, str) for cell in filled[0]):
        return table_in_lines(
            [" ".join(str(cell).splitlines()) for cell in filled[0]], decimal, notes
        )
    records = enumerate(zip(*columns[left:], strict=True), 1)
    rows = [Row(line, list(map(_text, cells))) for line, cells in records]
    lines = ["\t".join(row.cells) for row in rows]
    return table_in_rows([row for row in rows if any(row.cells)], lines, "\t", notes)


def _with_end_of_day(column: Sequence[Any]) -> Sequence[Any]:
    """Restore 24:00 in a column of times. It is stored as 1, which is also the first date."""
    if not any(isinstance(cell, datetime.time) and cell != datetime.time() for cell in column):
        return column
    return ["24:00" if cell in _DAY_ONE else cell for cell in column]


def _text(cell: object) -> str:
    """Return a workbook's cell as the text that the rest of the reader expects."""
    if isinstance(cell, str):
        return tidy(" ".join(cell.split()))
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell) if isinstance(cell, bool) else Stored(repr(cell).removesuffix(".0"))
