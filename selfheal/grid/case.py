"""The case: a grid as immutable data, and the tables in which it is saved."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import Field

from selfheal.formats import FORMAT
from selfheal.grid.components import Branch, Bus, Device, Generator, LoadClass, Name, Row
from selfheal.grid.phase_components import (
    CapacitorControl,
    PhaseLine,
    PhaseLoad,
    PhaseShunt,
    PhaseSource,
    RegulatorControl,
    TccCurve,
    Winding,
)
from selfheal.grid.topology import Topology


class Origin(NamedTuple):
    """Where a generator was read."""

    place: str
    label: str = ""  # in an imported network, such as sgen[3] or storage.b1
    kind: str = ""  # its class or type there


@dataclass(frozen=True, repr=False)
class Case:
    """A network: its buses, branches, DER and protection, each as a tuple of table rows.

    `load_case` makes one, and checks it. A case never changes: for a variant, give
    `dataclasses.replace(case, branches=...)` to any function that takes a case. A three-phase case
    has rows in the `phase_` tables too. `topology` is its graph.
    """

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...] = ()
    load_classes: tuple[LoadClass, ...] = ()
    protection: tuple[Device, ...] | None = None  # None: a breaker on each branch from a source
    branch_places: tuple[str, ...] = field(default=(), compare=False)  # where each was read
    warnings: tuple[str, ...] = field(default=(), compare=False)  # from reading it
    phase_sources: tuple[PhaseSource, ...] = ()
    phase_lines: tuple[PhaseLine, ...] = ()
    phase_windings: tuple[Winding, ...] = ()
    phase_loads: tuple[PhaseLoad, ...] = ()
    phase_shunts: tuple[PhaseShunt, ...] = ()
    regulator_controls: tuple[RegulatorControl, ...] = ()
    capacitor_controls: tuple[CapacitorControl, ...] = ()
    tcc_curves: tuple[TccCurve, ...] = ()
    origins: tuple[Origin, ...] = field(default=(), compare=False)  # of the generators

    @property
    def is_three_phase(self) -> bool:
        """Whether anything is given phase by phase, so that the power flow is unbalanced."""
        branches = self.phase_lines or self.phase_windings
        return bool(branches or self.phase_sources or self.phase_loads or self.phase_shunts)

    def generator_origins(self) -> tuple[Origin, ...]:
        """`origins`, unless the generators have been replaced or were never read."""
        if len(self.origins) == (count := len(self.generators)):
            return self.origins
        return tuple(Origin(f"{self.name}, generators[{i}]") for i in range(count))

    @cached_property
    def topology(self) -> Topology:
        return Topology(self)

    def __repr__(self) -> str:
        return f"<Case {self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches>"

    def __getstate__(self) -> dict[str, Any]:
        # The topology and its caches are rebuilt where they are needed.
        return {each.name: getattr(self, each.name) for each in fields(self)}


SUFFIXES = (".csv", ".tsv")
ONE_SWITCH = "both"  # in the column `switch`: the one switch of a table without switch columns


class CaseInfo(Row):
    name: Name
    format: int = Field(default=FORMAT, ge=1)


class TableLayout(NamedTuple):
    row: type[Row]
    required: tuple[str, ...]  # the columns that must be there, even if blank
    usual: tuple[str, ...] = ()  # those that are written besides, as an invitation to edit


TABLES = {
    "case_info": TableLayout(CaseInfo, ("name",), ("format",)),
    "load_classes": TableLayout(
        LoadClass, ("load_class", "p_z", "p_i", "p_p", "q_z", "q_i", "q_p")
    ),
    "buses": TableLayout(
        Bus, ("bus", "kv", "source_pu", "p_kw", "q_kvar"), ("priority", "customers")
    ),
    "branches": TableLayout(
        Branch, ("from_bus", "to_bus", "r_ohm", "x_ohm"), ("max_a", "normally_open")
    ),
    "generators": TableLayout(Generator, ("bus", "p_kw"), ("pf_leading", "pf_lagging", "v_set_pu")),
    "protection": TableLayout(Device, ("from_bus", "to_bus", "kind")),
    "phase_sources": TableLayout(PhaseSource, ("bus", "nodes", "r_ohm", "x_ohm")),
    "phase_lines": TableLayout(
        PhaseLine, ("name", "branch", "from_nodes", "to_nodes", "r_ohm", "x_ohm")
    ),
    "phase_windings": TableLayout(
        Winding, ("transformer", "branch", "bus", "nodes", "unit_kv", "kva", "r_pct", "x_pct")
    ),
    "phase_loads": TableLayout(PhaseLoad, ("name", "bus", "nodes", "unit_kv", "p_kw", "q_kvar")),
    "phase_shunts": TableLayout(PhaseShunt, ("name", "bus", "nodes", "unit_kv", "kvar")),
    "regulator_controls": TableLayout(RegulatorControl, ("name", "transformer")),
    "capacitor_controls": TableLayout(
        CapacitorControl,
        ("name", "capacitor", "kind", "bus", "nodes", "on_setting", "off_setting"),
    ),
    "tcc_curves": TableLayout(TccCurve, ("name", "multiples", "times_s")),
}
LATER_TABLES = tuple(TABLES)[tuple(TABLES).index("phase_sources") :]  # than the first release
