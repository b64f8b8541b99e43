"""Writes CSV files that are safe in a spreadsheet and read back exactly."""

import csv
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from selfheal.caveats import gathered
from selfheal.errors import InputError
from selfheal.folders import PRIVATE, locked, require_empty, swap
from selfheal.grid.case import LATER_TABLES, ONE_SWITCH, TABLES, Case, CaseInfo
from selfheal.grid.components import Row
from selfheal.grid.readers import CaseSource, load_case
from selfheal.grid.readers.case_tables import table_files
from selfheal.grid.readers.cells import fields_by_column, needs_guard
from selfheal.grid.readers.sheets import label_key, read_sheet

_ASIDE = f"{PRIVATE}-new"
_WARNINGS_HEADING = "Warnings from `selfheal convert`:"


def csv_cell(value: object) -> str:
    """A value as the text of a cell.

    Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading
    apostrophe, which our reader takes off again.
    """
    match value:
        case None:
            return ""
        case bool():
            return "true" if value else "false"
        case int():
            return str(value)
        case float():
            return repr(float(value)).removesuffix(".0")
        case tuple():
            return " ".join(map(csv_cell, value))
    text = str(value)
    return f"'{text}" if needs_guard(text) else text


def write_csv(
    path: Path,
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    text_of: Callable[[object], str] = csv_cell,
    separator: str = ",",
) -> None:
    lines = [list(header), *([text_of(value) for value in row] for row in rows)]
    text = "".join(cell for line in lines for cell in line)
    # Excel takes a file for UTF-8 only if it is marked so. csv quotes only the breaks that it uses.
    with path.open("w", encoding="utf-8" if text.isascii() else "utf-8-sig", newline="") as file:
        line_end = "\r\n" if "\r" in text else "\n"
        csv.writer(file, delimiter=separator, lineterminator=line_end).writerows(lines)


def write_case(case: Case, folder: Path) -> None:
    """Saves a case so that `load_case(folder) == case`, in place of any that is there."""
    with _replacing_tables(folder) as aside:
        for table, cells in _cells_by_table(case).items():
            columns = _columns(table, cells)
            write_csv(aside / f"{table}.csv", columns, ([r[c] for c in columns] for r in cells))


def is_plain_table(path: Path) -> bool:
    """Whether a file is a table as we write one, with no column or comment of the user's."""
    if path.suffix != ".csv" or path.stem not in TABLES:
        return False
    with suppress(csv.Error, ValueError), path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = filter(None, csv.reader(file))
        has_comment = any(row[0].startswith("#") and not any(row[1:]) for row in rows)
        return set(header) <= set(fields_by_column(TABLES[path.stem].row)) and not has_comment
    return False


@contextmanager
def _replacing_tables(folder: Path) -> Iterator[Path]:
    """Gives a folder for the new tables. They take the place of the old when all are written."""
    folder.mkdir(parents=True, exist_ok=True)
    aside = folder / _ASIDE
    with locked(folder):
        old = _table_names(folder)
        if odd := [p for name in old if (p := folder / name).is_symlink() or not p.is_file()]:
            cause = "it is a link or a folder, so it is not replaced; move it"
            raise InputError(*(f"{path}: {cause}" for path in odd))
        shutil.rmtree(aside, ignore_errors=True)  # left by a kill
        aside.mkdir()
        try:
            yield aside
            swap(folder, old, _ASIDE, _table_names(aside)[::-1])
        finally:
            shutil.rmtree(aside, ignore_errors=True)


def _table_names(folder: Path) -> list[str]:
    """The buses first: with them out first and in last, half a case never passes for a whole."""
    files = table_files(folder)
    return [path.name for table in sorted(files, key="buses".__ne__) for path in files[table]]


def _cells_by_table(case: Case) -> dict[str, list[dict[str, Any]]]:
    tables: dict[str, Sequence[Row] | None] = {
        "case_info": [CaseInfo(name=case.name or "case")],
        "buses": case.buses,
        "branches": case.branches,
        "generators": case.generators or None,
        "load_classes": case.load_classes or None,
        "protection": case.protection,  # an empty table means no devices, none the default ones
        **{table: getattr(case, table) or None for table in LATER_TABLES},
    }
    cells = {
        k: [row.model_dump() for row in rows] for k, rows in tables.items() if rows is not None
    }
    _spell_branches(cells["branches"])
    return cells


def _spell_branches(rows: list[dict[str, Any]]) -> None:
    has_switch_columns = any(row["switch"] for row in rows)
    for row in rows:
        if row["name"] == f"{row['from_bus']}-{row['to_bus']}":
            row["name"] = None  # a spreadsheet would turn 2-3 into a date
        if has_switch_columns:
            row["switch"] = row["switch"] or ONE_SWITCH


