"""Text files in the encodings that editors and spreadsheets save."""

import codecs
from pathlib import Path

from selfheal.errors import InputError
from selfheal.grid.readers.limits import read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    return decode(read_bytes(path), str(path))


def decode(data: bytes, place: str) -> str:
    """UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise InputError(f"{place}: this is not a text file, or it is cut short") from None
        text = _decode_windows(data.removeprefix(codecs.BOM_UTF8))
    if "\0" in text:
        raise InputError(f"{place}: this is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, Latin text in UTF-16 shows by its zero bytes.
    start = data[:400]
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if start[0::2].count(0) > len(start) / 4:
        return "utf-16-be"
    return None


def _decode_windows(data: bytes) -> str:
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:  # five bytes have no letter there
        return data.decode("latin-1")
