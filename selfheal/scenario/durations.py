"""Durations as outage logs spell them, and the units of time that headings state."""

import re
from datetime import time, timedelta
from typing import NamedTuple
from unicodedata import normalize

from selfheal.grid.readers.cells import NumberReader
from selfheal.grid.readers.sheets import CellValue, label_key, shown
from selfheal.scenario.datetimes import read_time

_UNITS = {
    0.001: "ms",
    1: "s sec secs second seconds sek sekunden secondes segundos",
    60: "m min mins minute minutes minuten minutos minuti",
    3600: "h hr hrs hour hours std stunde stunden heures horas ore",
    86_400: "d day days tag tage jours días dias",
}
UNIT_S = {word: float(seconds) for seconds, words in _UNITS.items() for word in words.split()}

_NUMBER = re.compile(r"[+\u2212-]?\d*([.,'\u2019\s]\d{3})*([.,]\d*)?([eE][+-]?\d+)?")
_CLOCK = re.compile(r"(?:(\d+)(?: ?d| days?,?|\.) ?)?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_PART = re.compile(r"(\d+(?:[.,]\d+)?) ?([^\W\d_]+)\.?,? ?")  # as in 1 h 30 min


class Duration(NamedTuple):
    seconds: float
    step_s: float  # that of its last digit, to which it may have been rounded


def unit_after(words: str, heading: str) -> float | None:
    """The seconds in the unit that follows a match of `words`, as in `Dauer [h]`; 0 for no unit.

    None if the heading is something else.
    """
    found = re.fullmatch(
        rf"(?:{words})(?:in|en)?({'|'.join(UNIT_S)}|h*mm(?:ss)?|)", label_key(heading)
    )
    return UNIT_S.get(found[1], 0.0) if found else None


def unit_in(heading: str) -> float:
    """The seconds in the unit that any heading ends or starts with, or 0."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
    if "mm" in words or not words:
        return 0.0
    return UNIT_S.get(words[-1]) or (UNIT_S.get(words[0], 0.0) if len(words[0]) > 2 else 0.0)


def looks_like_a_number(cell: object) -> bool:
    """A number that cannot be read as it stands counts too, for the sake of its message."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return _NUMBER.fullmatch(normalize("NFKC", cell).strip()) is not None


def read_duration(cell: CellValue, heading: str, unit_s: float, numbers: NumberReader) -> Duration:
    """A number of `unit_s`, or a cell that shows its own unit. Raises ValueError."""
    if looks_like_a_number(cell):
        value = numbers.read(cell)
        decimals = len(f"{value:.6f}".rstrip("0").partition(".")[2])
        return Duration(round(value * unit_s, 6), unit_s / 10**decimals)
    if isinstance(cell, time | timedelta) or getattr(cell, "year", None) == 1900:
        return Duration(read_time(cell).clock.total_seconds(), 60)
    text = " ".join(str(cell).casefold().split()).removeprefix("'")
    if found := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(g.replace(",", ".")) for g in found.groups("0"))
        if found[4] is None and re.search(r"(?<!h:)(?<!m)m+:ss", heading.casefold()):
            return Duration(60 * hours + minutes, 1)
        if found[4] is None and unit_s in (1, 60):
            raise ValueError(f"{shown(cell)} may be h:mm or m:ss; write h:mm:ss, or a number")
        return Duration(((days * 24 + hours) * 60 + minutes) * 60 + seconds, 1 if found[4] else 60)
    if re.fullmatch(r"p(\d+d)?(t[\d.hms]+)?", text):  # ISO 8601
        text = text[1:].replace("t", "")
    text = re.sub(r"^(\d+ ?h ?\d\d)$", r"\1min", text)
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in UNIT_S for _, unit in parts):
        raise ValueError(f"{shown(cell)} is not a duration; write a number, 1:30:00 or 90 min")
    each = [read_duration(number, "", UNIT_S[unit], numbers) for number, unit in parts]
    return Duration(sum(part.seconds for part in each), each[-1].step_s)
