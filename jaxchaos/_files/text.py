"""From bytes to lines of text."""

import codecs
import os
import re

from .unpack import read_bytes

MAX_LINES = 2_000_000

_SAVE = "Save the table as CSV."
_UNPACK = "Unpack the table first."
_SIGNATURES = {
    rb"%PDF": f"a PDF document. {_SAVE}",
    rb"PAR1": f"a Parquet file. {_SAVE}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or netCDF file. {_SAVE}",
    rb"(?s).{257}ustar[\0 ]": f"a tar archive. {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": f"a 7z, RAR or Zstandard archive. {_UNPACK}",
}
# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(data: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a table, in any encoding and with any line ending."""
    for signature, what in _SIGNATURES.items():
        if re.match(signature, data):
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
    data = read_bytes(path, "Name the right file.")
    encoding = _marked_encoding(data)
    text = _cleaned(data.decode(encoding, "replace") if encoding else _decode(data, None, []))
    if "\0" in text or any(re.match(signature, data) for signature in _SIGNATURES):
        raise ValueError("The file is not plain text. Save it as text, in UTF-8.")
    return text


def _cleaned(text: str) -> str:
    # Joined files carry a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
    for invisible in "\ufeff\u200b\u200e\u200f\x1a":
        text = text.replace(invisible, "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0")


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
