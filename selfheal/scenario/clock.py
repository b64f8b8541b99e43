"""Puts the clock times of a scenario's tables on one axis of seconds.

It starts at the midnight before the earliest of them, so a time of day means the same with or
without its date.
"""

from collections.abc import Sequence
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple, get_args

from selfheal.errors import InputError
from selfheal.scenario.spellings import DAY, DateOrder, Moment


class Stamp(NamedTuple):
    """The time of one row."""

    place: str
    shown: str
    time: Moment | float

    @property
    def kind(self) -> str:
        if not isinstance(self.time, Moment):
            return "seconds"
        return "a date" if self.time.days else "a time of day without a date"


def require_one_kind(stamps: Sequence[Stamp]) -> None:
    """Refuses a table whose times could be put in order in more than one way."""
    for before, stamp in pairwise(stamps):
        if stamp.kind != before.kind:
            raise InputError(
                f"{stamp.place}: {stamp.shown} gives {stamp.kind}, but the row before gives "
                f"{before.kind}; write every time in the same way"
            )
        earlier, time = before.time, stamp.time
        if not (isinstance(earlier, Moment) and isinstance(time, Moment)) or time.days:
            continue
        if time.clock + DAY / 2 < earlier.clock < DAY:
            raise InputError(
                f"{stamp.place}: {stamp.shown} follows {before.shown}, and may be on the next "
                "day; add the dates, or sort the rows"
            )


def seconds_of(stamps: Sequence[Stamp], order: DateOrder | None) -> list[float]:
    _require_comparable_zones(stamps)
    orders: tuple[DateOrder, ...] = (order,) if order else get_args(DateOrder)
    misfits = {order: _first_misfit(stamps, order) for order in orders}
    readings = [_seconds(stamps, order) for order in orders if misfits[order] is None]
    if not readings:
        raise InputError(
            *(
                f"{stamp.place}: {stamp.shown} cannot be read {order}, as "
                + ("other dates must be" if len(orders) > 1 else "date_order asks")
                for order, stamp in misfits.items()
                if stamp
            )
        )
    if readings[0] != readings[-1]:
        stamp = next(stamp for stamp in stamps if _has_two_readings(stamp.time))
        raise InputError(
            f"{stamp.place}: {stamp.shown} is ambiguous, as the day or the month may come first; "
            "add `date_order: day-first` or `date_order: month-first` to the scenario"
        )
    return readings[0]


def _require_comparable_zones(stamps: Sequence[Stamp]) -> None:
    moments = [(stamp, stamp.time) for stamp in stamps if isinstance(stamp.time, Moment)]
    for (before, earlier), (stamp, time) in pairwise(moments):
        comparable = all(m.days and isinstance(m.zone, timedelta) for m in (earlier, time))
        if time.zone != earlier.zone and not comparable:
            raise InputError(
                f"{stamp.place}: {stamp.shown} may not be in the time zone of {before.shown} "
                f"({before.place}); give every time a date and an offset such as +01:00, or no zone"
            )


def _first_misfit(stamps: Sequence[Stamp], order: DateOrder) -> Stamp | None:
    for stamp in stamps:
        if isinstance(stamp.time, Moment) and stamp.time.days and order not in stamp.time.days:
            return stamp
    return None


def _has_two_readings(time: Moment | float) -> bool:
    return isinstance(time, Moment) and len(set((time.days or {}).values())) > 1


def _seconds(stamps: Sequence[Stamp], order: DateOrder) -> list[float]:
    def midnight(moment: Moment) -> timedelta:
        assert moment.days
        offset = moment.zone if isinstance(moment.zone, timedelta) else timedelta()
        return moment.days[order].toordinal() * DAY - offset

    def seconds(time: Moment | float) -> float:
        if not isinstance(time, Moment):
            return time
        return (midnight(time) - start + time.clock if time.days else time.clock).total_seconds()

    dated = [s.time for s in stamps if isinstance(s.time, Moment) and s.time.days]
    start = midnight(min(dated, key=lambda m: midnight(m) + m.clock)) if dated else timedelta()
    return [seconds(stamp.time) for stamp in stamps]
