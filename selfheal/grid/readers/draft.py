"""Collects the rows and problems of a network imported from another tool."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from pydantic import ValidationError

from selfheal.caveats import warn
from selfheal.errors import InputError, some
from selfheal.grid.case import TABLES, Case, Origin
from selfheal.grid.components import Generator
from selfheal.grid.readers.breakers import with_feeder_breakers
from selfheal.grid.readers.cells import explain
from selfheal.grid.readers.unit_columns import UnitColumns
from selfheal.grid.validation import Places, require_valid

UNLIMITED_MVAR = 1e6
SHUNT_LOSS_SHARE = 0.1  # kW a kvar: no capacitor or reactor loses more


class CaseDraft:
    """`place` names the file, and each `where` a row in it, such as line[12]."""

    def __init__(self, place: str, q_limits: bool) -> None:
        self.place = place
        self._q_limits = q_limits
        self._warnings: dict[tuple[bool, str], dict[str, None]] = defaultdict(dict)
        self.problems: list[str] = []
        self._rows: dict[str, list[Any]] = defaultdict(list, buses=[], branches=[])
        self._places: dict[str, list[str]] = defaultdict(list)
        self._origins: list[Origin] = []

    def refuse(self, where: str, cause: str) -> None:
        self.problems.append(f"{self.place}, {where}: {cause}")

    def warn(self, where: str, cause: str, *, minor: bool = False) -> None:
        """Logged at the end, one line a cause. `minor` ones change no answer, and come last."""
        self._warnings[minor, cause][where] = None

    def _log_warnings(self) -> None:
        for (minor, cause), places in sorted(self._warnings.items(), key=lambda item: item[0][0]):
            count = f" ({len(places):,} in all)" if len(places) > 1 else ""
            warn("%s, %s%s: %s", self.place, some(places, 5), count, cause, minor=minor)
        self._warnings.clear()

    def raise_problems(self) -> None:
        if self.problems:
            self._log_warnings()
            raise InputError(*self.problems)

    def add(self, table: str, where: str, /, **values: object) -> None:
        try:
            self._rows[table].append(TABLES[table].row.model_validate(values))
            self._places[table].append(f"{self.place}, {where}")
        except ValidationError as error:
            for cause in explain(error).values():
                self.refuse(where, cause)

    def add_generator(self, where: str, unit: UnitColumns, /, **values: Any) -> None:
        self.add("generators", where, **values | unit.beside(values["p_kw"]))
        self._origins.append(Origin(f"{self.place}, {where}", where, unit.kind))
        for note in unit.notes:
            self.warn(where, note)

    def add_voltage_controlled(
        self,
        where: str,
        unit: UnitColumns,
        bus: str,
        p_mw: float,
        v_pu: float,
        q_mvar: tuple[float, float],
    ) -> None:
        """Adds a generator that holds `v_pu`, within the limits `q_mvar` only if asked to."""
        low, high = (1000 * q if abs(q) < UNLIMITED_MVAR else None for q in q_mvar)
        if not self._q_limits and (low, high) != (None, None):
            self.warn(
                where,
                "reactive limits are not applied, as in a default pandapower or MATPOWER "
                "power flow; `selfheal convert` has an option that applies them",
            )
            low = high = None
        control = {"v_set_pu": v_pu, "q_min_kvar": low, "q_max_kvar": high}
        self.add_generator(where, unit, bus=bus, p_kw=1000 * p_mw, **control)

    def finish(self, name: str, protect: Callable[[Case], Case] | None = None) -> Case:
        """`protect` adds the devices that the file lacks, where the usual rule does not fit."""
        self.raise_problems()
        rows: dict[str, Any] = {table: tuple(rows) for table, rows in self._rows.items()}
        if protect:
            rows.setdefault("protection", ())
        rows["generators"] = _named_apart(rows.get("generators", ()), self._origins)
        places, origins = tuple(self._places["branches"]), tuple(self._origins)
        case = Case(name, **rows, branch_places=places, origins=origins)
        try:
            require_valid(case, Places(self.place, self._places))
            if protect or not case.protection:
                case = (protect or with_feeder_breakers)(case)
            self._warn_of_shunt_load(case)
            self._warn_of_lost_ties(case)
        finally:
            self._log_warnings()
        return case

    def _warn_of_shunt_load(self, case: Case) -> None:
        buses = [bus for bus in case.buses if bus.shunt_kw > SHUNT_LOSS_SHARE * abs(bus.shunt_kvar)]
        cause = (
            f"shunts draw {sum(bus.shunt_kw for bus in buses):,.6g} kW, which is in the power flow "
            "but does not count as load, served or unserved. If it is customers' load, enter it "
            "as a load"
        )
        for bus in buses:
            self.warn(f"bus {bus.name}", cause)

    def _warn_of_lost_ties(self, case: Case) -> None:
        for branch in sorted(case.topology.out_of_service):
            self.warn(
                f"branch {case.branches[branch].name}",
                "out of service, so it can never close to restore load. To make it a tie, put it "
                "in service with an open switch, or run `selfheal convert` and set its switch to "
                "remote or manual in branches.csv",
            )


def _named_apart(rows: Iterable[Generator], origins: list[Origin]) -> tuple[Generator, ...]:
    """A name that is used twice gains its origin, as in PV#sgen3 or a#storage."""
    renamed = list(rows)
    named = {
        i: (row.name, re.sub(r"\..*|\W", "", origins[i].label))
        for i, row in enumerate(renamed)
        if row.name
    }
    for i, name in zip(named, distinct_names(list(named.values())), strict=True):
        if name != renamed[i].name:
            renamed[i] = renamed[i].model_copy(update={"name": name})
    return tuple(renamed)


def distinct_names(wanted: list[tuple[str, str]]) -> list[str]:
    """From pairs of a name and a tag: NAME, or NAME#TAG where the name is wanted twice."""
    counts = Counter(name for name, _ in wanted)
    taken, names = set(counts), []
    for name, tag in wanted:
        if counts[name] > 1:
            while name in taken:
                name = f"{name}#{tag}"
            taken.add(name)
        names.append(name)
    return names
