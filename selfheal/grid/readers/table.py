"""Reads a table as people and spreadsheets save it.

`read_records` finds the header and gives the cells by column; `Records.validate` makes rows of
them. A caller with cells of its own kind, such as clock times, converts them in between.
"""

import logging
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median_low
from types import NoneType, UnionType
from typing import Annotated, Any, Generic, Literal, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from selfheal.grid.readers.cells import (
    Names,
    Numbers,
    means_no_value,
    read_choice,
    read_flag,
    shown,
)
from selfheal.grid.readers.headers import best_header, count_headings, read_header
from selfheal.grid.readers.limits import read_bytes
from selfheal.grid.readers.sheets import (
    Cell,
    Sheet,
    Unreadable,
    Workbook,
    is_blank,
    is_workbook,
    label_key,
    split_csv,
)
from selfheal.grid.readers.text import decode

logger = logging.getLogger(__name__)

RowT = TypeVar("RowT", bound=BaseModel)
KnownNames = Mapping[str, Collection[str]]


@dataclass(frozen=True)
class Table(Generic[RowT]):
    """The good rows, each with its place, and the problems of all the others."""

    rows: tuple[RowT, ...]
    places: tuple[str, ...]
    problems: tuple[str, ...]
    # Each other row's place and values, NaN where illegible, for checks that can still be made.
    rejected: tuple[tuple[str, dict[str, Any]], ...] = ()


@dataclass
class Records:
    place: str
    columns: tuple[str, ...]  # the wanted ones that the header has
    separator: str | None
    cells: list[dict[str, Any]] = field(default_factory=list)  # a row each, without blank cells
    places: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def numbers(self, columns: Collection[str]) -> Numbers:
        """The reader of numbers, given which columns hold them."""
        return Numbers.of((row.get(c) for row in self.cells for c in columns), self.separator)

    def names(self, column: str, known: Collection[str] | None = None) -> Names:
        return Names.of((row[column] for row in self.cells if column in row), known)

    def validate(self, model: type[RowT], known: KnownNames | None = None) -> Table[RowT]:
        """`known` gives, for a column that refers to things, the names that they have."""
        fields = fields_by_column(model)
        readers = self._readers(fields, known or {})
        rows, places, rejected, problems = [], [], [], list(self.problems)
        for cells, place in zip(self.cells, self.places, strict=True):
            values, causes = {}, {}
            for column in filter(readers.__contains__, cells):
                try:
                    value = readers[column](cells[column])
                except ValueError as error:
                    causes[column] = f"{column}: {error}"
                    continue
                if value is not None:
                    values[column] = value
            try:
                row = model.model_validate(values)
            except ValidationError as error:
                causes = explain(error) | causes
                for column in causes:
                    if values.get(column) == 0 and fields[column].default is None:
                        causes[column] += "; leave the cell blank if there is none"
            if causes:
                problems += [f"{place}: {cause}" for cause in causes.values()]
                rejected.append((place, dict.fromkeys(causes, math.nan) | values))
            else:
                rows.append(row)
                places.append(place)
        return Table(tuple(rows), tuple(places), tuple(problems), tuple(rejected))

    def _readers(
        self, fields: dict[str, FieldInfo], known: KnownNames
    ) -> dict[str, Callable[[Cell], object]]:
        kinds = {column: _bare_type(info.annotation) for column, info in fields.items()}
        numbers = self.numbers([c for c in self.columns if kinds.get(c) in (int, float)])
        readers: dict[str, Callable[[Cell], object]] = {}
        for column, kind in kinds.items():
            read: Callable[[Cell], object]
            words = known.get(column, ())
            if kind is str:
                read = self.names(column, known.get(column)).read
            elif get_origin(kind) is Literal:
                words = get_args(kind)
                read = partial(read_choice, choices=words)
            else:
                by_kind: dict[Any, Callable[[Cell], object]] = {
                    bool: read_flag,
                    int: numbers.read,
                    float: numbers.read,
                    tuple: numbers.read_list,
                }
                read = by_kind.get(get_origin(kind) or kind, lambda cell: cell)
            # "n/a" may stand for an absent value, but not for a load of zero.
            optional = not fields[column].is_required() and fields[column].default != 0
            readers[column] = partial(
                _read_cell, read, optional, {word.casefold() for word in words}
            )
        return readers


