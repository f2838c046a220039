"""This program takes a workbook on standard input, and pickles its sheets to a file.

A small file can make calamine ask for gigabytes, or panic. In a process of its own, that ends in a
refusal, and the caller lives on. It imports nothing of the package, so it starts in milliseconds.

Its arguments are the most characters that the cells may hold, and the path of the result.
"""

import contextlib
import io
import pickle
import sys

MEMORY = 1_500_000_000  # The most bytes that this process may map.
MAX_CELLS = 10_000_000  # The most cells that all sheets may span, empty ones included.


def _sheets(data: bytes, characters: int) -> list[tuple[str, bool, object]] | str:
    """Return each sheet's name, whether it is visible, and its rows.

    A message stands in place of the rows, or of the whole list, where they cannot be read.
    """
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.PasswordError:
        return "The workbook has a password. Save it without one."
    except calamine.CalamineError as error:
        return f"The file is not a workbook, or is damaged ({error}). Save it again, or as CSV."
    sheets, cells = [], MAX_CELLS
    for entry in book.sheets_metadata:
        if entry.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        try:
            sheet = book.get_sheet_by_name(entry.name)
        except calamine.CalamineError as error:
            rows = f"It is damaged, or has a stray cell far out ({error}). Copy the table anew."
        else:
            height, width = (end + 1 for end in sheet.end or (-1, -1))
            rows = f"It goes beyond the limit of {MAX_CELLS:,} cells. Delete what is not needed."
            if height * width <= cells:
                rows, cells = sheet.to_python(skip_empty_area=False), cells - height * width
                characters -= sum(len(c) for row in rows for c in row if isinstance(c, str))
            del sheet
        if characters < 0:
            return "The workbook's text is larger than the limit of size. Delete some of it."
        sheets.append((entry.name, entry.visible == calamine.SheetVisibleEnum.Visible, rows))
    return sheets


if __name__ == "__main__":
    with contextlib.suppress(ImportError, OSError, ValueError):  # Not every system has this limit.
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with open(sys.argv[2], "wb") as result:  # Python's start-up files may print to standard output.
        pickle.dump(_sheets(sys.stdin.buffer.read(), int(sys.argv[1])), result)
