"""Read a file into lines of text, or into the bytes of a workbook, within the limits of size."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from .column_names import choose_sheet, find_sheet

# The largest file, stored or unpacked, and the most files in an archive. They bound the memory.
MAX_BYTES, MAX_MEMBERS = 50_000_000, 10_000
# A zip archive, which .xlsx and .ods files are too, and an .xls file begin with these bytes.
_ZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"
_SHORTEN = "Keep only the columns and rows that you need."
_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
# An office document may give its main part any name, but must list its parts' types.
_OFFICE_PARTS = {"[content_types].xml", "xl/workbook.xml", "content.xml"}
# The table in an archive is no folder or hidden file, and is unlikely to be documentation.
_HIDDEN = re.compile(r"(?:^|/)(?:__MACOSX/|\.[^/]+$|Thumbs\.db$|desktop\.ini$)|/$")
_PROSE = re.compile(
    r"(?:^|/)(?:read.?me|licen[cs]e|citation|metadat)[^/]*$|\.(?:pdf|md|html?|xml|json|png)$",
    re.IGNORECASE,
)
# A text may have this many lines, as each costs memory however short it is.
MAX_LINES = 2_000_000
NOT_UNICODE = (
    "The file is not UTF-8 and was read as cp1252; if its text looks wrong, pass encoding= "
    "(--encoding)."
)
# A table has too few letters to tell code pages apart, so the detector is offered only one.
_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252".split()
# Byte-order marks, also as cp1252 shows them; marks of direction; and the Ctrl-Z of DOS.
_INVISIBLE = "\ufeff", "ï»¿", "\u200b", "\u200e", "\u200f", "\x1a"


class Content(NamedTuple):
    """The content of a file is its unpacked bytes. `sheet` is None once it has chosen a member."""

    data: bytes
    is_workbook: bool
    sheet: str | int | None


def read_bytes(name: str | os.PathLike[str], cure: str = _SHORTEN) -> bytes:
    """Return the bytes of a file as it is stored. `cure` is the advice if it is too large."""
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


def unpack(data: bytes, sheet: str | int | None, notes: list[str]) -> Content:
    """Unpack a file until a text or a workbook is left. Its content decides how, not its name."""
    for _ in range(4):
        if opener := next((o for mark, o in _STREAMS.items() if re.match(mark, data)), None):
            with _refusing_damage(), opener(io.BytesIO(data)) as stream:
                data = _limited(stream, MAX_BYTES)
        elif data.startswith(_ZIP):
            with _refusing_damage():
                archive = zipfile.ZipFile(io.BytesIO(data))
            if len(names := archive.namelist()) > MAX_MEMBERS:
                raise ValueError(f"The archive has over {MAX_MEMBERS:,} files. Unpack the table.")
            if _OFFICE_PARTS.intersection(map(str.lower, names)):
                return Content(_uncompressed(archive), True, sheet)
            name, sheet = _table_among(names, sheet)
            notes.append(f"The table is {name!r} in the archive.")
            data = _member(archive, name, MAX_BYTES)
        else:
            return Content(data, data.startswith(_OLD_WORKBOOK), sheet)
    raise ValueError("The file is an archive of archives. Unpack the table first.")


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn the errors of unpacking into a ValueError that says what to do."""
    damage = EOFError, OSError, OverflowError, MemoryError, NotImplementedError, ValueError
    try:
        yield
    except _TooLarge:
        raise ValueError(
            f"Unpacked, the file is larger than the limit of {MAX_BYTES // 10**6} MB. {_SHORTEN}"
        ) from None
    except (*damage, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"The archive or workbook is damaged or cut short ({error}). Fetch or save it again."
        ) from None


class _TooLarge(Exception):
    pass


def _limited(stream: IO[bytes] | io.BufferedIOBase, limit: int) -> bytes:
    """Read a stream to its end, unless it has more than `limit` bytes."""
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise _TooLarge
    return data


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """Unpack one file of a zip archive, up to `limit` bytes."""
    info = archive.getinfo(name)
    if info.flag_bits & 1:
        raise ValueError("The archive has a password. Unpack the table first.")
    # Only for these two does zipfile stop at the size that it is asked for.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("The archive is not packed by the usual method. Unpack the table first.")
    with _refusing_damage(), archive.open(info) as stream:
        return _limited(stream, limit)


def _uncompressed(archive: zipfile.ZipFile) -> bytes:
    """Copy a workbook without compression, so that its reader meets only what was measured."""
    result, left = io.BytesIO(), MAX_BYTES
    with zipfile.ZipFile(result, "w") as copy:
        for name in filter(None, dict.fromkeys(archive.namelist())):
            data = _member(archive, name, left)
            copy.writestr(name, data)
            left -= len(data)
    return result.getvalue()


def _table_among(names: list[str], sheet: str | int | None) -> tuple[str, str | int | None]:
    """Return the name of the table in an archive, and `sheet` unless it served to choose that."""
    names = [name for name in names if name and not _HIDDEN.search(name)]
    if not names:
        raise ValueError("The archive is empty. Pack the table again.")
    tables = [name for name in names if not _PROSE.search(name)] or names
    if len(tables) == 1 and sheet not in names:
        return tables[0], sheet
    if sheet is None:
        raise ValueError(f"The archive holds several files. {choose_sheet(names)}")
    return names[find_sheet(names, sheet)], None


def read_lines(data: bytes, encoding: str | None, notes: list[str]) -> list[str]:
    """Return the lines of a table, in any encoding and with any line ending."""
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
    """Return the text of a file that someone typed in an editor, such as one of equations."""
    text = _decode(read_bytes(path, "Name the right file."), None, [])
    if text is None:
        raise ValueError("The file is not plain text. Save it as text, in UTF-8.")
    return text


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str | None:
    """Return the text of a file with plain line endings, or None if the file is binary."""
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