def _read_cell(
    read: Callable[[Cell], object], optional: bool, words: Collection[str], cell: Cell
) -> object:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    if optional and means_no_value(cell) and str(cell).strip().casefold() not in words:
        return None
    return read(cell)


def _bare_type(annotation: Any) -> Any:
    """The type without its bounds and without `| None`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _bare_type(arguments[0])
    if origin in (Union, UnionType):
        others = [argument for argument in arguments if argument is not NoneType]
        return _bare_type(others[0]) if len(others) == 1 else Any
    return annotation


def fields_by_column(model: type[BaseModel]) -> dict[str, FieldInfo]:
    return {info.alias or name: info for name, info in model.model_fields.items()}


def explain(error: ValidationError) -> dict[str, str]:
    """What is wrong with a row, by column."""
    causes = {}
    for item in error.errors(include_url=False):
        column = str(item["loc"][0]) if item["loc"] else ""
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "missing":
            causes[column] = f"{column} is blank"
        elif not column:
            causes[column] = message
        else:
            demand = "should be a whole number" if item["type"] == "int_from_float" else message
            value = item["input"]
            got = f"{value:.12g}" if isinstance(value, float) else shown(value)
            causes[column] = f"{column} {demand.removeprefix('Input ')}, not {got}"
    return causes


def read_records(
    source: Path | Workbook,
    columns: Collection[str],
    required: Collection[str] = (),
    *,
    sheet: str | None = None,
    aliases: Mapping[str, str] | None = None,
) -> Records:
    """The cells of a CSV file or of a workbook's `sheet` (else of the one that fits best).

    `aliases` gives other headings for columns. Raises InputError if there is no table to read.
    """
    headings = {label_key(k): v for k, v in (aliases or {}).items()}
    headings |= {label_key(column): column for column in columns}
    if isinstance(source, Path) and not is_workbook(data := read_bytes(source)):
        found = split_csv(decode(data, str(source)), str(source), partial(count_headings, headings))
    else:
        book = Workbook(data, str(source)) if isinstance(source, Path) else source
        title = book.find(sheet) if sheet else None
        sheets = map(book.sheet, [title] if title else book.names)
        found = max(
            sheets, key=lambda s: best_header(s, headings)[0], default=Sheet(book.place, [])
        )
    start, positions = read_header(found, headings, required)
    return _collect(found, start, positions)


def _collect(sheet: Sheet, start: int, positions: dict[str, int]) -> Records:
    records = Records(sheet.place, tuple(positions), sheet.separator)
    header = sheet.rows[start][1]
    usual_width = median_low(len(cells) for _, cells in sheet.rows[start:])
    for number, cells in sheet.rows[start + 1 :]:
        place = f"{sheet.place}, row {number}"
        if cells == header or _is_comment(cells):
            continue
        if sheet.separator and len(cells) > len(header):
            doubt = (
                f"{place}: there are {len(cells)} cells under {len(header)} headings; "
                f"is there a '{sheet.separator}' in a number or a name without quotes around it?"
            )
            if not all(map(is_blank, cells[len(header) :])):
                records.problems.append(doubt)
            elif sheet.separator == "," and len(cells) > usual_width:
                logger.warning("%s", doubt)
        row = {
            c: cells[i] for c, i in positions.items() if i < len(cells) and not is_blank(cells[i])
        }
        if row:
            records.cells.append(row)
            records.places.append(place)
    return records


def _is_comment(cells: list[Cell]) -> bool:
    return str(cells[0]).startswith("#") and all(map(is_blank, cells[1:]))
