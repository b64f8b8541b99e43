"""The tables of a network, from an object, a JSON file or a workbook of any version."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from selfheal.errors import InputError
from selfheal.grid.readers import files
from selfheal.grid.readers.sheets import CellValue, Workbook, is_blank, label_key

_ELEMENTS = ("bus", "line", "trafo", "switch", "ext_grid", "load", "sgen", "gen", "shunt")
_INDEX_HEADINGS = ("", "idx", "index", "id", "unnamed0")


@dataclass(frozen=True)
class RawFrame:
    index: Sequence[Any]
    columns: Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class RawNet:
    place: str
    tables: Mapping[str, Callable[[], RawFrame]]  # unpacked on demand: most of a file is of no use
    f_hz: object
    options: dict[str, Any]  # user_pf_options
    other_entries: Sequence[str] = ()  # the names of those that hold something, but no table


def is_filled(cell: object) -> bool:
    return cell is not None and (not isinstance(cell, float | str) or cell == cell != "")


def from_object(net: Mapping[str, Any], place: str) -> RawNet:
    def unpack(table: Any) -> RawFrame:
        content = table.to_dict("tight")
        return _from_rows(content["index"], content["columns"], content["data"])

    tables = {key: partial(unpack, net[key]) for key in net if hasattr(net[key], "columns")}
    return RawNet(place, tables, net.get("f_hz"), _saved_options(net, place), _others(net, tables))


def from_json(text: str, place: str) -> RawNet:
    """The classes and modules that the file names are labels here, and nothing more."""
    nests = text.count("[") + text.count("{")
    if nests > files.MAX_JSON_LISTS or text.count(",") > files.MAX_JSON_VALUES:
        raise InputError(
            f"{place}: the file is too large: the limits are {files.MAX_JSON_VALUES:,} values "
            f"and {files.MAX_JSON_LISTS:,} lists or objects"
        )
    net = _parse(text, place)
    if isinstance(net, str):  # to_json's text, saved as JSON once more
        net = _parse(net, place)
    net = _content(net, place)
    if not isinstance(net, dict) or not isinstance(net.get("bus"), dict | str):
        raise InputError(f"{place}: this JSON is not a pandapower network: it has no table bus")
    tables = {
        key: partial(_unpack_json, value, f"{place}, table {key}")
        for key, value in net.items()
        if key in _ELEMENTS or _is_json_table(value)
    }
    f_hz = net.get("f_hz", net.get("parameters"))
    while isinstance(f_hz, dict):  # versions 1.4 and 1.5 keep it in a table
        f_hz = f_hz.get("f_hz", f_hz.get("parameter", f_hz.get("_object")))
    return RawNet(place, tables, f_hz, _saved_options(net, place), _others(net, tables))


def _saved_options(net: Mapping[str, Any], place: str) -> dict[str, Any]:
    options = net.get("user_pf_options")
    if not isinstance(options, dict):
        return {}
    return {str(name): _plain(value, place) for name, value in options.items()}


def _plain(value: Any, place: str) -> Any:
    """A number or flag of NumPy's as Python's, whether it is saved or in memory."""
    if hasattr(value, "tolist"):
        return value.tolist()
    try:
        return _content(value, place)
    except InputError:  # some other object
        return value


def _others(net: Mapping[str, Any], tables: Mapping[str, object]) -> list[str]:
    return [
        str(key)
        for key, value in net.items()
        if key not in tables and isinstance(value, dict | list) and value
    ]


def _is_json_table(value: object) -> bool:
    return isinstance(value, dict) and (
        value.get("_class") in ("DataFrame", "GeoDataFrame")
        or all(isinstance(column, dict) and "_class" not in column for column in value.values())
    )


def _unpack_json(value: object, place: str) -> RawFrame:
    match _content(value, place):
        case {"index": list(index), "columns": list(columns), "data": list(data)}:
            if len(index) == len(data) and all(
                isinstance(row, list) and len(row) == len(columns) for row in data
            ):
                return _from_rows(index, columns, data)
        case {"type": "FeatureCollection", "features": list(features)}:  # a GeoDataFrame
            if all(isinstance(f, dict) and isinstance(f.get("properties"), dict) for f in features):
                by_column: dict[str, dict[str, Any]] = {}
                for feature in features:
                    for column, cell in feature["properties"].items():
                        by_column.setdefault(column, {})[str(feature.get("id"))] = cell
                return _from_columns(by_column, place)
        case dict(columns) if all(isinstance(column, dict) for column in columns.values()):
            return _from_columns(columns, place)
    raise InputError(f"{place}: this is not a table as pandapower saves it")


def _content(value: Any, place: str) -> Any:
    """What a wrapper holds, which older versions and all tables give as JSON within JSON."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    inner = value["_object"]
    return _parse(inner, place) if isinstance(inner, str) else inner


def _parse(text: str, place: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{place}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{place}: this is not valid JSON: {error}") from None


def _from_rows(index: Sequence[Any], columns: Sequence[Any], rows: Sequence[Any]) -> RawFrame:
    cells = zip(*rows, strict=True) if rows else [()] * len(columns)
    return RawFrame(index, dict(zip(map(str, columns), cells, strict=True)))


def _from_columns(columns: dict[str, dict[str, Any]], place: str) -> RawFrame:
    keys = dict.fromkeys(key for column in columns.values() for key in column)
    index = sorted(keys, key=lambda key: (len(key), key))  # as numbers
    files.require_table_size(place, len(index), len(index) * len(columns))
    return RawFrame(index, {name: list(map(column.get, index)) for name, column in columns.items()})


def from_workbook(book: Workbook) -> RawNet:
    tables = {title.strip().lower(): partial(_unpack_sheet, book, title) for title in book.names}
    f_hz = None
    if "parameters" in tables:
        frame = tables["parameters"]()
        if "f_hz" in frame.columns:
            f_hz = next(iter(frame.columns["f_hz"]), None)
        elif "f_hz" in frame.index and frame.columns:  # version 1 lists them downwards
            f_hz = next(iter(frame.columns.values()))[frame.index.index("f_hz")]
    saved = tables["user_pf_options"]().columns if "user_pf_options" in tables else {}
    options = {name: cells[0] for name, cells in saved.items() if is_filled(cells[0])}
    return RawNet(book.place, tables, f_hz, options)


def _unpack_sheet(book: Workbook, title: str) -> RawFrame:
    sheet = book.sheet(title)
    rows = [[None if is_blank(cell) else cell for cell in cells] for _, cells in sheet.rows]
    # A title fills the first cell of its row and no other.
    start = next((i for i, row in enumerate(rows) if any(row[1:])), len(rows))
    if start == len(rows):
        return RawFrame((), {})
    width = max(map(len, rows))
    files.require_table_size(sheet.place, len(rows), len(rows) * width)
    labels, *data = (row + [None] * (width - len(row)) for row in rows[start:])
    header = [str(label or "").strip().lower() for label in labels]
    columns = list(zip(*data, strict=True))
    at = _index_column(header, columns)
    index = range(len(data)) if at is None else columns[at]  # a table may be saved without it
    return RawFrame(index, {header[i]: c for i, c in enumerate(columns) if header[i] and i != at})


def _index_column(header: list[str], columns: list[tuple[CellValue, ...]]) -> int | None:
    """The first one that is filled and has no heading, or a generic one."""
    for i, cells in enumerate(columns):
        if label_key(header[i]) in _INDEX_HEADINGS and any(cell is not None for cell in cells):
            in_front = not any(header[:i])
            if in_front or (header[i] != "id" and all(isinstance(cell, int) for cell in cells)):
                return i
    return None
