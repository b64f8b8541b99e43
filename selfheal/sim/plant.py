"""The true state of the grid. It is solved once for each instant in which something has changed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import simpy

from selfheal.events import types as ev
from selfheal.events.state import FaultWatch, GridState, Move
from selfheal.grid import Element, State, Supply
from selfheal.grid.phases import Poles
from selfheal.grid.priorities import RunningSum
from selfheal.powerflow.backends.sweep.running import RunningFlow
from selfheal.powerflow.islands.model import merged
from selfheal.powerflow.limits import COLLAPSE_PU
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.pickups import Pickups
from selfheal.powerflow.results import Conditions, PowerFlowResult, Region
from selfheal.scenario import Fault
from selfheal.scenario.fault_types import FaultedPhases, faulted_phases
from selfheal.scenario.profiles import ColdLoad, next_step_s, steps_between
from selfheal.sim.context import Context, Phase
from selfheal.sim.phase_supply import PhaseSupply

LOAD_BACKOFF = (0.8, 0.6, 0.4, 0.2, 0.05, 0.01, 0.001)  # of the power, to locate a collapse


@dataclass(eq=False)
class ActiveFault:
    given: Fault
    element: Element
    struck: ev.FaultStruck
    trips_to_clear: int | None  # None: it is permanent
    phases: FaultedPhases | None = None  # in a three-phase case
    cleared: bool = False  # it has gone out by itself
    again: list[Fault] = field(default_factory=list)  # further permanent faults in the same place


class Plant:
    def __init__(self, context: Context, on_solved: Callable[[], None]) -> None:
        self.context = context
        self.grid = GridState(context.topology.normal)
        self.supply = context.topology.supply(self.state)  # from the grid's sources
        self.energised = self.supply  # and from the units that hold islands
        # Once any unit has had a command: what sets the next two, before each power flow.
        self.dispatch: Callable[[Conditions], None] | None = None
        self.island_flows: list[PowerFlowResult] = []
        self.output: tuple[tuple[str, float], ...] = ()
        self.on_closing: Callable[[ev.Close | ev.Reclose], None]  # while there is an island
        self._had_islands = False
        self.just_lost = frozenset[int]()  # the buses that the latest change de-energised
        self.faults: dict[Element, ActiveFault] = {}
        self.fault_changes = 0  # how often one has struck or gone
        self.above_pickup: dict[str, float] = {}  # the load current (A) of each device that times
        self._watch = FaultWatch(context.topology)
        self._moved: list[str] = []  # the switches, since the grid was last solved
        demand, unfed = context.topology.demand, self.supply.de_energised
        self._unserved = RunningSum(demand.kw, unfed), RunningSum(demand.weighted_pct, unfed)
        self.cause: ev.Event = context.events[0]  # the latest change
        self._on_solved = on_solved
        self._ramping: tuple[tuple[str, float], ...] = ()
        self.model = NetworkModel.of(context.topology)
        self._by_phase = PhaseSupply(self.model) if self.model.is_three_phase else None
        self._solve = self.model.solver(context.settings.grid.power_flow)
        grid, sweep = context.settings.grid, self.model.sweep
        is_incremental = grid.is_incremental(len(context.case.buses)) and grid.power_flow == "sweep"
        is_incremental &= not self.model.is_three_phase
        self._running = RunningFlow(sweep) if is_incremental and sweep.trees else None
        self.region: Region | None = None  # where the flow may have changed; None: anywhere
        self._flow_before: PowerFlowResult | None = None
        self._factors = (1.0, 1.0, 1.0)
        self._cold_load = ColdLoad(context.settings.cold_load)
        self._awaited: list[tuple[Callable[[], bool], simpy.Event, int | None]] = []
        self._unasked: set[int | None] = set()  # buses of conditions that are new
        self._settling = False
        self._load_changes_s: set[float] = set()
        self.conditions: Conditions
        self.flow: PowerFlowResult  # on a large grid, good only until the next one
        self.last_converged: PowerFlowResult | None = None

    @property
    def state(self) -> State:
        return self.grid.open_switches

    @property
    def intact(self) -> Poles:
        return self.grid.intact

    @property
    def connected(self) -> Supply:
        """As `supply`, but on through each fuse that has blown on some phases only."""
        return self.context.topology.supply(self.grid.fully_open) if self.intact else self.supply

    def draws_current(self, place: Element, phases: FaultedPhases | None) -> bool:
        """Whether a fault there would, in the present state."""
        if self._by_phase and phases:
            return self._by_phase.feeds(place, phases, self.state, self.intact)
        return self.context.topology.supply(self.state).is_live(place)

    def apply(self, event: ev.Event) -> None:
        """A switch has moved, a DER has tripped or reconnected, or an island has begun or ended."""
        self.grid = self.grid.after(event)
        if isinstance(event, Move):
            self._moved.append(event.element)
        self.changed(event)
        if self.grid.forming and isinstance(event, ev.Close | ev.Reclose):
            self.on_closing(event)

    def set_output(self, ramp: ev.GeneratorRamp) -> None:
        shares = dict(self._ramping) | {ramp.element: ramp.share}
        self._ramping = tuple(sorted(each for each in shares.items() if each[1] < 1))
        self.changed(ramp)

    def add_fault(self, fault: Fault) -> ActiveFault:
        element, phases = fault.element, None
        if self._by_phase:
            phases = faulted_phases(self.context.topology, element, fault.type, fault.phases)
        struck = self.context.log(
            ev.FaultStruck,
            element.name,
            kind=element.kind,
            live=self.draws_current(element, phases) or self._is_in_island(element),
            temporary=fault.clears_after_trips is not None,
            **(phases._asdict() if phases else {}),
        )
        self.fault_changes += 1
        self._watch.add(element)
        earlier = self.faults.get(element)
        if earlier is None:
            self.faults[element] = ActiveFault(
                fault, element, struck, fault.clears_after_trips, phases
            )
        elif fault.clears_after_trips is None and earlier.trips_to_clear is None:
            earlier.again.append(fault)
        elif fault.clears_after_trips is None:
            earlier.given, earlier.trips_to_clear = fault, None
        if earlier and earlier.phases and phases:
            earlier.phases = earlier.phases.joined(phases)
        self.changed(struck)
        return self.faults[element]

    def _is_in_island(self, place: Element) -> bool:
        supply = self.energised
        return bool(supply.islands) and supply.is_live(place) and not self.supply.is_live(place)

    def remove_fault(self, event: ev.Repair | ev.FaultCleared) -> None:
        self.faults.pop(event.place, None)
        self.fault_changes += 1

    def live_faults(self) -> list[ActiveFault]:
        """In the order in which they struck."""
        if self._by_phase:
            return [f for f in self.faults.values() if self.draws_current(f.element, f.phases)]
        live = map(self.faults.__getitem__, self._watch.live(self.supply, self.faults))
        return sorted(live, key=lambda fault: fault.struck.id)

    def flow_before(self) -> PowerFlowResult | None:
        """The power flow that the latest one replaced."""
        return self._running.previous() if self._running else self._flow_before

    def changed(self, cause: ev.Event) -> None:
        # Of several changes in one instant, a closing is what brings load back.
        if not (self._settling and isinstance(self.cause, ev.Close | ev.Reclose | ev.UnitStart)):
            self.cause = cause
        if not self._settling:
            self._settling = True
            self.context.later(0, self.settle, Phase.SETTLE)

    def until(self, condition: Callable[[], bool], bus: int | None = None) -> simpy.Event:
        """Fires, with the cause as its value, once the solved grid meets the condition.

        Naming the `bus` whose supply and voltage alone it reads saves asking in vain.
        """
        event = self.context.env.event()
        if not self._settling and condition():
            event.succeed(self.cause)
        else:
            # It may hold already, if it was not asked just now.
            self._awaited.append((condition, event, bus))
            self._unasked.add(bus)
        return event

    def settle(self) -> None:
        if self.dispatch:
            self.dispatch(self._conditions(self.cold_load_if_restored))
        self._settling = False
        moved, self._moved = list(self.context.topology.buses_at(self._moved)), []
        self._follow_supply(moved)
        self._follow_load()
        self._follow_flow(moved)
        if self.context.settings.protection.load_trips:
            self.above_pickup = self.context.topology.derived(Pickups).above(self.flow)
            if self.above_pickup:
                self._await_load_changes()
        self._on_solved()
        awaited, self._awaited = self._awaited, []
        asked, self._unasked = self._unasked, set()
        if awaited and self.region is not None:
            asked.update([None], self.region.buses.tolist())
        for each in awaited:
            condition, event, bus = each
            if (self.region is None or bus in asked) and condition():
                event.succeed(self.cause)
            else:
                self._awaited.append(each)

    @property
    def normal_conditions(self) -> Conditions:
        """The present level of load and generation, had nothing happened."""
        return Conditions(
            self.conditions.loads, self.conditions.load_scale, self.conditions.generation_scale
        )

    @property
    def is_normal(self) -> bool:
        """Whether every switch, DER and load is as if nothing had happened."""
        undisturbed = not (self.grid.offline or self.conditions.cold_load or self._ramping)
        return undisturbed and self.state == self.context.topology.normal

    @property
    def cold_load_if_restored(self) -> tuple[tuple[str, float], ...]:
        return self._cold_load.factors(self.context.now_s, self.context.now_s)

    def _follow_flow(self, moved: list[int]) -> None:
        if self._running is None:
            self._flow_before = getattr(self, "flow", None)
            self.flow = self._solve(self.state, self.conditions)
        else:
            self.flow, self.region = self._running.follow(self.supply, self.conditions, moved)
        if self.island_flows or self._had_islands:
            self.flow, self.region = reduce(merged, self.island_flows, self.flow), None
            self._had_islands = bool(self.island_flows)
        if self.flow.converged:
            self.last_converged = self.flow
        elif (before := self.flow_before()) and before.converged:
            self.last_converged = before

    def _follow_supply(self, moved: list[int]) -> None:
        """`moved` are the buses at the switches that have."""
        context, before = self.context, self.supply
        self.supply = context.topology.supply(self.state)
        self.just_lost, restored = self.supply.changes_since(before)
        self._watch.touch((*moved, *restored))
        before, self.energised = self.energised, self.grid.energised(context.topology)
        if before.islands or self.energised.islands:
            self.just_lost, restored = self.energised.changes_since(before)
        lost, partly = self.just_lost, dict[str, str]()
        if self._by_phase:
            lost, restored, partly = self._by_phase.follow(
                self.state, self.intact, self.grid.forming
            )
        if lost or restored or partly:
            buses = context.case.buses
            if self._by_phase:
                kw, weighted_pct = self._by_phase.unserved()
            else:
                kw, weighted_pct = (each.update(lost, restored) for each in self._unserved)
            event = context.log(
                ev.SupplyChanged,
                self.cause.element,
                self.cause,
                lost=[buses[bus].name for bus in sorted(lost)],
                restored=[buses[bus].name for bus in sorted(restored)],
                unserved_kw=round(kw * context.settings.grid.load_scale, 6),
                weighted_unserved_pct=round(weighted_pct, 9),
                live_phases=partly or None,
            )
            self._cold_load = self._cold_load.after(event.t_s, event.lost, event.restored)

    def _conditions(self, cold_load: tuple[tuple[str, float], ...]) -> Conditions:
        settings, now_s = self.context.settings, self.context.now_s
        level = steps_between(settings.profile, now_s, now_s)[0]
        return Conditions(
            settings.grid.loads,
            settings.grid.load_scale * level.load,
            level.generation,
            self.grid.offline,
            cold_load,
            self._ramping,
            self.intact,
            self.output,
        )

    def _follow_load(self) -> None:
        context, now_s = self.context, self.context.now_s
        level = steps_between(context.settings.profile, now_s, now_s)[0]
        cold_load = self._cold_load.factors(now_s)
        self.conditions = self._conditions(cold_load)
        coldest = max((factor for _, factor in cold_load), default=1.0)
        if (level.load, level.generation, coldest) != self._factors:
            self._factors = (level.load, level.generation, coldest)
            context.log(
                ev.LoadChanged,
                "load",
                load=level.load,
                generation=level.generation,
                cold_load=coldest,
            )
        self._await_load_changes()

    def _await_load_changes(self) -> None:
        context, now_s, profile = self.context, self.context.now_s, self.context.settings.profile
        for t_s in (self._cold_load.next_change_s(now_s), next_step_s(profile, now_s)):
            if t_s is not None and t_s not in self._load_changes_s and self._disturbed:
                self._load_changes_s.add(t_s)
                context.later(t_s - now_s, self._load_changes)

    def _load_changes(self) -> None:
        if self._disturbed and not self._settling:
            self.changed(self.context.events[0])  # nothing but the time since the start led to it

    @property
    def _disturbed(self) -> bool:
        """The load of an undisturbed grid is not followed, so that idle time costs nothing."""
        return bool(self.faults or self.above_pickup or self.output) or not self.is_normal


def collapsed_bus(plant: Plant) -> str | None:
    """The weakest bus of a state that has no solution or lies below 0.5 pu, else None."""
    flow, supply, conditions = plant.flow, plant.connected, plant.conditions
    buses = plant.context.case.buses
    if flow.converged:
        collapsed = flow.lowest_pu < COLLAPSE_PU
        return buses[_weakest(flow, supply.order)].name if collapsed else None
    if len(supply.de_energised) == len(buses):
        return None
    for share in LOAD_BACKOFF:  # the same grid with less power in it shows which part gives way
        eased = replace(
            conditions,
            load_scale=conditions.load_scale * share,
            generation_scale=conditions.generation_scale * share,
        )
        flow = plant.model.solve(plant.supply.state, eased)
        if flow.converged:
            return buses[_weakest(flow, supply.order)].name
    in_loop = supply.topology.ends[supply.chords[0]][1] if supply.chords else supply.order[-1]
    return buses[in_loop].name


def _weakest(flow: PowerFlowResult, live: list[int]) -> int:
    v_pu = flow.v_min_pu[live]  # 0 at a bus on a dead phase
    return live[int(np.where(v_pu > 0, v_pu, np.inf).argmin())]
