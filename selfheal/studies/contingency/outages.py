"""The zones of a case, and the restoration of each. The faults of one zone share their work."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from math import fsum
from typing import Any, NamedTuple

from selfheal.grid import Case, Element, State
from selfheal.restoration.pareto import Engine, ParetoFront, Selection
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Problem
from selfheal.restoration.reasons import explain, totals
from selfheal.restoration.rules import PlanningRules
from selfheal.studies.contingency.critical_scale import CriticalScales
from selfheal.studies.contingency.table import ContingencyRow
from selfheal.studies.extremes import Extremes
from selfheal.studies.trips import Trips


class FaultZone(NamedTuple):
    """Live branches for which the same devices trip, and the same switches open."""

    branches: tuple[str, ...]
    tripped: tuple[str, ...]

    @property
    def faults(self) -> tuple[Element]:
        """One that stands for them all."""
        return (Element("branch", self.branches[0]),)


@dataclass(frozen=True)
class Outages:
    rules: PlanningRules
    engine: Engine = "search"
    select: Selection = "load"
    time_limit_s: float = 15  # for each zone
    finds_scale: bool = False

    @cached_property
    def zones(self) -> tuple[FaultZone, ...]:
        topology, supply = self.rules.topology, self.rules.topology.supply(self.rules.before)
        found: dict[tuple[State, tuple[str, ...]], list[str]] = {}
        isolating: dict[Element, State] = {}
        for name in topology.branch_index:
            if supply.is_live(fault := Element("branch", name)):
                if fault not in isolating:
                    held_open = topology.isolated_state([fault], self.rules.opened)[1]
                    section = topology.zone(fault, lambda switch: True).elements
                    isolating |= dict.fromkeys(section, held_open)
                found.setdefault((isolating[fault], self.trips.of([fault])), []).append(name)
        return tuple(FaultZone(tuple(names), key[1]) for key, names in found.items())

    @cached_property
    def trips(self) -> Trips:
        return Trips(self.rules.topology, self.rules.before, self.rules.conditions)

    def restored(self, zone: FaultZone) -> State:
        """The state after the zone's plan, or after its isolation if no plan is feasible."""
        problem = self.rules.problem(zone.faults)
        return _after(problem, self._front(problem))

    def row(self, number: int) -> ContingencyRow:
        """That of a zone's first branch."""
        zone, rules, topology = self.zones[number], self.rules, self.rules.topology
        problem = rules.problem(zone.faults)
        front = self._front(problem)
        plan, state = front.chosen, _after(problem, front)
        never_fed = topology.supply(rules.before).de_energised
        interrupted = topology.supply(rules.before.union(zone.tripped)).de_energised - never_fed
        unserved = topology.supply(state).de_energised - never_fed
        restored = interrupted - unserved
        by_hand = restored & self._left_by_remote(zone, state) if restored else restored
        binding = explain(problem, zone.faults, front, self._load_kw, state)
        return ContingencyRow(
            branch=zone.branches[0],
            zone=number + 1,
            device=", ".join(zone.tripped),
            **self._load_of("interrupted", interrupted),
            **self._load_of("restored_remote", restored - by_hand),
            **self._load_of("restored_manual", by_hand),
            **self._load_of("unserved", unserved),
            shed_kw=self._kw_of(unserved - interrupted),
            reasons=totals(binding),
            binding=binding,
            isolate=tuple(sorted(problem.state - rules.before)),
            close=plan.close if plan else (),
            open=plan.open if plan else (),
            operations=plan.operations if plan else 0,
            feasible=plan is not None,
            proven=front.complete,
            critical_scale=self.scales.of(zone.faults) if self.finds_scale else None,
            **dict(Extremes.of(problem, state)),
        )

    @cached_property
    def scales(self) -> CriticalScales:
        return CriticalScales(self.rules)

    def _left_by_remote(self, zone: FaultZone, restored: State) -> frozenset[int]:
        """The buses that stay out until a crew works a switch."""
        topology, manual = self.rules.topology, self.rules.topology.manual_switches
        moved = (restored ^ self.rules.before).union(zone.tripped)
        if all(topology.switches[name].kind == "remote" for name in moved):
            return frozenset()
        blown = (name for name in zone.tripped if topology.switches[name].kind == "fuse")
        start = self.rules.before.union(blown)
        held_open = topology.isolation(zone.faults, start, manual) | (start - self.rules.before)
        return self._remote_stages(held_open)

    @cached_property
    def _remote_stages(self) -> Callable[[State], frozenset[int]]:
        """Many zones lie between the same remote switches."""

        @cache
        def left_out(held_open: State) -> frozenset[int]:
            rules, topology = self.rules, self.rules.topology
            problem = rules.problem(())
            locked = problem.locked | held_open | topology.manual_switches
            problem = replace(problem, state=rules.before | held_open, locked=locked)
            return topology.supply(_after(problem, self._front(problem))).de_energised

        return left_out

    def _front(self, problem: Problem) -> ParetoFront:
        return find_front(
            problem, engine=self.engine, select=self.select, time_limit_s=self.time_limit_s
        )

    @cached_property
    def _load_kw(self) -> list[float]:
        """By bus. What has no supply before the fault is none of its doing."""
        topology, scale = self.rules.topology, self.rules.conditions.load_scale
        never_fed = topology.supply(self.rules.before).de_energised
        return [kw * scale * (bus not in never_fed) for bus, kw in enumerate(topology.demand.kw)]

    def _kw_of(self, buses: Iterable[int]) -> float:
        return fsum(self._load_kw[bus] for bus in buses)

    def _load_of(self, name: str, buses: frozenset[int]) -> dict[str, Any]:
        topology = self.rules.topology
        customers = sum(topology.case.buses[bus].customers or 0 for bus in buses)
        return {
            f"{name}_kw": self._kw_of(buses),
            f"{name}_customers": customers if topology.has_customers else None,
        }


class ZoneTask:
    """Calls a method of `Outages` with a zone's number. A worker builds its own, on its case."""

    def __init__(self, outages: Outages, method: Callable[[Outages, int], Any]) -> None:
        self._outages: Outages | None = outages
        self._method = method
        self._options = _fields_of(outages, "rules"), _fields_of(outages.rules, "topology")

    def __call__(self, case: Case, number: int) -> Any:
        if self._outages is None:
            options, rules = self._options
            self._outages = Outages(PlanningRules(case.topology, **rules), **options)
        return self._method(self._outages, number)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_outages": None}


def _fields_of(record: Outages | PlanningRules, but: str) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(record) if each.name != but}


def _after(problem: Problem, front: ParetoFront) -> State:
    return front.chosen.applied_to(problem.state) if front.chosen else problem.state
