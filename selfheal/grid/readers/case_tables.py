"""A case from selfheal's own tables: a folder of CSV files, or the sheets of a workbook.

The columns are those of docs/cases.md, already in a case's units (kV, kW, kvar, ohm, µS, A).
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from selfheal.caveats import warn
from selfheal.errors import InputError, some
from selfheal.folders import recover
from selfheal.formats import require_known
from selfheal.grid.case import LATER_TABLES, ONE_SWITCH, SUFFIXES, TABLES, Case, Origin
from selfheal.grid.readers.cells import (
    KnownNames,
    fields_by_column,
    means_no,
    means_no_value,
    parse_rows,
)
from selfheal.grid.readers.sheets import Workbook, label_key, shown
from selfheal.grid.readers.tables import RawTable, read_table
from selfheal.grid.validation import Places, require_valid

_NAME_COLUMNS = ("bus", "from_bus", "to_bus", "load_class", "name", "branch")
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale")
# The field's other headings that leave no doubt, but for bare R and X, which get a warning.
_USUAL = {
    "bus": "node bus_name bus_id",
    "kv": "vn_kv base_kv un_kv nominal_kv voltage_kv",
    "p_kw": "kw load_kw",
    "q_kvar": "kvar load_kvar",
    "from_bus": "from from_node bus_from sending_bus",
    "to_bus": "to to_node bus_to receiving_bus",
    "r_ohm": "r r_ohms r_Ω resistance_ohm resistance_ohms resistance_Ω",
    "x_ohm": "x x_ohms x_Ω reactance_ohm reactance_ohms reactance_Ω",
}
# A table with one of these may do without the column, as a battery needs no output of its own.
_ALTERNATIVES = {"generators": {"p_kw": ("grid_forming", "energy_kwh")}}
_TABLE_BY_KEY = {label_key(table): table for table in TABLES}


def table_files(folder: Path) -> dict[str, list[Path]]:
    """The files of each table, in any letter case."""
    found = defaultdict(list)
    for path in sorted(folder.iterdir()):
        table = _TABLE_BY_KEY.get(label_key(path.stem))
        if table and path.suffix.lower() in SUFFIXES and path.name[0].isalpha():
            found[table].append(path)
    return dict(found)


def read_folder(folder: Path) -> Case:
    """Reads buses.csv, branches.csv and any other of TABLES, and lists all their problems."""
    recover(folder)
    files = table_files(folder)
    used = [path for paths in files.values() for path in paths]
    _warn_of_lookalikes(folder, (p.name for p in folder.iterdir() if p not in used), files)
    problems = [
        f"{folder}: {table}.csv is missing" for table in ("buses", "branches") if table not in files
    ] + [
        f"{folder}: {' and '.join(path.name for path in paths)} are the same table; keep one"
        for paths in files.values()
        if len(paths) > 1
    ]
    if problems:
        raise InputError(*problems)
    return _read({table: paths[0] for table, paths in files.items()}, folder.resolve().name)


def read_workbook(book: Workbook, name: str) -> Case:
    """As `read_folder`, with a sheet for each table."""
    titles = {table: title for table in TABLES if (title := book.find(table))}
    _warn_of_lookalikes(book.place, (t for t in book.names if t not in titles.values()), titles)
    if missing := [table for table in ("buses", "branches") if table not in titles]:
        among = f"among {some(book.names)}"
        raise InputError(*(f"{book.place}: there is no sheet {table} {among}" for table in missing))
    return _read(dict.fromkeys(titles, book), name)


def _warn_of_lookalikes(place: object, unused: Iterable[str], found: Iterable[str]) -> None:
    absent = set(TABLES).difference(found, ["case_info"], LATER_TABLES)
    for name in unused:
        for table in get_close_matches(name.casefold().split(".")[0], absent, n=1, cutoff=0.75):
            warn("%s: %s is ignored (is it meant as the table %s?)", place, name, table)


def _read(sources: Mapping[str, Path | Workbook], name: str) -> Case:
    problems: list[str] = []
    raw: dict[str, RawTable] = {}
    for table, source in sources.items():
        with InputError.collected(problems):
            columns, required = fields_by_column(TABLES[table].row), TABLES[table].required
            usual = {h: c for c, words in _USUAL.items() if c in required for h in words.split()}
            raw[table] = read_table(
                source, table, columns, required, usual, _ALTERNATIVES.get(table)
            )
    rows: dict[str, Any] = {}
    places: dict[str, tuple[str, ...]] = {}
    for table in filter(raw.__contains__, TABLES):
        parsed = _parse(table, raw[table], _known_names(table, rows), problems)
        rows[table], places[table] = tuple(parsed.values()), tuple(parsed)
    for info in rows.pop("case_info", ())[:1]:
        name = info.name
        require_known(info.format, raw["case_info"].place)
    if (sources.keys() - raw) & {"buses", "branches", "load_classes"}:
        raise InputError(*problems)  # every reference to them would be reported too
    origins = tuple(map(Origin, places.get("generators", ())))
    case = Case(name, **rows, branch_places=places["branches"], origins=origins)
    # A line of sums under the buses can pass for a bus, and would double the load.
    ends = {end for branch in case.branches for end in (branch.from_bus, branch.to_bus)}
    problems += [
        f"{place}: '{bus.name}' is on no branch, and looks like a row of totals; delete the row"
        for bus, place in zip(case.buses, places["buses"], strict=True)
        if bus.name not in ends and label_key(bus.name) in _TOTALS
    ]
    require_valid(case, Places(raw["buses"].place, places), problems)
    _warn_of_likely_mistakes(case)
    _warn_of_assumed_ohms(raw["branches"])
    return case


def _known_names(table: str, earlier: Mapping[str, Any]) -> KnownNames:
    def names(of: str) -> set[str]:
        return {row.name for row in earlier.get(of, ())}

    if table == "buses":
        return {"load_class": names("load_classes")}
    buses = dict.fromkeys(("bus", "from_bus", "to_bus"), names("buses"))
    return buses | {"branch": names("branches")} if "buses" in earlier else {}


def _parse(table: str, raw: RawTable, known: KnownNames, problems: list[str]) -> dict[str, Any]:
    """The rows by place. A rejected row is kept unchecked, so that its names still count."""
    if table == "branches" and {"switch", "switch_to"}.intersection(raw.columns):
        for cells in raw.rows.values():
            stated = label_key(cells.get("switch", ""))
            if stated == ONE_SWITCH and "switch_to" not in cells:
                del cells["switch"]
            elif stated in ("", "na", "nan", "null"):
                cells["switch"] = "none"
    if table == "generators":
        for cells in raw.rows.values():
            has_store = not means_no_value(cells.get("energy_kwh", "-"))
            if has_store or not means_no(cells.get("grid_forming", "no")):
                cells.setdefault("p_kw", 0.0)
    rows, rejected = parse_rows(raw, TABLES[table].row, known, problems)
    for place, values in rejected.items():
        if table == "branches":
            values.setdefault("name", f"{values.get('from_bus')}-{values.get('to_bus')}")
        if all(isinstance(values.get(column, ""), str) for column in _NAME_COLUMNS):
            rows[place] = TABLES[table].row.model_construct(**values)
    return rows


def _warn_of_likely_mistakes(case: Case) -> None:
    topology = case.topology
    if loose := [bus.name for bus, hops in zip(case.buses, topology.hops, strict=True) if not hops]:
        warn("%s: no branch in service reaches the buses %s", case.name, some(loose))
    if stranded := sorted(topology.out_of_service):
        place, names = case.branch_places[stranded[0]], (case.branches[i].name for i in stranded)
        message = "%s: normally open with no switch, and so out of service: %s"
        warn(message, place, some(names))
    for branch, ends, place in zip(case.branches, topology.ends, case.branch_places, strict=True):
        low, high = sorted(case.buses[end].kv for end in ends)
        if branch.ratio is None and low < high < 1.2 * low:
            message = "%s: joins buses of %g and %g kV, and so is taken for a transformer"
            warn(message, place, low, high)
            break


def _warn_of_assumed_ohms(branches: RawTable) -> None:
    if bare := [shown(h) for h in branches.headings.values() if label_key(h) in ("r", "x")]:
        warn(
            "%s: %s: with no unit given, read as ohms for the whole branch, not per unit or "
            "per km (the headings r_ohm and x_ohm say so)",
            *(branches.place, " and ".join(bare)),
        )
