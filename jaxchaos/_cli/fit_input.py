"""The series that `jaxchaos fit` is asked for."""

import re
from pathlib import Path
from typing import Any

from .._files.read_series import Series, read_series


def read_columns(
    file: Path, columns: list[str], shown: tuple[str, ...], layout: dict[str, Any]
) -> Series:
    """One --column may list several. Without any, several are sought under the names `shown`."""
    if len(columns) > 1:
        return read_series(file, column=columns, **layout)
    if not columns and len(shown) > 1:
        try:
            return read_series(file, column=shown, **layout)
        except ValueError as error:
            raise ValueError(
                f"{error} Without --column, columns named {', '.join(shown)} are sought. Give a "
                "--column for each, or say with --observe what is measured."
            ) from None
    try:
        return read_series(file, column=columns[0] if columns else None, **layout)
    except ValueError as error:
        if not columns or "," not in columns[0] or "There is no column" not in str(error):
            raise
    return read_series(file, column=[name.strip() for name in columns[0].split(",")], **layout)


def row_range(text: str | None) -> tuple[int | None, int | None] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d{0,18})\s*:\s*(\d{0,18})\s*", text)):
        raise ValueError(f"--rows takes FIRST:LAST, such as 212:509 or 100:, but got {text!r}.")
    first, last = (int(end) if end else None for end in match.groups())
    return first, last
