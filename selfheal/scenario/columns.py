"""Which column of an outage log or a profile is which: by `columns:`, or else by its heading.

A time has up to three columns: seconds (`at_s`, `end_s`), a clock time (`time`, `end`) and a date
(`date`, `end_date`).
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from selfheal.errors import InputError, did_you_mean
from selfheal.grid.readers.cells import NumberReader
from selfheal.grid.readers.headings import likely_columns
from selfheal.grid.readers.sheets import CellValue, Unreadable, is_blank, label_key, shown
from selfheal.grid.readers.tables import RawTable, TypedTable, find_table
from selfheal.scenario.datetimes import DAY, ClockTime, Timestamp, read_time
from selfheal.scenario.durations import looks_like_a_number
from selfheal.scenario.tree import Node

MAX_ROWS = 200_000
SERIAL_DAYS = (25_000, 75_000)  # a spreadsheet's numbers for the years from 1968 to 2105
START = ("at_s", "time", "date")  # the first that a table has gives its times
END = ("end_s", "end", "end_date")
KEEP = "keep"  # the key for columns that are only carried to the results

START_NAMES = {
    "at_s": "t_s time_s",
    "time": "timestamp datetime start start_time",
    "date": "",
}
_DATE_OF = {"time": "date", "at_s": "date", "end": "end_date"}


class Vocabulary(NamedTuple):
    """The headings of one kind of table."""

    sheet: str
    key: str  # that of the scenario which maps its columns
    names: Mapping[str, str]  # by column: other names, as good as its own
    patterns: Mapping[str, str]  # by column: the `label_key`s that are read if it has no name there
    needed: Mapping[
        str, tuple[str, ...]
    ]  # by what the manual calls it: columns of which one must be

    def named(self) -> dict[str, str]:
        """The column, by the `label_key` of each of its names."""
        return {label_key(n): c for c, names in self.names.items() for n in (c, *names.split())}

    def matched(self, heading: str) -> str | None:
        key = label_key(heading)
        return next((c for c, pattern in self.patterns.items() if re.fullmatch(pattern, key)), None)


@dataclass
class TableColumns:
    """A table, with the position of each column that is read."""

    typed: TypedTable
    vocabulary: Vocabulary
    positions: dict[str, int] = field(default_factory=dict)
    stated: set[str] = field(default_factory=set)  # the columns that the scenario has named
    kept: set[int] = field(default_factory=set)

    def drop(self, *columns: str) -> None:
        self.positions = {c: i for c, i in self.positions.items() if c not in columns}

    def drop_rivals_of(self, seconds: str, clock: str, date: str) -> None:
        """Beside a column of seconds no clock time is read, nor a date unless it holds times."""
        if seconds in self.positions:
            self.drop(clock, *[date] * all(map(looks_like_a_number, self.cells(seconds))))

    def cells(self, column: str) -> Iterator[CellValue]:
        """Those that are not blank."""
        i = self.positions[column]
        return (row[i] for row in self.typed.rows.values() if i < len(row) and not is_blank(row[i]))

    def warn_of_unused(self, wanted: Mapping[str, Collection[str]]) -> None:
        """`wanted` gives what an unused column may be, and the columns that would rule that out."""
        absent = [
            name for name, rivals in wanted.items() if self.positions.keys().isdisjoint(rivals)
        ]
        hint = f". Name a column in the scenario's `{self.vocabulary.key}:`, as ours or to keep"
        self.typed.warn_of_unused({*self.positions.values(), *self.kept}, absent, hint)


def find_columns(path: Path, vocabulary: Vocabulary, mapping: Node | None) -> TableColumns:
    """Reads a table. Raises InputError if a column is missing, or if two claim to be the same."""
    problems: list[str] = []
    stated = _stated(mapping, vocabulary, problems)
    named = vocabulary.named()
    theirs = {label_key(node.value): node.value for nodes in stated.values() for node in nodes}

    def recognise(heading: str) -> object:
        key = label_key(heading)
        return theirs.get(key) or named.get(key) or vocabulary.matched(heading)

    typed = find_table(path, vocabulary.sheet, recognise, vocabulary.needed)
    columns = TableColumns(typed, vocabulary, stated=set(stated))
    for column, nodes in stated.items():
        for position in (_position(typed, node, problems) for node in nodes):
            if position is not None and column == KEEP:
                columns.kept.add(position)
            elif position is not None:
                columns.positions[column] = position
    _add_by_heading(columns, problems)
    missing = [
        name
        for name, any_of in vocabulary.needed.items()
        if not any(column in columns.positions or stated.get(column) for column in any_of)
    ]
    problems += _missing(columns, missing)
    if len(typed.rows) > MAX_ROWS:
        problems.append(f"{typed.place}: more than the limit of {MAX_ROWS:,} rows")
    if problems:
        raise InputError(*problems)
    return columns


def _stated(mapping: Node | None, words: Vocabulary, problems: list[str]) -> dict[str, list[Node]]:
    """The heading that the scenario gives each column. With none, the column is not to be read."""
    if mapping and not isinstance(mapping.value, dict | None):
        problems.append(f"{mapping.place}: {words.key} must be a mapping, as in {{start: Begin}}")
    stated: dict[str, list[Node]] = {}
    named = words.named() | {KEEP: KEEP}
    for key, node in mapping.entries().items() if mapping else ():
        column, headings = named.get(label_key(key)) or words.matched(key), node.items()
        subject = f"{node.place}: {words.key}.{key}"
        if column is None:
            known = ["start" if c == "time" else c for c in (*words.names, KEEP)]
            hint = did_you_mean(key, known) or f" (known: {', '.join(known)})"
            problems.append(f"{subject} is none of our columns{hint}; write OURS: YOUR HEADING")
        elif not all(isinstance(heading.value, str) for heading in headings):
            problems.append(f"{subject} must be a heading; put quotes around one with [ or :")
        elif len(headings) > 1 + (column in _DATE_OF) and column != KEEP:
            problems.append(f"{subject} has too many headings; put quotes around one with a comma")
        elif column in stated:
            problems.append(f"{subject}: the column {column} is named twice")
        elif len(headings) == 2 and column != KEEP:
            stated[_DATE_OF[column]], stated[column] = headings[:1], headings[1:]
        else:
            stated[column] = headings
    return stated


def _position(typed: TypedTable, node: Node, problems: list[str]) -> int | None:
    heading, header = str(node.value), typed.header
    found = [i for i, each in enumerate(header) if each == heading] or [
        i for i, each in enumerate(header) if each and label_key(each) == label_key(heading)
    ]
    if len(found) == 1:
        return found[0]
    cause = f"{len(found)} columns {shown(heading)}" if found else f"no column {shown(heading)}"
    hint = "" if found else did_you_mean(heading, header)
    problems.append(f"{node.place}: {typed.place} has {cause}{hint}; {typed.found()}")
    return None


def _add_by_heading(columns: TableColumns, problems: list[str]) -> None:
    """Finds the columns that the scenario has not named, among the headings that it has not."""
    typed, words = columns.typed, columns.vocabulary
    named, taken = words.named(), {*columns.positions.values(), *columns.kept}
    settled = set(columns.stated)
    for seconds, clock, date in (START, END):
        if mine := settled & {seconds, clock}:
            settled |= {seconds, clock} | ({date} if mine.isdisjoint(columns.positions) else set())
    for recognise in (lambda heading: named.get(label_key(heading)), words.matched):
        claims: dict[str, list[int]] = {}
        for position, heading in enumerate(typed.header):
            column = recognise(heading)
            if column and column not in settled and position not in taken:
                claims.setdefault(column, []).append(position)
        for column, (position, *rivals) in claims.items():
            columns.positions[column] = position
            if rivals:
                first, second = typed.header[position], typed.header[rivals[0]]
                problems.append(
                    f"{typed.header_place}: there are two columns {column}: {shown(first)} and "
                    f"{shown(second)}; choose one, as in `{words.key}: {{{column}: {first}}}`"
                )
        settled |= columns.positions.keys()
        taken |= set(columns.positions.values())
        for any_of in words.needed.values():  # a guess adds nothing to a need that is met
            if "load" not in any_of and not columns.positions.keys().isdisjoint(any_of[:2]):
                settled |= set(any_of) - {"date"}


def _missing(columns: TableColumns, missing: list[str]) -> list[str]:
    typed, words = columns.typed, columns.vocabulary
    problems = []
    for name in missing:
        likely = list(likely_columns(typed.unused(columns.positions.values())[:200], [name]))
        any_of = words.needed[name]
        what = "the column at_s" if name == "start" else f"a column {any_of[0]} or {any_of[1]}"
        problems.append(
            f"{typed.place}: {what} is missing; {typed.found()}. Call one of them {name}, or add "
            f"`{words.key}: {{{name}: {likely[0] if likely else 'HEADING'}}}` to the scenario"
        )
    return problems


def read_times(
    table: RawTable, columns: tuple[str, ...], numbers: NumberReader, unit_s: float
) -> tuple[dict[str, Timestamp], dict[str, str]]:
    """By place, the times in the `START` or `END` columns, and why other rows have none.

    Numbers are in units of `unit_s`. If that is 0, for a unit that is not stated, they are seconds.
    """
    column, date = next(c for c in columns if c in table.headings), columns[-1]
    stamps, causes = {}, {}
    for place, row in table.rows.items():
        cell, day = row.get(column), row.get(date) if column != date else None
        heading = table.headings[column]
        if cell is None:
            if day is not None or columns == START:
                causes[place] = f"{heading} is blank"
            continue
        try:
            if column == date or not looks_like_a_number(cell):
                when: ClockTime | float = _read_clock_time(cell)
            else:
                when = round(numbers.read(cell) * (unit_s or 1), 6)
                if day and unit_s and 0 <= when <= DAY.total_seconds():
                    when = ClockTime(timedelta(seconds=when))  # the hour beside a date
                elif day or (not unit_s and may_be_a_date(when)):
                    raise ValueError(
                        f"{shown(cell)} may be a spreadsheet's number for a time; format it as a "
                        f"time, or call the column {columns[0]} if it is in seconds"
                    )
            if day and isinstance(when, ClockTime) and not when.days:
                heading = table.headings[date]
                if not (days := _read_clock_time(day).days):
                    raise ValueError(f"{shown(day)} is not a date")
                when = when._replace(days=days)
            stamps[place] = Timestamp(place, shown(f"{day} {cell}" if day else cell), when)
        except ValueError as error:
            causes[place] = f"{heading}: {error}"
    return stamps, causes


def _read_clock_time(cell: CellValue) -> ClockTime:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    if re.fullmatch(r"\d{5}([.,]\d+)?", str(cell).strip()):
        raise ValueError(
            f"{shown(cell)} may be a spreadsheet's number for a date; format it as one"
        )
    return read_time(cell)


def may_be_a_date(time: ClockTime | float) -> bool:
    return isinstance(time, float) and SERIAL_DAYS[0] < time < SERIAL_DAYS[1] and time % 1 != 0
