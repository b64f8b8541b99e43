"""Dates and times of day as logs spell them. A cell that is neither is a ValueError."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Literal, TypeAlias

from selfheal.grid.readers.cells import shown

DateOrder: TypeAlias = Literal["day-first", "month-first"]

DAY = timedelta(days=1)

_TIME = re.compile(
    r"(?<![\d:.+])(?P<hour>\d{1,4})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?| ?(?:uhr|hrs?|h)\b)?"
    r"(?: ?(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?\b|(?:z|utc|[a-z]{1,3}t|mes?z)$))?"
)
_DOTTED_TIME = re.compile(r"(?<=\d) (\d\d?)\.(\d\d)(?:\.(\d\d))?$")
_FILLERS = re.compile(r"t|at|of|de|um|st|nd|rd|th|(mon|tue|wed|thu|fri|sat|sun)([a-z]*day|r?s?)")
_MONTH_NAMES = (  # in English, German, French and Spanish
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)


@dataclass(frozen=True, slots=True)
class Moment:
    """A time since midnight, on a day that may depend on the order of day and month."""

    clock: timedelta
    days: dict[DateOrder, date] | None = None  # by each order in which the date exists
    zone: timedelta | str | None = None  # an offset from UTC, or a name that gives none


def read_moment(cell: object) -> Moment:
    if isinstance(cell, timedelta):
        return Moment(cell)
    if isinstance(cell, time):
        return Moment(datetime.combine(date.min, cell, None) - datetime.min)
    if isinstance(cell, datetime):
        if cell.year == 1900:  # where a spreadsheet puts a duration of a day or more
            return Moment(cell.replace(tzinfo=None) - datetime(1899, 12, 31))
        return Moment(read_moment(cell.time()).clock, _only(cell.date()), cell.utcoffset())
    try:
        return _read_text(" ".join(str(cell).split()).removeprefix("'"))
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(cell)} is not a time; write seconds, 14:03:05 or 2025-01-31 14:03:05"
        ) from None


def _read_text(text: str) -> Moment:
    if re.fullmatch(r"\d{8}(T\d+([.,]\d+)?(Z|[+-][\d:]+)?)?", text):
        return read_moment(datetime.fromisoformat(text))
    text = _DOTTED_TIME.sub(lambda m: f" {m[1]}:{m[2]}:{m[3] or '00'}", text.casefold())
    found = _TIME.search(text)
    if found is None:
        return Moment(timedelta(), _read_date(text))
    clock, rest = _read_clock(found), f"{text[: found.start()]} {text[found.end() :]}".strip()
    if rest and clock > DAY:
        raise ValueError
    return Moment(clock, _read_date(rest) if rest else None, _read_zone(found["zone"]))


def _read_clock(found: re.Match[str]) -> timedelta:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (found["half"] and hour > 12):
        raise ValueError
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _read_zone(text: str | None) -> timedelta | str | None:
    if text in ("z", "utc", "gmt"):
        return timedelta()
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?$", text or ""):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return -size if offset[1] == "-" else size
    return text


def _read_date(text: str) -> dict[DateOrder, date]:
    parts = [part for part in re.findall(r"\d+|[^\W\d_]+", text) if not _FILLERS.fullmatch(part)]
    first, second, third = parts
    if not (first + second).isdecimal():
        month, number = (second, first) if first.isdecimal() else (first, second)
        year, day = (number, third) if len(number) == 4 else (third, number)
        return _only(date(_year(year), _month(month), int(day)))
    if len(first) == 4:
        return _only(date(int(first), int(second), int(third)))
    if len(third) == 2 and "-" in text:
        raise ValueError  # 25-01-31 may as well start with its year
    if re.search(r"\d\. ?\d+\.", text):  # nobody who writes dots puts the month first
        return _only(date(_year(third), int(second), int(first)))
    readings: dict[DateOrder, date] = {}
    orders: dict[DateOrder, tuple[str, str]] = {
        "day-first": (second, first),
        "month-first": (first, second),
    }
    for order, (month, day) in orders.items():
        with suppress(ValueError):
            readings[order] = date(_year(third), int(month), int(day))
    if not readings:
        raise ValueError
    return readings


def _only(day: date) -> dict[DateOrder, date]:
    return {"day-first": day, "month-first": day}


def _year(digits: str) -> int:
    if len(digits) == 2:
        return datetime.strptime(digits, "%y").year
    if len(digits) != 4:
        raise ValueError
    return int(digits)


def _month(word: str) -> int:
    [number] = (
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    )
    return number
