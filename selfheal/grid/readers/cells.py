"""Reads a table's cells as numbers, flags and names, and its rows as pydantic models.

A bad cell is a ValueError, which `parse_rows` reports with the row's place.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from datetime import date, time, timedelta
from functools import cached_property, partial
from types import NoneType, UnionType
from typing import Annotated, Any, Generic, Literal, TypeVar, Union, get_args, get_origin
from unicodedata import normalize

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from selfheal.errors import did_you_mean
from selfheal.grid.readers.sheets import CellValue, Unreadable, label_key, shown
from selfheal.grid.readers.tables import RawTable

TableRowT = TypeVar("TableRowT", bound=BaseModel)
KnownNames = Mapping[str, Collection[str]]  # by column that refers to things: the names they have

_PLAIN = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1.234: a fraction, or thousands
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[.,'\u2019\s])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))[.,][0-9]*)?"
)
_MONTHS = (
    "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec|Mrz|Mär|Mai|Okt|Dez|"
    "janv|févr|mars|avr|mai|juin|juil|août|sept|oct|nov|déc|ene|jan|feb|mar|abr|apr|may|jun|jul|"
    "ago|aug|sep|dic|dec|mrt|mei|okt"
)
_DATE = re.compile(
    rf"\d\d?[-./ ] ?({_MONTHS})\.?([-./ ]\d{{2,4}})?|({_MONTHS})\.?[- ]\d\d?"
    r"|(\d\d?[-./]\d\d?[-./](19|20)\d\d|(19|20)\d\d[-/]\d\d?[-/]\d\d?)([ T][\d:]+)?"
)
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}
_WHOLE_FLOAT = re.compile(r"(\d+)[.,]0+")
_YES = {"true", "yes", "y", "t", "on", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero"}
_NO = {"false", "no", "n", "f", "off", "nein", "falsch", "non", "faux", "falso"}
_SHARES = ("soc", "efficiency")  # of 1, which people also write as percentages
_NO_VALUE = {"na", "n/a", "nan", "null", "none", "-", "\u2013", "\u2014"}


def parse_rows(
    table: RawTable, model: type[TableRowT], known: KnownNames, problems: list[str]
) -> tuple[dict[str, TableRowT], dict[str, dict[str, Any]]]:
    """The valid rows and the values of the rejected ones, both by place. Adds to `problems`.

    A rejected row's illegible values are NaN. Its others serve the checks that can still be made.
    """
    parser = RowParser(table, model, known)
    valid, rejected = {}, {}
    problems += table.problems
    for place, cells in table.rows.items():
        row, values, causes = parser.parse(cells)
        if row is None:
            problems += [f"{place}: {cause}" for cause in causes.values()]
            rejected[place] = dict.fromkeys(causes, math.nan) | values
        else:
            valid[place] = row
    return valid, rejected


class RowParser(Generic[TableRowT]):
    """Reads the rows of one table. What it says of a cell is in that table's own headings."""

    def __init__(self, table: RawTable, model: type[TableRowT], known: KnownNames) -> None:
        self._model, self._headings = model, table.headings
        self._fields = fields_by_column(model)
        self._readers = _cell_readers(table, self._fields, known)

    def parse(
        self, cells: Mapping[str, Any]
    ) -> tuple[TableRowT | None, dict[str, Any], dict[str, str]]:
        """The row if it is valid, its legible values, and what is wrong with it by column."""
        values: dict[str, Any] = {}
        causes = {}
        for column in filter(self._readers.__contains__, cells):
            try:
                if (value := self._readers[column](cells[column])) is not None:
                    values[column] = value
            except ValueError as error:
                causes[column] = f"{self._headings.get(column, column)}: {error}"
        try:
            row = self._model.model_validate(values)
        except ValidationError as error:
            causes = explain(error, self._headings) | causes
            for column in causes:
                if values.get(column) == 0 and self._fields[column].default is None:
                    causes[column] += "; leave the cell blank if there is none"
                elif column in _SHARES and 2 <= (percent := values.get(column, 0)) <= 100:
                    causes[column] += f"; for {percent:g} %, write {percent / 100:g}"
        return None if causes else row, values, causes


