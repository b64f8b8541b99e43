"""An outage log as a utility exports it, read as faults. docs/outage-logs.md has the rules."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from selfheal.caveats import warn
from selfheal.errors import InputError, some
from selfheal.grid.readers.cells import NumberReader, RowParser, means_no_value
from selfheal.grid.readers.sheets import CellValue, Unreadable, label_key, shown
from selfheal.scenario.assets import ElementFinder
from selfheal.scenario.columns import (
    END,
    START,
    START_NAMES,
    Vocabulary,
    find_columns,
    may_be_a_date,
    read_times,
)
from selfheal.scenario.datetimes import DAY, ClockTime, TimeAxis, Timestamp, read_time
from selfheal.scenario.durations import (
    UNIT_S,
    Duration,
    looks_like_a_number,
    read_duration,
    unit_after,
    unit_in,
)
from selfheal.scenario.fault_types import read_phases, read_type
from selfheal.scenario.faults import Fault, LogRow, OutageLog
from selfheal.scenario.settings import CENTURY_S
from selfheal.scenario.tree import Node, node_of

DAY_S = DAY.total_seconds()
MOST_ROUNDING_S = 360  # a tenth of an hour: by more, an end and a duration disagree
PLACES = ("branch", "bus", "asset")

_OF = "(?:outage|interruption|fault|event|incident|supply|power|service|störungs?)?"
_BEGUN = "(?:start(?:ed)?|beg[ia]n|beginn|occurred|off|out|début|inicio)"
_ENDED = (
    "(?:end(?:ed)?|finish(?:ed)?|restored?|restoration|repaired|(?:re)?energi[sz]ed|"
    "ende|wiederversorgung|fin)"
)
_LASTED = f"{_OF}(?:duration|dauer|durée|duree|duración|duracion|durata)"
_CLOCK = "(?:date(?:and)?time|time(?:stamp)?|at|zeit)"
_DATE = "(?:date|datum|on)"

LOG = Vocabulary(
    sheet="faults",
    key="columns",
    names=START_NAMES
    | {"end": "end_time", "end_date": "", "duration": "", "asset": "element", "id": ""}
    | {name: "" for name in Fault.model_fields if name != "at_s"},
    patterns={
        "at_s": "starts",
        "time": f"{_OF}{_BEGUN}{_CLOCK}?(?:utc|local)?|{_CLOCK}{_BEGUN}|{_OF}{_CLOCK}|uhrzeit",
        "date": f"{_OF}{_BEGUN}?{_DATE}|{_DATE}{_BEGUN}",
        "end": f"{_OF}{_ENDED}{_CLOCK}?(?:utc|local)?|{_CLOCK}(?:{_ENDED}|on)|endzeit",
        "end_date": f"{_OF}{_ENDED}{_DATE}|{_DATE}(?:{_ENDED}|on)",
        "duration": f"{_LASTED}(?:in|en)?(?:{'|'.join(UNIT_S)}|h*mm(?:ss)?)?",
        "asset": "(?:asset|element|equipment)(?:id|name)?",
    },
    needed={"start": START, "asset": PLACES},
)
# What an unused column may be meant as, unless the table has one of these.
_WANTED = {"end": END, "duration": (*END, "duration"), "date": ("date",)} | {
    name: (name,) for name in ("id", "repair_s", "resistance_ohm", "position", "clears_after_trips")
}


class LogReader:
    """Reads a log in two steps, since its times share an axis with those of the profile."""

    def __init__(
        self, path: Path, mapping: Node | None, duration_unit_s: float, has_phases: bool = False
    ) -> None:
        self._columns = columns = find_columns(path, LOG, mapping)
        for column, read in (("type", read_type), ("phases", read_phases)):
            # Many a log has such a column for something else, as for the type of an outage.
            is_found = column in columns.positions and column not in columns.stated
            if is_found and not (has_phases and _can_read_any(read, columns.cells(column))):
                columns.drop(column)
        self._settle_columns()
        self._unit_s = duration_unit_s or self._unit_of_durations(mapping)
        self._table = table = columns.typed.select(columns.positions)
        self.place = table.place
        self._causes = {place: [cause] for place, cause in columns.typed.problems.items()}
        for row in table.rows.values():
            for column in {*END, "duration"}.intersection(row):
                if means_no_value(row[column]):
                    del row[column]
        numeric = set(table.columns).difference(
            PLACES, ("date", "end_date", "id", "type", "phases")
        )
        self._numbers = NumberReader(table, numeric)
        self.starts, self.ends = self._times(START), self._times(END)
        self._require_times_of_day()
        self._overnight: list[str] = []
        columns.warn_of_unused(_WANTED)
        if not columns.typed.rows:
            warn("%s: the table has no rows", table.place)
        if self.starts and all(may_be_a_date(stamp.when) for stamp in self.starts.values()):
            message = "%s: %s is read as seconds, but %s may be a spreadsheet's number for a date"
            first = next(iter(self.starts.values()))
            warn(message, table.place, self._heading(START), first.shown)

    def names(self) -> Iterator[CellValue]:
        """All that the log calls an element."""
        return (row[c] for row in self._table.rows.values() for c in PLACES if c in row)

    def read(
        self, axis: TimeAxis | None, finder: ElementFinder | None, skip: bool, problems: list[str]
    ) -> tuple[list[Node], OutageLog]:
        """The faults and the rows, both in the log's order.

        With no `axis` or no `finder`, which is a problem already, the rest is still checked.
        """
        parser = RowParser(self._table, Fault, {})
        faults: list[Node] = []
        rows, notes, bad = [], [], {}
        headings, order = self._kept_columns()
        for place, typed in self._columns.typed.rows.items():
            cells, causes = self._table.rows.get(place, {}), self._causes.get(place, [])
            texts = tuple(_text(typed[i]) if i < len(typed) else "" for i in order)
            if cells.keys().isdisjoint((*START, *END, *PLACES)):  # a note, or totals at the foot
                notes.append(place)
                rows.append(LogRow(None, texts, "it has neither a time nor an element"))
                continue
            fault = self._fault(place, parser, axis, finder, causes)
            if causes:
                bad[place] = causes
                rows.append(LogRow(None, texts, "; ".join(causes)))
            else:
                rows.append(LogRow(len(faults), texts))
                faults.append(node_of(fault, place))
        self._warn_of_assumptions(notes, bad)
        self._report(bad, skip, problems)
        return faults, OutageLog(headings, tuple(rows))

    def _settle_columns(self) -> None:
        """Of columns that say the same thing, leaves those that are read."""
        columns, positions = self._columns, self._columns.positions
        if "branch" in positions and positions["branch"] == positions.get("bus"):
            positions["asset"] = positions["branch"]
            columns.drop("branch", "bus")
        for seconds, clock, date in (START, END):
            columns.drop_rivals_of(seconds, clock, date)
            if {clock, date} <= columns.positions.keys() and self._are_swapped(clock, date):
                columns.positions |= {clock: positions[date], date: positions[clock]}

    def _are_swapped(self, clock: str, date: str) -> bool:
        """Whether a pair was given as [TIME, DATE]."""
        with suppress(ValueError):
            time, day = (read_time(next(self._columns.cells(c), "")) for c in (clock, date))
            return bool(time.days) and not day.days
        return False

    def _unit_of_durations(self, mapping: Node | None) -> float:
        """The seconds in the unit of the heading, or of a key such as `duration_min`, or 0."""
        columns = self._columns
        if (position := columns.positions.get("duration")) is None:
            return 0
        heading = columns.typed.header[position]
        keys = mapping.entries() if mapping else ()
        for text in (*keys, heading):
            if unit_s := unit_after(_LASTED, text):
                return unit_s
        bare = next(filter(looks_like_a_number, columns.cells("duration")), None)
        if bare is None or unit_in(heading):
            return unit_in(heading)
        problem = (
            f"{columns.typed.place}: the column {shown(heading)} gives no unit for {shown(bare)}; "
            f"call it '{heading} (min)', or add `duration_unit: min` to the scenario (or s, h or d)"
        )
        if "duration" in columns.stated:
            raise InputError(problem)
        if columns.positions.keys().isdisjoint([*END, "repair_s"]):
            warn("%s. Until then it is not read, and the crews time each repair", problem)
        columns.drop("duration")
        return 0

    def _heading(self, columns: tuple[str, ...]) -> str:
        return next((self._table.headings[c] for c in columns if c in self._table.headings), "")

    def _times(self, columns: tuple[str, ...]) -> dict[str, Timestamp]:
        if not self._heading(columns):
            return {}
        unit_s = unit_in(self._heading(columns))
        stamps, causes = read_times(self._table, columns, self._numbers, unit_s)
        for place, cause in causes.items():
            self._causes.setdefault(place, []).append(cause)
        return stamps

    def _require_times_of_day(self) -> None:
        """Refuses ends that are dates alone, which would each be taken for a midnight."""

        def at_midnight(stamp: Timestamp) -> bool:
            return isinstance(stamp.when, ClockTime) and bool(stamp.days) and not stamp.when.clock

        ends = self.ends.values()
        # A workbook's date has a time whether or not one was typed, so only several tell.
        dates = all(map(at_midnight, ends)) and (
            len(ends) > 3 or not any(":" in e.shown for e in ends)
        )
        if ends and dates and not all(map(at_midnight, self.starts.values())):
            raise InputError(
                f"{self.place}: {shown(self._heading(END))} gives dates with no time of day; "
                "name both columns, as in `columns: {end: [DATE, TIME]}`, or neither, with "
                "`columns: {end: null}`"
            )
        if ends and dates:
            message = "%s: %s gives dates with no time of day, so an outage within a day lasts 0 s"
            warn(message, self.place, shown(self._heading(END)))

    def _fault(
        self,
        place: str,
        parser: RowParser[Fault],
        axis: TimeAxis | None,
        finder: ElementFinder | None,
        causes: list[str],
    ) -> dict[str, Any]:
        """The keys of a row's fault. Adds to `causes` all that is wrong with the row."""
        cells = self._table.rows[place]
        others = {c: cell for c, cell in cells.items() if c not in (*START, *END, *PLACES)}
        if "repair_s" in others:
            others["repair_s"] = _in_seconds(others["repair_s"])
        _, fault, wrong = parser.parse(others | {"at_s": 0, "bus": "any"})
        other_meaning = {
            "position": "; if it means something else, add `columns: {position: null}`"
        }
        causes += (cause + other_meaning.get(column, "") for column, cause in wrong.items())
        del fault["bus"]
        if "repair_s" in fault and looks_like_a_number(cells["repair_s"]):
            fault["repair_s"] *= unit_in(self._table.headings["repair_s"]) or 1
        try:
            fault |= self._element(cells, finder)
        except ValueError as error:
            causes.append(str(error))
        try:
            duration = self._duration(cells.get("duration"))
            if axis and place in self.starts:
                fault["at_s"] = at_s = self._start_s(self.starts[place], axis)
                fault["end_s"] = self._end_s(place, at_s, duration, axis)
        except ValueError as error:
            causes.append(str(error))
        return fault

    def _element(self, cells: dict[str, Any], finder: ElementFinder | None) -> dict[str, str]:
        headings, found, causes = self._table.headings, set(), []
        for column in filter(cells.__contains__, PLACES):
            cell = cells[column]
            try:
                if isinstance(cell, Unreadable):
                    raise ValueError(cell.cause)
                found.add(finder.find(column, cell) if finder else ("bus", "any"))
            except ValueError as error:
                if not means_no_value(cell):
                    causes.append(f"{headings[column]}: {error}")
        if causes:
            raise ValueError("; ".join(causes))
        if len(found) != 1:
            names = " and ".join(headings[c] for c in PLACES if c in headings)
            state = "both are given" if found else f"there is none under {names}"
            raise ValueError(f"a fault needs either a branch or a bus, but {state}")
        return dict([found.pop()])

    def _duration(self, cell: CellValue) -> Duration | None:
        if cell is None:
            return None
        heading = self._table.headings["duration"]
        try:
            if isinstance(cell, Unreadable):
                raise ValueError(cell.cause)
            duration = read_duration(cell, heading, self._unit_s, self._numbers)
        except ValueError as error:
            raise ValueError(f"{heading}: {error}") from None
        if duration.seconds < 0:
            raise ValueError(f"it ends before it starts: {heading} is {shown(cell)}")
        return duration

    def _start_s(self, start: Timestamp, axis: TimeAxis) -> float:
        at_s, heading = axis.seconds(start.when), self._heading(START)
        if at_s < 0 and start.days:
            raise ValueError(f"{heading} {start.shown} is before the scenario's epoch")
        if at_s < 0:
            raise ValueError(f"{heading} should be greater than or equal to 0, not {start.shown}")
        if at_s > CENTURY_S:
            raise ValueError(f"{heading} {start.shown} is more than a century after second 0")
        return at_s

    def _end_s(
        self, place: str, at_s: float, duration: Duration | None, axis: TimeAxis
    ) -> float | None:
        start, end = self.starts[place], self.ends.get(place)
        if end is None:
            end_s = duration and at_s + duration.seconds
        else:
            told = f"{self._heading(END)} {end.shown}"
            begun = f"{self._heading(START)} {start.shown}"
            if (
                isinstance(end.when, ClockTime)
                and isinstance(start.when, ClockTime)
                and not end.days
            ):
                lasted_s = (end.when.clock - start.when.clock).total_seconds()
                if duration:  # which tells the day
                    lasted_s += DAY_S * max(0, round((duration.seconds - lasted_s) / DAY_S))
                elif -DAY_S < lasted_s < -DAY_S / 2:
                    lasted_s += DAY_S
                    self._overnight.append(place)
                end_s = at_s + lasted_s
            elif end.kind == start.kind:
                end_s = axis.seconds(end.when)
            else:
                raise ValueError(f"{told} gives {end.kind}, but {begun} gives {start.kind}")
            if end_s < at_s:
                hint = "; if it is on a later day, add its date" * end.kind.startswith("a time")
                raise ValueError(f"it ends before it starts: {told} is before {begun}{hint}")
            # Clock times may have been cut to the minute, and the duration to its last digit.
            slack_s = 60 if at_s % 60 == end_s % 60 == 0 else 1
            rounding_s = min(duration.step_s, MOST_ROUNDING_S) if duration else 0
            if duration and abs(end_s - at_s - duration.seconds) >= rounding_s + slack_s:
                raise ValueError(
                    f"{told} is {(end_s - at_s) / 60:,.6g} min after {begun}, but "
                    f"{self._table.headings['duration']} is "
                    f"{shown(self._table.rows[place]['duration'])}; to go by the end alone, add "
                    "`columns: {duration: null}`"
                )
        if end_s is not None and end_s > CENTURY_S:
            raise ValueError("it ends more than a century after second 0")
        return end_s

    def _kept_columns(self) -> tuple[tuple[str, ...], list[int]]:
        """The headings for the results, and their positions. The column of ids is called `id`."""
        typed, id_at = self._columns.typed, self._columns.positions.get("id")
        named = set(typed.unused(()))
        kept = [(heading or f"column {i + 1}", i) for i, heading in enumerate(typed.header)]
        kept = [(heading, i) for heading, i in kept if heading in named]
        if id_at is not None and "id" not in typed.header:
            kept = [("id", id_at), *(k for k in kept if k[1] != id_at or label_key(k[0]) != "id")]
        return tuple(heading for heading, _ in kept), [i for _, i in kept]

    def _warn_of_assumptions(self, notes: list[str], bad: Collection[str]) -> None:
        if notes:
            message = "%s: skipped %s, with neither a time nor an element"
            warn(message, self.place, _counted(notes))
        if overnight := [place for place in self._overnight if place not in bad]:
            message = "%s: an end with no date is taken to be after midnight in %s"
            warn(message, self.place, _counted(overnight))
        ids = Counter(str(row["id"]).strip() for row in self._table.rows.values() if "id" in row)
        if repeated := [shown(each) for each, count in ids.items() if count > 1]:
            message = "%s: each row is a fault of its own, though %s repeats: %s"
            warn(message, self.place, self._table.headings["id"], some(repeated))

    def _report(self, bad: dict[str, list[str]], skip: bool, problems: list[str]) -> None:
        if bad and skip:
            total, first = len(self._columns.typed.rows), next(iter(bad.values()))[0]
            message = "%s: skipped %s of the log's %d; in the first, %s"
            warn(message, self.place, _counted(bad), total, first)
        elif bad:
            for place, causes in bad.items():
                ticket = self._table.rows[place].get("id")
                which = f" ({self._table.headings['id']} {shown(ticket)})" if ticket else ""
                problems += [f"{place}: {cause}{which}" for cause in causes]
            these = "this row" if len(bad) == 1 else f"these {len(bad)} rows"
            problems[-1] += f". To leave out {these}, add `skip_bad_rows: true` to the scenario"


def _in_seconds(cell: object) -> object:
    """Seconds for 1:30:00, and any other cell as it is."""
    with suppress(ValueError):
        if not looks_like_a_number(cell) and (time := read_time(cell)).days is None:
            return time.clock.total_seconds()
    return cell


def _text(cell: CellValue) -> str:
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    return "" if cell is None else str(cell)


def _counted(places: Collection[str]) -> str:
    numbers = some(place.rpartition(" ")[2] for place in places)
    return f"1 row (row {numbers})" if len(places) == 1 else f"{len(places)} rows (rows {numbers})"


def _can_read_any(read: Callable[[object], str], cells: Iterable[CellValue]) -> bool:
    for cell in cells:
        with suppress(ValueError):
            return bool(read(cell))
    return False
