"""Dates and times of day as outage logs spell them, and their conversion to seconds.

Second 0 is the midnight before the earliest time, so 14:03:05 is 50,585 s with or without its date.
"""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from selfheal.caveats import warn
from selfheal.errors import InputError
from selfheal.grid.readers.sheets import shown

DateOrder: TypeAlias = Literal["day-first", "month-first"]

DATE_ORDERS: tuple[DateOrder, ...] = ("day-first", "month-first")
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


class ClockTime(NamedTuple):
    """A time since midnight, on a day that may depend on the order of day and month."""

    clock: timedelta
    days: dict[DateOrder, date] | None = None  # by each order in which the date exists
    zone: timedelta | str | None = None  # an offset from UTC, or a name that gives none


def read_time(cell: object) -> ClockTime:
    """Reads text or a workbook's date, time or duration. Raises ValueError if it is none."""
    if isinstance(cell, timedelta):
        return ClockTime(cell)
    if isinstance(cell, time):
        return ClockTime(datetime.combine(date.min, cell, None) - datetime.min)
    if isinstance(cell, datetime):
        if cell.year == 1900:  # where a spreadsheet puts a duration of a day or more
            return ClockTime(cell.replace(tzinfo=None) - datetime(1899, 12, 31))
        return ClockTime(read_time(cell.time()).clock, _only(cell.date()), cell.utcoffset())
    try:
        return _read_text(" ".join(str(cell).split()).removeprefix("'"))
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(cell)} is not a time; write seconds, 14:03:05 or 2025-01-31 14:03:05"
        ) from None


def _read_text(text: str) -> ClockTime:
    if re.fullmatch(r"\d{8}(T\d+([.,]\d+)?(Z|[+-][\d:]+)?)?", text):
        return read_time(datetime.fromisoformat(text))
    text = _DOTTED_TIME.sub(lambda m: f" {m[1]}:{m[2]}:{m[3] or '00'}", text.casefold())
    found = _TIME.search(text)
    if found is None:
        return ClockTime(timedelta(), _read_date(text))
    clock, rest = _read_clock(found), f"{text[: found.start()]} {text[found.end() :]}".strip()
    if rest and clock > DAY:
        raise ValueError
    return ClockTime(clock, _read_date(rest) if rest else None, _read_zone(found["zone"]))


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
        if size >= DAY:
            raise ValueError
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
    for order, month, day in zip(DATE_ORDERS, (second, first), (first, second), strict=True):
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


class Timestamp(NamedTuple):
    """The time of one row: a clock time, or seconds."""

    place: str
    shown: str
    when: ClockTime | float

    @property
    def days(self) -> dict[DateOrder, date]:
        return (self.when.days or {}) if isinstance(self.when, ClockTime) else {}

    @property
    def kind(self) -> str:
        if not isinstance(self.when, ClockTime):
            return "seconds"
        return "a date" if self.days else "a time of day without a date"


class TimeAxis(NamedTuple):
    """The one axis of seconds on which the times of all a scenario's tables lie."""

    order: DateOrder
    zero: timedelta  # second 0 in UTC, counted as `date.toordinal` counts
    epoch: datetime | None  # the same as a date, if the tables leave no doubt of it

    def seconds(self, when: ClockTime | float) -> float:
        if not isinstance(when, ClockTime):
            return when
        midnight = _midnight(when, self.order) if when.days else self.zero  # else the first day
        return (midnight - self.zero + when.clock).total_seconds()


def time_axis(
    tables: list[list[Timestamp]],
    ends: list[Timestamp],
    order: DateOrder | None,
    epoch: datetime | None,
) -> TimeAxis:
    """The axis from `epoch`, or else from the midnight before the earliest time of the `tables`.

    With no `order`, each that fits all the dates, those of the `ends` too, must give the same.
    """
    for table in tables:
        _require_one_kind(table)
    starts = [stamp for table in tables for stamp in table]
    stamps = starts + ends
    _require_comparable_zones(stamps)
    axes, problems = [], []
    for tried in [order] if order else DATE_ORDERS:
        if stamp := next((s for s in stamps if s.days and tried not in s.days), None):
            reason = "date_order asks" if order else "other dates must be"
            problems.append(f"{stamp.place}: {stamp.shown} cannot be read {tried}, as {reason}")
        else:
            axes.append(_axis(starts, tried, epoch))
    if not axes:
        raise InputError(*problems)
    first, last = axes[0], axes[-1]
    doubtful = next((stamp for stamp in stamps if len(set(stamp.days.values())) > 1), None)
    if first is last or doubtful is None:
        return first
    doubt = (
        f"{doubtful.place}: {doubtful.shown} is ambiguous, as the day or the month may come first"
    )
    remedy = "add `date_order: day-first` or `date_order: month-first` to the scenario"
    if any(first.seconds(stamp.when) != last.seconds(stamp.when) for stamp in stamps):
        raise InputError(f"{doubt}; {remedy}")
    warn("%s, so results give seconds and no dates; %s", doubt, remedy)
    return first._replace(epoch=None)


def _axis(starts: list[Timestamp], order: DateOrder, epoch: datetime | None) -> TimeAxis:
    dated = [s.when for s in starts if isinstance(s.when, ClockTime) and s.days]
    earliest = min(dated, key=lambda t: _midnight(t, order) + t.clock, default=None)
    zone = timezone(earliest.zone) if earliest and isinstance(earliest.zone, timedelta) else None
    if epoch is not None:
        # If only one of the two has an offset, the other is on the same clock.
        zero = read_time(epoch.replace(tzinfo=zone and (epoch.tzinfo or zone)))
        return TimeAxis(order, _midnight(zero, order) + zero.clock, epoch)
    if earliest is None or earliest.days is None:
        return TimeAxis(order, timedelta(), None)
    epoch = datetime.combine(earliest.days[order], time(), zone)
    return TimeAxis(order, _midnight(earliest, order), epoch)


def _midnight(when: ClockTime, order: DateOrder) -> timedelta:
    """The one that starts its day, in UTC."""
    offset = when.zone if isinstance(when.zone, timedelta) else timedelta()
    return (when.days[order].toordinal() if when.days else 0) * DAY - offset


def _require_one_kind(stamps: list[Timestamp]) -> None:
    """Refuses a table whose times could be put in order in more than one way."""
    for before, stamp in pairwise(stamps):
        if stamp.kind != before.kind:
            raise InputError(
                f"{stamp.place}: {stamp.shown} gives {stamp.kind}, but the row before gives "
                f"{before.kind}; write every time in the same way"
            )
        earlier, later = before.when, stamp.when
        if not (isinstance(earlier, ClockTime) and isinstance(later, ClockTime)) or later.days:
            continue
        if later.clock + DAY / 2 < earlier.clock < DAY:
            raise InputError(
                f"{stamp.place}: {stamp.shown} follows {before.shown}, and may be on the next "
                "day; add the dates, or sort the rows"
            )


def _require_comparable_zones(stamps: list[Timestamp]) -> None:
    clocked = [(stamp, stamp.when) for stamp in stamps if isinstance(stamp.when, ClockTime)]
    for (before, earlier), (stamp, later) in pairwise(clocked):
        comparable = all(t.days and isinstance(t.zone, timedelta) for t in (earlier, later))
        if later.zone != earlier.zone and not comparable:
            raise InputError(
                f"{stamp.place}: {stamp.shown} may not be in the time zone of {before.shown} "
                f"({before.place}); give every time a date and an offset such as +01:00, or no zone"
            )