def _cell_readers(
    table: RawTable, fields: dict[str, FieldInfo], known: KnownNames
) -> dict[str, Callable[[CellValue], object]]:
    kinds = {column: _bare_type(info.annotation) for column, info in fields.items()}
    numbers = NumberReader(table, [c for c in table.columns if kinds.get(c) in (int, float)])
    by_kind = {bool: _read_flag, int: numbers.read, float: numbers.read, tuple: numbers.read_list}
    readers: dict[str, Callable[[CellValue], object]] = {}
    for column, kind in kinds.items():
        read = by_kind.get(get_origin(kind) or kind, lambda cell: cell)
        words = known.get(column, ())
        if column in _SHARES:
            read = numbers.read_share
        elif kind is str:
            read = NameReader(table, column, known.get(column)).read
        elif get_origin(kind) is Literal:
            words = get_args(kind)
            read = partial(_read_choice, choices=words)
        # "n/a" may stand for an absent value, but not for a load of zero, nor if it is a name.
        optional = not fields[column].is_required() and fields[column].default != 0
        blanks = _NO_VALUE.difference(map(str.casefold, words)) if optional else set()
        readers[column] = partial(_read_cell, read, blanks)
    return readers


def _read_cell(read: Callable[[CellValue], object], blanks: set[str], cell: CellValue) -> object:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    blank = blanks and isinstance(cell, str) and cell.strip().casefold() in blanks
    return None if blank else read(cell)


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


def explain(error: ValidationError, headings: Mapping[str, str] | None = None) -> dict[str, str]:
    """What is wrong with a row, by column. `headings` are the user's own names for the columns."""
    causes = {}
    for item in error.errors(include_url=False):
        column = str(item["loc"][0]) if item["loc"] else ""
        heading = (headings or {}).get(column, column)
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] == "missing":
            causes[column] = f"{heading} is blank"
        elif not column:
            causes[column] = message
        else:
            demand = "should be a whole number" if item["type"] == "int_from_float" else message
            value = item["input"]
            got = f"{value:.12g}" if isinstance(value, float) else shown(value)
            causes[column] = f"{heading} {demand.removeprefix('Input ')}, not {got}"
    return causes


def means_no_value(cell: CellValue) -> bool:
    return isinstance(cell, str) and cell.strip().casefold() in _NO_VALUE


class NumberReader:
    """Reads a table's numbers by the marks that its unambiguous cells use.

    Beside 0,5 the cell 1,234 is a fraction; beside 1,234,567 it is the whole number 1234.
    """

    def __init__(self, table: RawTable, columns: Collection[str]) -> None:
        cells = (row.get(column) for row in table.rows.values() for column in columns)
        decimal, grouping = set(), set()
        for text in {cell.strip().translate(_TO_ASCII) for cell in cells if isinstance(cell, str)}:
            if _EITHER_WAY.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                grouping.add(grouped["group"])
                decimal.update(set(".,").intersection(text) - {grouped["group"]})
            elif _PLAIN.fullmatch(text):
                decimal.update(set(".,").intersection(text))
        if table.separator == "," and decimal == {"."}:
            grouping.add(",")
        if not decimal:
            decimal = {"," if table.separator == ";" else "."} - grouping
        self.decimal = decimal.pop() if len(decimal) == 1 else ""  # empty: the table does not tell
        self.grouping = grouping  # the marks seen between thousands

    def read(self, cell: CellValue) -> float:
        if isinstance(cell, date | time | timedelta):
            raise ValueError(f"a spreadsheet has turned this number into the date {shown(cell)}")
        text = str(cell).strip().translate(_TO_ASCII)
        if isinstance(cell, str):
            text = self._with_point(text)
        if not _PLAIN.fullmatch(text):
            hint = "; has a spreadsheet turned it into a date?" if _DATE.fullmatch(text) else ""
            raise ValueError(f"{shown(cell)} is not a number{hint}")
        if not math.isfinite(number := float(text)):
            raise ValueError(f"{shown(cell)} is too large")
        return number

    def read_share(self, cell: CellValue) -> float:
        """A spreadsheet saves a cell that it shows as 90% with that sign."""
        if isinstance(cell, str) and (text := cell.strip()).endswith("%") and text != "%":
            return round(self.read(text[:-1]) / 100, 12)
        return self.read(cell)

    def read_list(self, cell: CellValue) -> tuple[float, ...]:
        """Numbers with spaces, semicolons or slashes between them."""
        if not isinstance(cell, str):
            return (self.read(cell),)
        parts = re.split(r",\s+|[\s;/|]+", cell.strip())
        if self.decimal != "," and any("," in part for part in parts):
            raise ValueError(f"{shown(cell)} is ambiguous: put spaces between the numbers")
        return tuple(map(self.read, parts))

    def _with_point(self, text: str) -> str:
        if doubtful := _EITHER_WAY.fullmatch(text):
            mark = doubtful[1]
            if mark == self.decimal:
                return text.replace(",", ".")
            if mark not in self.grouping:
                raise ValueError(
                    f"'{text}' is ambiguous, as '{mark}' may mark decimals or thousands here: "
                    f"write {text}0 or {text.replace(mark, '')}"
                )
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["group"], "")
        return text.replace(",", ".")


