"""The rows of a CSV file or of a workbook's sheet, as people and spreadsheets save them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast
from unicodedata import normalize

from selfheal.errors import InputError
from selfheal.grid.readers import files

SEPARATORS = ",;\t|"
HEADER_WITHIN_ROWS = 100
XLSX_START = b"PK\x03\x04"  # that of any zip archive
_END = "\0"  # no text holds it, so it is a row of its own unless a quote is left open


@dataclass(frozen=True)
class Unreadable:
    """A workbook's cell that has no value to give. It matters only if its column is used."""

    cause: str

    def __str__(self) -> str:
        return self.cause


CellValue: TypeAlias = str | float | bool | date | time | timedelta | Unreadable | None
NumberedRow: TypeAlias = tuple[int, list[CellValue]]
Recogniser: TypeAlias = Callable[[str], object]  # the wanted column that a heading names, or None


class Sheet(NamedTuple):
    place: str
    rows: list[NumberedRow]  # those that are not empty, numbered from 1
    separator: str | None = None


class Workbook:
    """An xlsx file. Formulas give the values saved with them, and links are never followed."""

    def __init__(self, data: bytes, place: str) -> None:
        self.place = place
        self._data = data
        with self._explaining_damage():
            self._require_modest_size()
            self._book = self._open(values=False)
        self._values: Any = None
        self.names: list[str] = [sheet.title for sheet in self._book.worksheets]

    def find(self, name: str) -> str | None:
        """The title of the sheet so called, in any spelling."""
        titles = (t for t in self.names if label_key(t) in map(label_key, (name, f"{name}.csv")))
        return name if name in self.names else next(titles, None)

    def sheet(self, name: str) -> Sheet:
        place = f"{self.place}, sheet {name}"
        with self._explaining_damage():
            rows, formulas = _read_rows(self._book[name], place)
            if formulas:
                self._values = self._values or self._open(values=True)
                rows, _ = _read_rows(self._values[name], place, formulas)
        return Sheet(place, rows)

    def _open(self, values: bool) -> Any:
        from openpyxl import load_workbook

        stream = io.BytesIO(self._data)
        return load_workbook(stream, read_only=True, data_only=values, keep_links=False)

    def _require_modest_size(self) -> None:
        with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        by_ratio = max(files.MAX_PACKING_RATIO * len(self._data), 16 * files.MB)
        if unpacked > min(files.MAX_UNPACKED_BYTES, by_ratio):
            raise InputError(
                f"{self.place}: the workbook is too large: it unpacks to "
                f"{unpacked / files.MB:.0f} MB, and the limits are "
                f"{files.MAX_UNPACKED_BYTES // files.MB} MB and "
                f"{files.MAX_PACKING_RATIO} times the file's size"
            )

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles and other things unused
                yield
        except InputError:
            raise
        except Exception as error:  # openpyxl meets damage with whatever error comes first
            cause = f"{type(error).__name__}: {error}"
            raise InputError(
                f"{self.place}: this is not an xlsx workbook, or it is damaged ({cause[:200]})"
            ) from None


def _read_rows(
    worksheet: Any, place: str, formulas: frozenset[tuple[int, int]] = frozenset()
) -> tuple[list[NumberedRow], frozenset[tuple[int, int]]]:
    """The rows, and where they hold formulas. `formulas` is that answer from an earlier pass."""
    from openpyxl.cell.read_only import EMPTY_CELL

    worksheet.reset_dimensions()  # the stated ones may be wrong, or vast
    rows, found, count = [], set(), 0
    for number, row in enumerate(worksheet.iter_rows(), 1):
        count += len(row)
        files.require_table_size(place, number, count)
        cells: list[CellValue] = [None] * len(row)
        for column, cell in [(i, c) for i, c in enumerate(row) if c is not EMPTY_CELL]:
            if cell.data_type == "f":
                found.add((number, column))
            cells[column] = _value(cell, (number, column) in formulas)
        if any(cell is not None and not is_blank(cell) for cell in cells):
            rows.append((number, cells))
    return rows, frozenset(found)


def _value(cell: Any, is_formula: bool) -> CellValue:
    if cell.data_type == "e":
        return Unreadable(f"the cell shows the error {cell.value}")
    if is_formula and cell.value is None and cell.data_type == "n":
        return Unreadable("the formula has no saved value; open and save the file in a spreadsheet")
    return cast(CellValue, cell.value)


def read_sheet(source: Path | Workbook, sheet: str, recognise: Recogniser) -> Sheet:
    """The rows of a CSV file, or of a workbook's `sheet` (else of the one that fits best)."""
    if isinstance(source, Path):
        data, place = files.read_bytes(source), str(source)
        if not data.startswith(XLSX_START):
            return _split_csv(files.decode(data, place), place, recognise)
        source = Workbook(data, place)
    sheets = map(source.sheet, [title] if (title := source.find(sheet)) else source.names)
    empty = Sheet(source.place, [])
    return max(sheets, key=lambda each: best_header(each.rows, recognise)[0], default=empty)


def _split_csv(text: str, place: str, recognise: Recogniser) -> Sheet:
    """Splits at the separator that gives a header with the most known headings."""
    lines = max(text.count("\n"), text.count("\r"))
    files.require_table_size(place, lines, max(map(text.count, SEPARATORS)))

    def headings_found(separator: str) -> tuple[int, int]:
        try:
            return best_header(_split(text[:100_000], separator), recognise)[0]
        except csv.Error:
            return 0, 0

    separator = max(SEPARATORS, key=headings_found)
    rows: list[NumberedRow] = []
    try:
        rows.extend(_split(text, separator))
    except csv.Error:
        after = f", after row {rows[-1][0]}" if rows else ""
        raise InputError(f"{place}{after}: a cell is too long; is a quote left open?") from None
    number, last = rows.pop()
    if last != [_END]:
        raise InputError(f"{place}, row {number}: a quote is opened and never closed")
    return Sheet(place, rows, separator)


def _split(text: str, separator: str) -> Iterator[NumberedRow]:
    lines = chain(io.StringIO(text, newline=""), [_END])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for number, cells in enumerate(reader, 1):
        if "".join(cells).strip():
            yield number, list(cells)


def best_header(rows: Iterable[NumberedRow], recognise: Recogniser) -> tuple[tuple[int, int], int]:
    """The score of the early row that names the most columns, and the first row that does.

    If none names any, the header is taken to be the first of the widest, to show it to the user.
    """
    scores = []
    for _, cells in islice(rows, HEADER_WITHIN_ROWS):
        count = len({recognise(cell) for cell in cells if isinstance(cell, str)} - {None})
        width = sum(not is_blank(cell) for cell in cells)
        # A title such as "Outages" or "Date:" may be a known word, but it stands alone.
        scores.append((count, min(width, 2) if count else width))
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def is_blank(cell: CellValue) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def label_key(label: object) -> str:
    """What is left of a heading or a keyword without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", normalize("NFKC", str(label)).casefold())


def shown(cell: object) -> str:
    text = str(cell).strip()
    return f"'{text if len(text) <= 60 else text[:57] + '...'}'"
