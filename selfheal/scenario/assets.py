"""The elements that an outage log names: by the case's own names, or through a table of assets."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from selfheal.errors import InputError
from selfheal.grid import Element, Topology
from selfheal.grid.names import find_branch, find_bus, find_element, may_name_element
from selfheal.grid.readers.cells import NameReader, means_no_value, name_key
from selfheal.grid.readers.sheets import CellValue, is_blank, label_key, read_sheet, shown
from selfheal.grid.readers.tables import RawTable
from selfheal.scenario.tree import Node

MOST_HINTS = 200  # each compares a name with all those of the case

_OURS = {"branch": "branch", "bus": "bus"} | dict.fromkeys(
    ("element", "ours", "ourname", "selfheal", "selfhealname", "model", "modelname"), "asset"
)


class AssetEntry(NamedTuple):
    """What an asset table says that one asset is."""

    place: str
    kind: str  # branch, bus, or asset for either
    name: CellValue


class ElementFinder:
    """Finds the element for a cell of the column branch, bus, or asset (which may be either)."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        branches, buses = topology.branch_index, topology.bus_index
        known = {"branch": branches, "bus": buses, "asset": branches.keys() | buses.keys()}
        none = RawTable("", {}, None)
        self._readers = {kind: NameReader(none, kind, names) for kind, names in known.items()}
        self._assets: dict[str, list[AssetEntry]] = {}  # by `name_key`
        self._source = ""
        self._found: dict[tuple[str, CellValue], Element | str] = {}
        self._hints = 0

    def find(self, kind: str, cell: CellValue) -> Element:
        """Raises ValueError if the cell matches no element, or several."""
        if (kind, cell) not in self._found:
            try:
                self._found[kind, cell] = self._look_up(kind, cell)
            except ValueError as error:
                self._found[kind, cell] = str(error)
        if isinstance(found := self._found[kind, cell], str):
            raise ValueError(found)
        return found

    def add_assets(self, node: Node, folder: Path, names: Iterable[CellValue]) -> None:
        """Takes in a mapping of assets, or the path of a table. `names` are those in the log."""
        if isinstance(node.value, str):
            self._source = str(folder / node.value)
            entries = self._read_table(folder / node.value, set(names))
        elif node.entries() and all(isinstance(n.value, str) for n in node.entries().values()):
            self._source = "the scenario's assets"
            entries = [
                (k, AssetEntry(n.place, "asset", str(n.value))) for k, n in node.entries().items()
            ]
        else:
            raise InputError(f"{node.place}: assets must be the path of a table, or ASSET: ELEMENT")
        for asset, entry in entries:
            self._assets.setdefault(name_key(asset), []).append(entry)

    def _look_up(self, kind: str, cell: CellValue) -> Element:
        entries = self._assets.get(name_key(str(cell)))
        if not entries:
            try:
                return self._own(kind, cell)
            except ValueError as error:
                start = f"{shown(cell)} is not in {self._source}, and " if self._source else ""
                raise ValueError(f"{start}{error}") from None
        elements = {}
        for entry in entries:
            says = f"{shown(entry.name)} ({entry.place})"
            try:
                bus_column = kind == "bus" and entry.kind == "asset"
                elements[self._own("bus" if bus_column else entry.kind, entry.name)] = says
            except ValueError as error:
                raise ValueError(f"{shown(cell)} stands for {says}, but {error}") from None
        if len(elements) > 1:
            raise ValueError(f"{shown(cell)} stands for both {' and '.join(elements.values())}")
        return next(iter(elements))

    def _own(self, kind: str, cell: CellValue) -> Element:
        topology, text = self._topology, self._readers[kind].read(cell)
        if not self._may_be_own(text):
            self._hints += 1
            if self._hints > MOST_HINTS:
                what = "branch or bus" if kind == "asset" else kind
                raise ValueError(f"{topology.case.name} has no {what} {shown(text)}")
        if kind == "asset":
            return find_element(topology, text)
        if kind == "bus":
            return Element("bus", find_bus(topology, text))
        if text in topology.bus_index and text not in topology.branch_index and "-" not in text:
            raise ValueError(
                f"{topology.case.name} has no branch {shown(text)}, but a bus; a column that "
                "holds both is called asset"
            )
        return Element("branch", find_branch(topology, text))

    def _may_be_own(self, cell: CellValue) -> bool:
        try:
            return may_name_element(self._topology, self._readers["asset"].read(cell))
        except ValueError:
            return False

    def _read_table(self, path: Path, names: Collection[CellValue]) -> list[tuple[str, AssetEntry]]:
        """Tells the columns by what they hold, since their headings could be anything.

        The header is thus one more row, which does no harm: an entry is checked when it is used.
        """
        every = {name_key(str(name)) for name in names}
        foreign = {name_key(str(name)) for name in names if not self._may_be_own(name)}

        def recognise(cell: str) -> str | None:
            own = label_key(cell) in _OURS or self._may_be_own(cell)
            return "theirs" if name_key(cell) in foreign else "ours" if own else None

        sheet = read_sheet(path, "assets", recognise)
        columns: dict[int, dict[int, CellValue]] = {}  # by position, then by row
        for number, cells in sheet.rows:
            for position, cell in enumerate(cells):
                if not is_blank(cell) and not means_no_value(cell):
                    columns.setdefault(position, {})[number] = cell
        headed = {
            position: kind
            for position, cells in columns.items()
            for cell in reversed([*cells.values()][:5])  # titles may come first
            if (kind := _OURS.get(label_key(cell)))
        }
        own = {i: sum(map(self._may_be_own, cells.values())) for i, cells in columns.items()}

        def as_theirs(position: int) -> tuple[int, bool, int]:
            keys = {name_key(str(cell)) for cell in columns[position].values()}
            return len(keys & foreign), position not in headed, len(keys & every)

        theirs = max(columns, key=as_theirs, default=0)
        others = {i: count for i, count in own.items() if i != theirs and count}
        ours = {i: kind for i, kind in headed.items() if i in others}
        if not ours and len(others) != 1:
            count = "more than one column" if others else "no second column"
            raise InputError(
                f"{sheet.place}: {count} has names from {self._topology.case.name}; an asset "
                "table has the columns asset (the log's name) and branch or bus (the case's)"
            )
        return [
            (str(asset), AssetEntry(f"{sheet.place}, row {number}", kind, columns[i][number]))
            for i, kind in (ours or dict.fromkeys(others, "asset")).items()
            for number, asset in columns[theirs].items()
            if number in columns[i]
        ]
