"""Finds a table among the rows of a sheet, and gives its cells by column. cells.py types them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median_low
from typing import Any

from selfheal.caveats import warn
from selfheal.errors import InputError, some
from selfheal.grid.readers.headings import likely_columns
from selfheal.grid.readers.sheets import (
    CellValue,
    Recogniser,
    Workbook,
    best_header,
    is_blank,
    label_key,
    read_sheet,
    shown,
)

MOST_HEADINGS_SHOWN = 200


@dataclass
class RawTable:
    """The wanted columns of a table, by our names for them."""

    place: str
    headings: dict[str, str]  # by column: what the table itself calls it
    separator: str | None
    rows: dict[str, dict[str, Any]] = field(default_factory=dict)  # by place, without blank cells
    problems: list[str] = field(default_factory=list)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.headings)


@dataclass
class TypedTable:
    """A table as its author typed it, from its header down."""

    place: str
    header_place: str
    header: list[str]
    separator: str | None
    rows: dict[str, list[CellValue]] = field(default_factory=dict)  # by place
    problems: dict[str, str] = field(default_factory=dict)  # by the place of a row

    def select(self, positions: Mapping[str, int]) -> RawTable:
        """The columns at `positions`, in the rows that have something in them."""
        headings = {column: self.header[i] for column, i in positions.items()}
        table = RawTable(self.place, headings, self.separator)
        table.problems = [f"{place}: {cause}" for place, cause in self.problems.items()]
        for place, cells in self.rows.items():
            present = ((column, cells[i]) for column, i in positions.items() if i < len(cells))
            if row := {column: cell for column, cell in present if not is_blank(cell)}:
                table.rows[place] = row
        return table

    def locate(self, names: Mapping[str, str], problems: list[str]) -> dict[str, int]:
        """The position of each column. `names` gives the columns, by a heading's `label_key`."""
        positions: dict[str, int] = {}
        for position, heading in enumerate(self.header):
            column = names.get(label_key(heading))
            if column and positions.setdefault(column, position) != position:
                both = f"{shown(self.header[positions[column]])} and {shown(heading)}"
                problems.append(f"{self.header_place}: there are two columns {column}: {both}")
        return positions

    def unused(self, used: Collection[int]) -> list[str]:
        """The other headings. A column with none counts if it holds anything."""
        return [
            heading or f"column {i + 1}"
            for i, heading in enumerate(self.header)
            if i not in used
            and (heading or any(i < len(r) and not is_blank(r[i]) for r in self.rows.values()))
        ]

    def warn_of_unused(
        self, used: Collection[int], absent: Collection[str], hint: str = ""
    ) -> None:
        """Names every other column on one line, first those that may be one of the `absent`."""
        unused = self.unused(used)
        likely = likely_columns(unused[:MOST_HEADINGS_SHOWN], absent)
        parts = [f"{shown(h)} is ignored (did you mean '{c}'?)" for h, c in likely.items()]
        if rest := [heading for heading in unused if heading not in likely]:
            parts.append(f"{_listed(rest)} {'is' if len(rest) == 1 else 'are'} ignored")
        if parts:
            start = "the column" if len(unused) == 1 else f"{len(unused)} unused columns:"
            warn("%s: %s %s%s", self.place, start, "; ".join(parts), hint, minor=not likely)

    def found(self) -> str:
        """The header, for a message that says what it lacks."""
        return f"the headings found are {_listed([h for h in self.header if h])}"


def read_table(
    source: Path | Workbook,
    sheet: str,
    columns: Collection[str],
    required: Collection[str] = (),
    usual: Mapping[str, str] | None = None,
    alternatives: Mapping[str, Collection[str]] | None = None,
) -> RawTable:
    """The `columns` of a CSV file, or of a workbook's `sheet`. Warns of all others.

    `usual` gives the field's other headings for columns. One is read only if it is the sole
    claimant. Raises InputError if there is no table to read, or if it lacks a `required` column
    and also all the columns that `alternatives` gives for it.
    """
    own = {label_key(column): column for column in columns}
    others = {label_key(heading): column for heading, column in (usual or {}).items()}
    names = others | own
    table = find_table(source, sheet, lambda h: names.get(label_key(h)), required or columns)
    problems: list[str] = []
    positions = table.locate(own, problems)
    for column in dict.fromkeys(others.values()):
        claims = [
            i
            for i, heading in enumerate(table.header)
            # R (%) and R' are in other units than R.
            if others.get(label_key(heading)) == column and not re.search("[%'\u2032]", heading)
        ]
        if len(claims) == 1:
            positions.setdefault(column, claims[0])
    instead = alternatives or {}
    required = [c for c in required if positions.keys().isdisjoint(instead.get(c, ()))]
    absent = [column for column in columns if column not in positions]
    wanted = ", ".join(required or columns)
    likely = likely_columns(
        table.unused(positions.values())[:MOST_HEADINGS_SHOWN], set(required) - set(positions)
    )
    if not positions and not likely:
        problems.append(f"{table.place}: no row names the columns {wanted}; {table.found()}")
    elif missing := [column for column in required if column in absent]:
        for column in missing:
            like = " or ".join(shown(heading) for heading in likely if likely[heading] == column)
            hint = f" (is it {like}?)" if like else ""
            problems.append(f"{table.header_place}: the column {column} is missing{hint}")
        problems[-1] += f"; {table.found()}; the table needs {wanted}"
    if problems:
        raise InputError(*problems)
    table.warn_of_unused(positions.values(), absent)
    return table.select(positions)


def find_table(
    source: Path | Workbook, sheet: str, recognise: Recogniser, wanted: Collection[str]
) -> TypedTable:
    """The table under the row with the most known headings. `wanted` is for a file with none."""
    found = read_sheet(source, sheet, recognise)
    if not found.rows:
        raise InputError(f"{found.place}: it is empty, and needs the columns {', '.join(wanted)}")
    start = best_header(found.rows, recognise)[1]
    (number, header), *body = found.rows[start:]
    headings = ["" if is_blank(cell) else str(cell).strip() for cell in header]
    table = TypedTable(found.place, f"{found.place}, row {number}", headings, found.separator)
    usual_width = median_low(len(cells) for _, cells in found.rows[start:])
    for number, cells in body:
        place = f"{found.place}, row {number}"
        if cells == header or (
            str(cells[0]).startswith(("#", "```")) and all(map(is_blank, cells[1:]))
        ):
            continue  # a repeated header, a comment, or the fence round a pasted table
        if not found.separator:
            headings += [""] * (len(cells) - len(headings))  # a workbook's rows end where they like
        elif len(cells) > len(header):
            doubt = (
                f"there are {len(cells)} cells under {len(header)} headings; "
                f"is there a '{found.separator}' in a number or a name without quotes around it?"
            )
            if not all(map(is_blank, cells[len(header) :])):
                table.problems[place] = doubt
            elif found.separator == "," and len(cells) > usual_width:
                warn("%s: %s", place, doubt)
        table.rows[place] = cells
    return table


def _listed(headings: list[str]) -> str:
    return some(map(shown, headings), MOST_HEADINGS_SHOWN)
