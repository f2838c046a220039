"""Read cells as numbers, with their decimal and thousands marks, signs and missing values.

A file does not state its locale, so the cells of a column have to show which mark is the decimal
one. A parser for a known locale would accept too much for that, such as 1,5 as 15.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_MISSING = re.compile(
    r"[-–—−.…?*/_x]*|:(?: [a-z]{1,3})?|[-+]?nan|n[/.]? ?[acdv]\.?|[mn]|nat|null|none|nil|<na>|\\n"
    r"|\((?:na|null|blank)\)|k\. ?a\.?|s/[do]|missing|no data|not available|unknown|undefined"
    r"|#(?:n/?[av]\b.*|[a-z/0]+[!?])",
    re.IGNORECASE,
)
_CURRENCY = (
    r"(?:[A-Z]{1,2})?\$|[€£¥₹₩₽₺₪¢]|kr\.?|zł|Kč|Fr\."
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR"
)
_UNIT = re.compile(rf"\s*(?:{_CURRENCY}|[%‰])\s*")
# Statistical offices mark a value as provisional, estimated or revised after the number.
_FLAG = re.compile(r"(?<=\d)(?:\s[bdepru]{1,3}|\s?[(\[][A-Za-z][)\]]|\s?[*†]+)$")
# A space or an apostrophe may separate thousands, as in 1 234 or 1'234.
_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
# Accounts write a negative number as (12.5), 12.5- or - 12.5.
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-|-\s+(.+)")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_PLAIN = re.compile(r"[-+]?[\d.,]+")
# Each decimal mark has its grammar. That of the point also allows the Indian 12,34,567.
_GRAMMAR = {
    ".": re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d\d\d?)*,\d{{3}})(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_TO_ASCII = _FULL_WIDTH | dict.fromkeys(map(ord, "−–‐‑"), ord("-"))
_TO_PYTHON = {".": str.maketrans("dD", "ee", ","), ",": str.maketrans("dD,", "ee.", ".")}


class Stored(str):
    """This text is a workbook's number, with a decimal point whatever the texts beside it have."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says that it has no value."""
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(_marks(cell))


def is_whole(cell: str) -> bool:
    """Whether a cell is a count, which a program may have written as 3.0."""
    return cell.removesuffix(".0").isdecimal()


def unit_of(cell: str) -> str:
    """Return a number's percent or currency sign, if any, or "stored" for one from a workbook."""
    unit = None if _PLAIN.fullmatch(cell) else _UNIT.search(cell)
    return "stored" if type(cell) is Stored else unit[0].strip() if unit else ""


def parse_numbers(
    cells: Sequence[str], decimal: str | None, separator: str, others: Iterable[str] = ()
) -> tuple[Floats, list[str]]:
    """Return the numbers of a column, NaN where there is none, and notes on how they were read.

    One decimal mark holds for the whole column. Where its cells allow both, the cells of `others`
    decide.
    """
    stored = [i for i, cell in enumerate(cells) if type(cell) is Stored]
    bare = ["" if type(cell) is Stored else _bare(cell) for cell in cells]
    decimal = decimal or _decimal_mark(bare, separator, others)
    matches = _GRAMMAR[decimal].fullmatch
    # One translation of the whole column is several times faster than one for each cell.
    texts = " ".join(cell if matches(cell) else "nan" for cell in bare)
    values = np.array(texts.translate(_TO_PYTHON[decimal]).split(), dtype=float)
    values[stored] = [float(cells[i]) for i in stored]
    values[np.isinf(values)] = np.nan
    notes = ["The comma is the decimal mark."] if decimal == "," else []
    decorated = [cell for cell, core in zip(cells, bare, strict=True) if core and cell != core]
    if unit := next(filter(_UNIT.search, decorated), None):
        notes.append(f"Percent and currency signs were dropped with no scaling, as in {unit!r}.")
    if flag := next(filter(_FLAG.search, decorated), None):
        notes.append(f"Flags after a number were ignored, as in {flag!r}.")
    return values, notes


def _bare(cell: str) -> str:
    """Return a cell without its unit, flag and spaces, and with any minus sign in front."""
    if _PLAIN.fullmatch(cell) or len(cell) > 60:
        return cell
    cell = _GAP.sub("", _UNIT.sub("", _FLAG.sub("", cell.translate(_TO_ASCII))))
    if negative := _NEGATIVE.fullmatch(cell):
        return "-" + "".join(negative.groups(""))
    return cell


def _marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number: none, one or both."""
    bare = _bare(cell)
    return [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(bare)]


def _decimal_mark(bare: list[str], separator: str, others: Iterable[str]) -> str:
    """Return the decimal mark of a column, or refuse if neither it nor the `others` show it.

    Each cell that is a number under only one of the marks votes for that mark.
    """
    marked = [cell for cell in bare if "," in cell or "." in cell]
    votes = Counter(tuple(_marks(cell)) for cell in marked[:: len(marked) // 1000 + 1])
    if votes[(".",)] == votes[(",",)]:  # The cell that settles it may be a rare one.
        votes = Counter(tuple(_marks(cell)) for cell in marked)
    if votes[(".",)] or votes[(",",)]:
        return "," if votes[(",",)] > votes[(".",)] else "."
    doubtful = [cell for cell in marked if len(_marks(cell)) == 2]
    if not doubtful:
        return "."
    texts = [cell for cell in others if type(cell) is not Stored]
    evidence = {marks[0] for marks in map(_marks, texts) if len(marks) == 1}
    if len(evidence) == 1:
        return evidence.pop()
    # 1.234 is what it seems, unless a 987, a semicolon or a date with dots hints at thousands.
    hundreds = any(len(digits := cell.lstrip("-")) == 3 and digits.isdigit() for cell in bare)
    dotted = separator != "," and any(re.match(r"\d\d?\.\d\d?\.\d", cell) for cell in texts)
    if separator != ";" and not (hundreds or dotted) and not any("," in cell for cell in doubtful):
        return "."
    raise ValueError(
        f"The mark in {doubtful[0]!r} may be a decimal or a thousands mark. Name the decimal mark: "
        "decimal='.' (--decimal .) or decimal=',' (--decimal ,)."
    )
