"""From a path to lines of text."""

import codecs
import os
from pathlib import Path

MAX_BYTES = 50_000_000
MAX_LINES = 2_000_000

_SAVE = "Save the table as CSV."
_UNPACK = "Unpack it first."
_SIGNATURES = {
    b"PK\x03\x04": f"an Excel workbook or a zip archive. {_SAVE}",
    b"\xd0\xcf\x11\xe0": f"an Excel workbook. {_SAVE}",
    b"%PDF": f"a PDF document. {_SAVE}",
    b"PAR1": f"a Parquet file. {_SAVE}",
    b"\x1f\x8b": f"a gzip archive. {_UNPACK}",
    b"\xfd7zXZ": f"an xz archive. {_UNPACK}",
}
# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: str | os.PathLike[str], encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a table, in any encoding and with any line ending."""
    data = _read_bytes(path, "Keep only the columns and rows that you need.")
    for signature, what in _SIGNATURES.items():
        if data.startswith(signature):
            raise ValueError(f"The file is {what}")
    text = _cleaned(_decode(data, encoding, notes))
    start = text.lstrip()[:100].lower()
    if not start:
        raise ValueError("The file is empty. Export the data again.")
    if "\0" in text:
        raise ValueError(
            f"The file is binary, not text. {_SAVE} If it is text, pass encoding= (--encoding)."
        )
    if start.startswith(("<!doctype", "<html", "<?xml", "<table", "{", "[{", "[[", "[\n")):
        raise ValueError(f"The file holds HTML, XML or JSON, not a plain table. {_SAVE}")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"The file has more than the limit of {MAX_LINES:,} lines. Split it.")
    return text.split("\n")


def read_text(path: str | os.PathLike[str]) -> str:
    """What someone typed in an editor. A file that is not Unicode is taken to be cp1252."""
    data = _read_bytes(path, "Name the right file.")
    encoding = _marked_encoding(data)
    text = _cleaned(data.decode(encoding, "replace") if encoding else _decode(data, None, []))
    if "\0" in text or data.startswith(tuple(_SIGNATURES)):
        raise ValueError("The file is not plain text. Save it as text, in UTF-8.")
    return text


def _cleaned(text: str) -> str:
    # Joined files carry a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
    for invisible in "\ufeff\u200b\u200e\u200f\x1a":
        text = text.replace(invisible, "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0")


def _read_bytes(name: str | os.PathLike[str], cure: str) -> bytes:
    path = Path(os.path.expanduser(name))
    too_large = ValueError(f"The file is larger than the limit of {MAX_BYTES // 10**6} MB. {cure}")
    try:
        if path.is_dir():
            raise ValueError("This is a folder. Name a file in it.")
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe does not tell its size beforehand.
    except FileNotFoundError:
        raise ValueError("There is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise ValueError(
            f"The file cannot be opened ({error.strerror}). Check its name and permissions."
        ) from None
    if len(data) > MAX_BYTES:
        raise too_large
    return data


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    declared = encoding or _marked_encoding(data)
    try:
        return data.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(
            f"The encoding {encoding!r} is unknown. Pass encoding= (--encoding) a name such as "
            "utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeError:
        if declared:
            raise ValueError(
                f"The file is not {declared} text. Pass its encoding as encoding= (--encoding)."
            ) from None
    # Code pages agree on digits, so a wrong guess can garble a name but not a number.
    notes.append(
        "The file is not UTF-8 and was read as cp1252; if names look wrong, pass encoding= "
        "(--encoding)."
    )
    return data.decode("cp1252", errors="replace")


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    for name, low, high in (("utf-16-le", 0, 1), ("utf-16-be", 1, 0)):
        lows, highs = data[low:2000:2], data[high:2000:2]
        if highs.count(0) > len(highs) / 2 and lows.count(0) < len(lows) / 20:
            return name
    return None
