"""The generators of a case as units that take commands: their names, limits and stores."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from math import inf

from selfheal.grid.components import Generator
from selfheal.grid.energisation import State, Supply, with_islands
from selfheal.grid.topology import Topology


@dataclass(frozen=True, eq=False)
class Unit:
    """A row of generators.csv, with its blanks filled in. What has no limit is infinite."""

    name: str
    bus: int
    row: Generator
    p_max_kw: float
    s_kva: float
    capacity_kwh: float
    initial_kwh: float
    efficiency: float
    step_kw: float

    @property
    def has_store(self) -> bool:
        return self.capacity_kwh < inf

    @property
    def is_battery(self) -> bool:
        return self.has_store and not self.row.burns_fuel

    def start_s(self, default_s: float) -> float:
        return default_s if self.row.start_s is None else self.row.start_s

    def drain_kw(self, p_kw: float) -> float:
        """How fast an output empties its store. Below zero, it charges."""
        return p_kw / self.efficiency if p_kw > 0 else p_kw * self.efficiency

    def left_kwh(self, stored_kwh: float, drain_kw: float, seconds: float) -> float:
        """What its store holds after a steady drain."""
        return min(max(stored_kwh - drain_kw * seconds / 3600, 0.0), self.capacity_kwh)


class Units:
    """`topology.derived` gives a case's own."""

    def __init__(self, topology: Topology) -> None:
        rows = topology.case.generators
        self.names = unit_names(rows)  # by row
        self.by_name = {
            name: _unit(name, topology.bus_index[row.bus], row)
            for name, row in zip(self.names, rows, strict=True)
        }
        self.dispatchable = [unit for unit in self.by_name.values() if unit.row.is_dispatchable]
        self.grid_forming = [unit for unit in self.dispatchable if unit.row.grid_forming]
        self._at: dict[int, list[Unit]] = defaultdict(list)
        for unit in self.by_name.values():
            self._at[unit.bus].append(unit)

    def at(self, buses: Iterable[int]) -> list[Unit]:
        return [unit for bus in sorted(self._at.keys() & buses) for unit in self._at[bus]]


def energised(topology: Topology, state: State, forming: frozenset[str]) -> Supply:
    """`Topology.supply`, and the islands that the `forming` units hold besides."""
    return topology.derived(_remembered)(state, forming) if forming else topology.supply(state)


def _remembered(topology: Topology) -> Callable[[State, frozenset[str]], Supply]:
    units = topology.derived(Units).by_name

    @lru_cache(topology.cache_size)
    def supply(state: State, forming: frozenset[str]) -> Supply:
        return with_islands(topology.supply(state), sorted(units[name].bus for name in forming))

    return supply


def unit_names(rows: Iterable[Generator]) -> list[str]:
    """Each row's `name`, or else its bus's. One that is taken gains #2, #3 and so on."""
    rows = list(rows)
    taken, names = set[str](), [""] * len(rows)
    for i in sorted(range(len(rows)), key=lambda i: (not rows[i].name, not rows[i].grid_forming)):
        name = wanted = rows[i].name or rows[i].bus
        number = 1
        while name in taken:
            number += 1
            name = f"{wanted}#{number}"
        names[i] = name
        taken.add(name)
    return names


def _unit(name: str, bus: int, row: Generator) -> Unit:
    s_kva, capacity_kwh = row.s_kva or inf, row.energy_kwh or inf
    soc = 1 if row.soc is None or not row.energy_kwh else row.soc
    return Unit(
        name,
        bus,
        row,
        p_max_kw=min(row.p_max_kw or row.s_kva or abs(row.p_kw), s_kva),
        s_kva=s_kva,
        capacity_kwh=capacity_kwh,
        initial_kwh=capacity_kwh * soc,
        efficiency=row.efficiency or 1,
        step_kw=row.step_kw or inf,
    )