def means_no(cell: CellValue) -> bool:
    return _flag_word(cell) in (*_NO, "0")


def _flag_word(cell: CellValue) -> str:
    return _without_zero_fraction(str(cell).strip().casefold())


def _read_flag(cell: CellValue) -> bool:
    word = _flag_word(cell)
    if word in _YES or word == "1":
        return True
    if word in _NO or word == "0":
        return False
    raise ValueError(f"{shown(cell)} is neither yes nor no")


def _read_choice(cell: CellValue, choices: Collection[str]) -> str:
    for choice in choices:
        if label_key(choice) == label_key(cell):
            return choice
    hint = did_you_mean(str(cell).strip().casefold()[:60], choices)
    raise ValueError(f"{shown(cell)} is not one of {', '.join(choices)}{hint}")


def _without_zero_fraction(text: str) -> str:
    whole = _WHOLE_FLOAT.fullmatch(text)
    return whole[1] if whole else text


def needs_guard(text: str) -> bool:
    """Whether text must be written after an apostrophe to stay what it is.

    It must if a spreadsheet would run it as a formula, or if we would tidy or refuse it.
    """
    text = text.lstrip("'")
    return bool(
        text != text.strip()
        or text.startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20"))
        or _WHOLE_FLOAT.fullmatch(text)
        or _DATE.fullmatch(text)
    )


class NameReader:
    """Reads a column of names. `known` ones are recognised in any spelling that leaves no doubt."""

    def __init__(self, table: RawTable, column: str, known: Collection[str] | None) -> None:
        self.known = frozenset(known or ())
        texts = (str(row[column]).strip() for row in table.rows.values() if column in row)
        self.were_floats = known is None and all(map(_WHOLE_FLOAT.fullmatch, texts))  # 1.0, 2.0...

    def read(self, cell: CellValue) -> str:
        if isinstance(cell, str) and cell.startswith("'") and needs_guard(cell):
            return cell[1:]
        text = str(cell).strip()
        if self.were_floats or isinstance(cell, float):
            text = _without_zero_fraction(text)
        if text in self.known:
            return text
        if self.known and (name := self._spellings.get(name_key(text))):
            return name
        if isinstance(cell, date | time | timedelta) or _DATE.fullmatch(text):
            raise ValueError(
                f"{shown(cell)} is a date: a spreadsheet does that to a name such as 2-3. Format "
                "the column as text and type the name again (if this is the name, put ' before it)"
            )
        return text

    @cached_property
    def _spellings(self) -> dict[str, str | None]:
        spellings: dict[str, str | None] = {}
        for name in self.known:
            key = name_key(name)
            spellings[key] = None if key in spellings else name
        return spellings


def name_key(name: str) -> str:
    """What is left of a name without letter case and stray spaces, and with 1 for 1.0."""
    words = normalize("NFKC", name).removeprefix("'").casefold().split()
    return _without_zero_fraction(" ".join(words))