def _columns(table: str, rows: list[dict[str, Any]]) -> list[str]:
    """The usual columns, and the others that say something."""
    layout = TABLES[table]
    columns = [*layout.required, *layout.usual]
    for column, info in fields_by_column(layout.row).items():
        if column not in columns and any(row[column] not in (None, info.default) for row in rows):
            columns.append(column)
    return columns


def convert(
    network: CaseSource,
    folder: str | Path,
    *,
    force: bool = False,
    remote: Iterable[str] | None = None,
    open: Iterable[str] = (),
    q_limits: bool = False,
    grid_forming: Iterable[str] = (),
) -> Case:
    """Writes a network as a folder of CSV files that give the same results, and returns it.

    `remote`, `open`, `q_limits` and `grid_forming` are those of `load_case`. `force` replaces the
    tables in the folder. If they are the network itself, only the cells that change are rewritten.
    """
    require_empty(folder := Path(folder), force)
    case = load_case(
        network, remote=remote, open=open, q_limits=q_limits, grid_forming=grid_forming
    )
    if _was_read_from(case, folder):
        with gathered() as caveats:
            try:
                _update_tables(case, folder)
            finally:
                caveats.logged.update(caveats.texts)  # they came with the first reading
    else:
        write_case(case, folder)
        _keep_warnings(case.warnings, folder / "warnings.txt")
    return case


def _keep_warnings(warnings: Sequence[str], path: Path) -> None:
    """The tables no longer show what was left out. A user's own file of that name stays."""
    if path.is_symlink() or path.is_dir():
        return
    if path.exists() and not path.read_bytes().startswith(_WARNINGS_HEADING.encode()):
        return
    path.unlink(missing_ok=True)
    if warnings:
        text = "".join(f"{line}\n" for line in (_WARNINGS_HEADING, *warnings))
        path.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def _was_read_from(case: Case, folder: Path) -> bool:
    source = Path(case.branch_places[0].rpartition(", row ")[0] if case.branch_places else "")
    own = table_files(folder).get("branches", ()) if folder.is_dir() else ()
    return any(source.is_file() and path.is_file() and source.samefile(path) for path in own)


def _update_tables(case: Case, folder: Path) -> None:
    """Makes a folder's own tables give `case`, and keeps their names, columns and comments."""
    before, files = load_case(folder), table_files(folder)
    if before == case:
        return
    if replace(before, branches=case.branches, generators=case.generators) == case:
        places = {
            "branches": before.branch_places,
            "generators": tuple(origin.place for origin in before.origins),
        }
        with suppress(_CannotPatch), _replacing_tables(folder) as aside:
            for name in _table_names(folder):
                shutil.copy2(folder / name, aside / name)
            for table, rows in places.items():
                if getattr(before, table) != getattr(case, table):
                    _patch(table, before, rows, case, aside / files[table][0].name)
            return
    if own := [path for [path] in files.values() if not is_plain_table(path)]:
        cause = "rewriting it would lose its own columns, comments or layout"
        raise InputError(*(f"{path}: {cause}; convert into another folder" for path in own))
    write_case(case, folder)


class _CannotPatch(Exception):
    """The change is more than one of cells."""


def _patch(table: str, before: Case, places: Sequence[str], case: Case, path: Path) -> None:
    """Rewrites the columns that differ. The result is read back, so a slip cannot pass."""
    known = {label_key(column): column for column in fields_by_column(TABLES[table].row)}
    old, new = (_cells_by_table(each)[table] for each in (before, case))
    sheet = read_sheet(path, table, lambda heading: known.get(label_key(heading)))
    if sheet.separator is None or len(old) != len(new):
        raise _CannotPatch
    lines = {number: [str(cell) for cell in cells] for number, cells in sheet.rows}
    numbers = [int(place.rpartition(" ")[2]) for place in places]
    above = [cells for number, cells in lines.items() if number < numbers[0]]
    header = next(cells for cells in reversed(above) if any(cells[1:]))
    headers = [cells for cells in lines.values() if cells == header]  # it may be repeated
    for column in known.values():
        if any(then[column] != now[column] for then, now in zip(old, new, strict=True)):
            if label_key(column) not in map(label_key, header):
                for cells in headers:
                    cells.append(column)
            position = list(map(label_key, header)).index(label_key(column))
            for number, row in zip(numbers, new, strict=True):
                lines[number] += [""] * (len(header) - len(lines[number]))
                lines[number][position] = csv_cell(row[column])
    first, *others = lines.values()
    path.unlink()  # the copy of a read-only file is read-only
    write_csv(path, first, others, str, sheet.separator)
    with suppress(InputError):
        if getattr(load_case(path.parent), table) == getattr(case, table):
            return
    raise _CannotPatch
