"""From a workbook to the table on one of its sheets."""

import datetime
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from . import workbook_process
from .cells import Row, tidy
from .column_names import choose_sheet, find_sheet, fold
from .find_table import table_in_lines, table_in_rows
from .numbers import Stored
from .table import Table
from .unpack import MAX_BYTES

LONG = 20  # A sheet with this many rows of numbers holds data, whatever the others do.


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: list[list[Any]] | str  # Or why it cannot be read.


def read_workbook(
    data: bytes, wanted: str | int | None, columns: Sequence[object], decimal: str | None
) -> tuple[Table, list[str]]:
    """The table and notes. Unless a sheet is `wanted`, it is the one with data, or `columns`."""
    sheets = _sheets(data)
    names = [sheet.name for sheet in sheets]
    if wanted is not None:
        sheets = [sheets[find_sheet(names, wanted)]]
    found: dict[str, tuple[Table, list[str]]] = {}
    refusals: dict[str, str] = {}
    sheets = [sheet for sheet in sheets if sheet.visible and sheet.rows] or sheets
    for sheet in sheets:
        try:
            notes = [f"The table is on the sheet {sheet.name!r}."]
            found[sheet.name] = _table(sheet.rows, decimal, notes), notes
        except ValueError as error:
            refusals[sheet.name] = f"Sheet {sheet.name!r}: {error}"
    asked = {fold(column) for column in columns if isinstance(column, str)}
    rivals = [name for name in found if asked <= set(map(fold, found[name][0].names))]
    if not (asked and rivals):
        rivals = _with_data(sheets, {name: len(table.lines) for name, (table, _) in found.items()})
    if len(rivals) > 1:
        raise ValueError(f"Several sheets hold data. {choose_sheet(names)}")
    if not rivals or rivals[0] in refusals:
        raise ValueError(refusals[rivals[0]] if rivals else next(iter(refusals.values())))
    table, notes = found[rivals[0]]
    if len(sheets) > 1:
        notes.append("To read another sheet, pass sheet= (--sheet).")
    return table, notes


def _with_data(sheets: list[_Sheet], lengths: dict[str, int]) -> list[str]:
    """A sheet of notes has a few numbers too, and one that was refused may be the data."""
    sizes = {}
    for name, _, rows in sheets:
        numeric = isinstance(rows, str) or any(type(c) in (int, float) for r in rows for c in r)
        size = lengths.get(name, len(rows) * numeric)
        sizes[name] = size if numeric or size >= LONG else size / LONG
    least = min(max(sizes.values()) / 3, LONG)
    return [name for name, size in sizes.items() if size > least or size >= LONG]


def _sheets(data: bytes) -> list[_Sheet]:
    command = sys.executable, "-P", workbook_process.__file__, str(MAX_BYTES)
    path = os.pathsep.join(filter(None, map(str, sys.path)))
    try:
        output = subprocess.run(
            command,
            input=data,
            capture_output=True,
            check=True,
            timeout=20 + len(data) / 1e6,
            env=os.environ | {"PYTHONPATH": path},
        ).stdout
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").splitlines()
        cause = next((line for line in said[::-1] if not line.startswith("note:")), "no answer")
        raise ValueError(
            f"The workbook cannot be read ({cause[:200]}). It may be damaged, or have a stray cell "
            "far out. Copy the table to a new one, or save it as CSV."
        ) from None
    if isinstance(sheets := pickle.loads(output), str) or not sheets:
        raise ValueError(sheets or "The workbook has no sheet of cells. Save the table as CSV.")
    return [_Sheet(*sheet) for sheet in sheets]


def _table(grid: list[list[Any]] | str, decimal: str | None, notes: list[str]) -> Table:
    if isinstance(grid, str):
        raise ValueError(grid)
    filled = [column for column in zip(*grid, strict=True) if column.count("") < len(column)]
    if not filled:
        raise ValueError("It is empty. If it has formulas, open and save it to compute them.")
    # The reader hands over a date before 1900 as midnight.
    dates = next((c for c in filled if sum(isinstance(x, datetime.date) for x in c) > 1), ())
    for cell, row in zip(dates, grid, strict=False):
        if cell == datetime.time() and any(type(x) in (int, float) and x for x in row):
            raise ValueError("It has dates before 1900, which only text can hold. Save it as CSV.")
    # Columns count from the first that has anything, as in the table's CSV.
    left = min(next(i for i, c in enumerate(row) if c != "") for row in grid if set(row) != {""})
    if len(filled) == 1 and all(isinstance(cell, str) for cell in filled[0]):
        return table_in_lines(
            [" ".join(str(cell).splitlines()) for cell in filled[0]], decimal, notes
        )
    rows = [Row(line, list(map(_text, row[left:]))) for line, row in enumerate(grid, 1)]
    lines = ["\t".join(row.cells) for row in rows]
    return table_in_rows([row for row in rows if any(row.cells)], lines, "\t", notes)


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return tidy(" ".join(cell.split()))
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell) if isinstance(cell, bool) else Stored(repr(cell).removesuffix(".0"))
