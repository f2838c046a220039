"""From bytes to lines of text."""

import os

from .unpack import read_bytes

MAX_LINES = 2_000_000
NOT_UNICODE = (
    "The file is not UTF-8 and was read as cp1252; if its text looks wrong, pass encoding= "
    "(--encoding)."
)

# A table has too few letters to tell code pages apart, so the detector is offered only one.
_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252".split()
# Byte-order marks, also as cp1252 shows them; marks of direction; and the Ctrl-Z of DOS.
_INVISIBLE = "\ufeff", "ï»¿", "\u200b", "\u200e", "\u200f", "\x1a"


def read_lines(data: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a table, in any encoding and with any line ending."""
    text = _decode(data, encoding, notes)
    if text is None:
        raise ValueError(
            "The file is binary, not text. Save the table as CSV, or unpack it if this is a 7z or "
            "tar archive. If it is text, pass encoding= (--encoding)."
        )
    start = text.lstrip()[:100].lower()
    if not start:
        raise ValueError("The file is empty. Export the data again.")
    if start.startswith(("<!doctype", "<html", "<?xml", "<table", "{", "[{", "[[", "[\n")):
        raise ValueError("The file holds HTML, XML or JSON, not a plain table. Save it as CSV.")
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"The file has more than the limit of {MAX_LINES:,} lines. Split it.")
    return text.split("\n")


def read_text(path: str | os.PathLike[str]) -> str:
    """What someone typed in an editor."""
    text = _decode(read_bytes(path, "Name the right file."), None, [])
    if text is None:
        raise ValueError("The file is not plain text. Save it as text, in UTF-8.")
    return text


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str | None:
    """The text of a file with plain line endings, or None if the file is binary."""
    import chardet

    # Loggers pad a file with zeros, and DOS ends it with Ctrl-Z. UTF-32 may end in three zeros.
    content = data.rstrip(b"\0\x1a") if data.endswith((b"\0" * 4, b"\x1a")) else data
    codec = encoding or chardet.detect(
        content, include_encodings=_ENCODINGS, max_bytes=len(data) + 1, compat_names=False
    ).get("encoding")
    if codec is None:
        return None
    try:
        # A cell with a replaced character is no number, so it is refused if the series needs it.
        text = data.decode(codec, "strict" if encoding else "replace")
    except (LookupError, UnicodeError):
        raise ValueError(
            f"The file does not read as {encoding!r}. Pass its encoding as encoding= (--encoding), "
            "such as utf-8, utf-16 or cp1252."
        ) from None
    if not encoding and codec == "cp1252" and not data.isascii():
        notes.append(NOT_UNICODE)
    for invisible in _INVISIBLE:
        text = text.replace(invisible, "")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0")
    return None if "\0" in text else text
