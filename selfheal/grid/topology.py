"""A case as a graph: its switches, what they join, and the zones between them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar, cast

from selfheal.grid.components import Branch, Device, SwitchKind
from selfheal.grid.energisation import RecentSupplies, State, Supply
from selfheal.grid.priorities import Demand

if TYPE_CHECKING:
    from selfheal.grid.case import Case


@dataclass(frozen=True, slots=True)
class Switch:
    """Joins a branch to the buses in `ends`, or, with no branch, a source to its bus."""

    name: str
    branch: str | None
    ends: tuple[str, ...]
    kind: Literal["remote", "manual", "fuse"]
    normally_open: bool = False
    device: Device | None = None


def place_switches(case: Case) -> Iterator[Switch]:
    devices = _devices_by_end(case)
    for branch in case.branches:
        yield from _switches_of(branch, devices)
    for bus in case.buses:
        if bus.source_pu is not None:
            # Stands for the upstream grid's protection, which clears what no other device can.
            upstream = Device(from_bus=bus.name, to_bus=bus.name, kind="breaker")
            yield Switch(f"source@{bus.name}", None, (bus.name,), "remote", device=upstream)


def _switches_of(branch: Branch, devices: dict[tuple[str, str], Device]) -> Iterator[Switch]:
    at_from = devices.get((branch.name, branch.from_bus))
    at_to = devices.get((branch.name, branch.to_bus))
    if branch.switch is None and branch.switch_to is None:
        ends = (branch.from_bus, branch.to_bus)
        device = at_from or at_to
        kind = _kind("remote", device)
        yield Switch(branch.name, branch.name, ends, kind, branch.normally_open, device)
        return
    for end, bus, stated, device in (
        ("from", branch.from_bus, branch.switch, at_from),
        ("to", branch.to_bus, branch.switch_to, at_to),
    ):
        if device is not None or stated in ("remote", "manual"):
            is_open = branch.normally_open and branch.open_end in (end, "both")
            name = f"{branch.name}@{bus}"
            yield Switch(name, branch.name, (bus,), _kind(stated, device), is_open, device)


def _kind(stated: SwitchKind | None, device: Device | None) -> Literal["remote", "manual", "fuse"]:
    if device is not None:
        return "fuse" if device.kind == "fuse" else "remote"
    return "manual" if stated == "manual" else "remote"


def _devices_by_end(case: Case) -> dict[tuple[str, str], Device]:
    """The devices by branch and bus."""
    if case.protection is None:
        sources = {bus.name for bus in case.buses if bus.source_pu is not None}
        return {
            (branch.name, near): Device(from_bus=near, to_bus=far, kind="breaker")
            for branch in case.branches
            for near, far in ((branch.from_bus, branch.to_bus), (branch.to_bus, branch.from_bus))
            if near in sources
        }
    between = {frozenset((b.from_bus, b.to_bus)): b.name for b in case.branches}
    return {
        (row.branch or between[frozenset((row.from_bus, row.to_bus))], row.from_bus): row
        for row in case.protection
    }


CACHED_BUS_RESULTS = 200_000  # bounds each per-state cache, but it always has room for:
STATES_OF_A_FAULT = 32  # about as many as one fault and its repair lead through


T = TypeVar("T")


class Element(NamedTuple):
    """A branch or a bus, as the place of a fault: `Element("branch", "2-3")`."""

    kind: Literal["branch", "bus"]
    name: str


class Hop(NamedTuple):
    """A branch seen from one of its buses. The switches are None where an end has none."""

    branch: int
    near_switch: str | None
    far_switch: str | None
    far_bus: int


@dataclass(frozen=True)
class Zone:
    """Elements that stand or fall together, and the switches around them."""

    elements: frozenset[Element]
    boundary: tuple[str, ...]


class Topology:
    """A case as a graph, with its switches. `case.topology` gives it.

    Buses and branches are numbered in the order of their tables, as in `bus_index` and
    `branch_index`. Switches go by name, in `switches`. `normal` is the normal switching state, and
    `supply(state)` tells what any state energises.
    """

    def __init__(self, case: Case, cache_size: int | None = None) -> None:
        self.case = case
        self.bus_index = {bus.name: i for i, bus in enumerate(case.buses)}
        self.branch_index = {branch.name: i for i, branch in enumerate(case.branches)}
        self.switches = {switch.name: switch for switch in place_switches(case)}
        self.normal: State = frozenset(s.name for s in self.switches.values() if s.normally_open)
        self.ends = [(self.bus_index[b.from_bus], self.bus_index[b.to_bus]) for b in case.branches]

        at = {(s.branch, bus): s.name for s in self.switches.values() for bus in s.ends}
        self.end_switches = [
            (at.get((b.name, b.from_bus)), at.get((b.name, b.to_bus))) for b in case.branches
        ]
        self.source_switch = {
            self.bus_index[bus]: name for (branch, bus), name in at.items() if branch is None
        }
        # A normally open branch with no open switch can never be closed.
        self.out_of_service = frozenset(
            i
            for i, branch in enumerate(case.branches)
            if branch.normally_open and self.normal.isdisjoint(self.end_switches[i])
        )
        self.hops: list[list[Hop]] = [[] for _ in case.buses]
        for i, ((a, b), (at_a, at_b)) in enumerate(zip(self.ends, self.end_switches, strict=True)):
            if i not in self.out_of_service:
                self.hops[a].append(Hop(i, at_a, at_b, b))
                self.hops[b].append(Hop(i, at_b, at_a, a))

        self.cache_size = cache_size or max(
            STATES_OF_A_FAULT, CACHED_BUS_RESULTS // len(case.buses)
        )
        self.supply: Callable[[State], Supply] = lru_cache(self.cache_size)(self._supply)
        self._nearest_switches = lru_cache(1024)(lambda at: self.zone(at, lambda _: True).boundary)
        self._derived: dict[object, Any] = {}

    def derived(self, build: Callable[[Topology], T]) -> T:
        """The one `build(self)` of this case, made when first asked for and freed with it."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return cast(T, self._derived[build])

    def _supply(self, state: State) -> Supply:
        return self.derived(RecentSupplies).supply(state)

    @cached_property
    def has_customers(self) -> bool:
        """Whether any bus states its number of customers."""
        return any(bus.customers is not None for bus in self.case.buses)

    @cached_property
    def demand(self) -> Demand:
        return Demand.of(self.case.buses, any(row.grid_forming for row in self.case.generators))

    @cached_property
    def generator_buses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(generator.bus for generator in self.case.generators))

    @cached_property
    def manual_switches(self) -> frozenset[str]:
        return frozenset(name for name, switch in self.switches.items() if switch.kind == "manual")

    def switches_of(self, branch: int) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for name in self.end_switches[branch] if name))

    def switches_on(self, branches: Iterable[int]) -> list[str]:
        return [name for branch in branches for name in self.switches_of(branch)]

    def buses_of(self, element: Element) -> tuple[int, ...]:
        if element.kind == "bus":
            return (self.bus_index[element.name],)
        return self.ends[self.branch_index[element.name]]

    def buses_at(self, switches: Iterable[str]) -> Iterator[int]:
        """The buses of these switches' branches or sources."""
        for switch in filter(None, map(self.switches.get, switches)):
            if switch.branch is None:
                yield self.bus_index[switch.ends[0]]
            else:
                yield from self.ends[self.branch_index[switch.branch]]

    def rtu_at(self, branch: int, bus: int) -> str | None:
        """The remote switch whose RTU reads the fault indicator at one end of a branch."""
        at_from, at_to = self.end_switches[branch]
        nearest_first = (at_from, at_to) if bus == self.ends[branch][0] else (at_to, at_from)
        remote = (name for name in nearest_first if name and self.switches[name].kind == "remote")
        return next(remote, None)

    terminal_at = rtu_at  # the first release's name

    def conducts(self, branch: int, state: State) -> bool:
        return branch not in self.out_of_service and state.isdisjoint(self.end_switches[branch])

    def is_transformer(self, branch: int) -> bool:
        a, b = self.ends[branch]
        buses = self.case.buses
        return self.case.branches[branch].ratio is not None or buses[a].kv != buses[b].kv

    def zone(self, start: Element, stops_at: Callable[[Switch], bool]) -> Zone:
        """All that is joined to `start` without passing a switch for which `stops_at` is true."""
        inside = {start}
        boundary: dict[str, None] = {}
        queue = [start]
        for element in queue:
            for switch, neighbour in self.neighbours(element):
                if switch is not None and stops_at(self.switches[switch]):
                    boundary[switch] = None
                elif neighbour is not None and neighbour not in inside:
                    inside.add(neighbour)
                    queue.append(neighbour)
        return Zone(frozenset(inside), tuple(boundary))

    def zones(self, starts: Iterable[Element], stops_at: Callable[[Switch], bool]) -> list[Zone]:
        """The zones of these elements, each once."""
        found: list[Zone] = []
        for start in starts:
            if not any(start in zone.elements for zone in found):
                found.append(self.zone(start, stops_at))
        return found

    def neighbours(self, element: Element) -> list[tuple[str | None, Element | None]]:
        """What touches an element, each with the switch between them. None is the upstream grid."""
        if element.kind == "branch":
            i = self.branch_index[element.name]
            if i in self.out_of_service:
                return []
            branch, (at_from, at_to) = self.case.branches[i], self.end_switches[i]
            return [
                (at_from, Element("bus", branch.from_bus)),
                (at_to, Element("bus", branch.to_bus)),
            ]
        bus = self.bus_index[element.name]
        found: list[tuple[str | None, Element | None]] = [
            (hop.near_switch, Element("branch", self.case.branches[hop.branch].name))
            for hop in self.hops[bus]
        ]
        if bus in self.source_switch:
            found.append((self.source_switch[bus], None))
        return found

    def isolation(
        self, faults: Iterable[Element], state: State, immovable: frozenset[str] = frozenset()
    ) -> frozenset[str]:
        """The nearest switches around the faults that are open or can be opened."""

        def isolates(switch: Switch) -> bool:
            return switch.name in state or (switch.kind != "fuse" and switch.name not in immovable)

        found: set[str] = set()
        wider = []
        for fault in faults:
            nearest = self._nearest_switches(fault)
            if all(isolates(self.switches[name]) for name in nearest):
                found.update(nearest)
            else:
                wider.append(fault)
        return frozenset(found.union(*(zone.boundary for zone in self.zones(wider, isolates))))

    def isolated_state(
        self, faults: Iterable[Element], opened: State = frozenset()
    ) -> tuple[State, frozenset[str]]:
        """The normal state with the faults isolated, and the switches that must stay open.

        The `opened` switches were open before the faults. A fuse that is the nearest device on the
        way to the source has blown.
        """
        faults, before = tuple(faults), self.normal | opened
        supply = self.supply(before)
        blown = set()
        for fault in faults:
            path = (self.switches[name] for name in supply.switches_to_source(fault))
            nearest = next((switch for switch in path if switch.device), None)
            if nearest is not None and nearest.kind == "fuse":
                blown.add(nearest.name)
        held_open = self.isolation(faults, before | blown) | blown
        return before | held_open, held_open
