"""The true state of the grid. It is solved once for each instant in which something has changed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import simpy

from selfheal.events import types as ev
from selfheal.events.moves import Move, after_move
from selfheal.grid import Element, State, Topology
from selfheal.powerflow.flow import Conditions, Flow
from selfheal.powerflow.solve import solve
from selfheal.scenario import Fault
from selfheal.scenario.load import ColdLoad, next_step_s, steps_between
from selfheal.sim.world import Phase, World


@dataclass(eq=False)
class ActiveFault:
    given: Fault
    element: Element
    trips_to_clear: int | None  # None: it is permanent
    cleared: bool = False  # it has gone out by itself
    again: list[Fault] = field(default_factory=list)  # further permanent faults in the same place


class Plant:
    def __init__(self, world: World) -> None:
        self.world = world
        self.state: State = world.topology.normal
        self.supply = world.topology.supply(self.state)
        self.offline: frozenset[str] = frozenset()
        self.faults: dict[Element, ActiveFault] = {}
        self.cause: ev.Event = world.events[0]  # the latest change
        self.watchers: list[Callable[[], None]] = []  # called in order after each solution
        self._solve = _power_flow(world.settings.grid.power_flow)
        self._factors = (1.0, 1.0, 1.0)
        self._cold_load = ColdLoad(world.settings.cold_load)
        self._awaited: list[tuple[Callable[[], bool], simpy.Event]] = []
        self._settling = False
        self._load_changes_s: set[float] = set()
        self.conditions: Conditions
        self.flow: Flow
        self.v_pu = np.zeros(len(world.case.buses))  # of the last flow that had a solution

    def move(self, event: Move) -> None:
        self.state = after_move(self.state, event)
        self.changed(event)

    def set_online(self, event: ev.GeneratorTrip | ev.GeneratorReconnect) -> None:
        tripped = isinstance(event, ev.GeneratorTrip)
        self.offline = self.offline | {event.element} if tripped else self.offline - {event.element}
        self.changed(event)

    def changed(self, cause: ev.Event) -> None:
        # Of several changes in one instant, a closing is what brings load back.
        if not (self._settling and isinstance(self.cause, ev.Close | ev.Reclose)):
            self.cause = cause
        if not self._settling:
            self._settling = True
            self.world.later(0, self.settle, Phase.SETTLE)

    def until(self, condition: Callable[[], bool]) -> simpy.Event:
        """Fires, with the cause as its value, once the solved grid meets the condition."""
        event = self.world.env.event()
        if not self._settling and condition():
            event.succeed(self.cause)
        else:
            self._awaited.append((condition, event))
        return event

    def settle(self) -> None:
        self._settling = False
        self._follow_supply()
        self._follow_load()
        self.flow = self._solve(self.world.topology, self.state, self.conditions)
        if self.flow.converged:
            self.v_pu = self.flow.v_pu
        for watcher in self.watchers:
            watcher()
        awaited, self._awaited = self._awaited, []
        for condition, event in awaited:
            if condition():
                event.succeed(self.cause)
            else:
                self._awaited.append((condition, event))

    @property
    def normal_conditions(self) -> Conditions:
        """The present level of load and generation, had nothing happened."""
        return replace(self.conditions, offline=frozenset(), cold_load=())

    def _follow_supply(self) -> None:
        world, before = self.world, self.supply.dark
        self.supply = world.topology.supply(self.state)
        dark = self.supply.dark
        if dark != before:
            buses = world.case.buses
            event = world.log(
                ev.SupplyChanged,
                self.cause.element,
                self.cause,
                lost=[buses[bus].name for bus in sorted(dark - before)],
                restored=[buses[bus].name for bus in sorted(before - dark)],
                unserved_kw=round(self.supply.unserved_kw * world.settings.grid.load_scale, 6),
                weighted_unserved_pct=round(self.supply.weighted_unserved_pct, 9),
            )
            self._cold_load = self._cold_load.after(event.t_s, event.lost, event.restored)

    def _follow_load(self) -> None:
        world, now_s = self.world, self.world.now_s
        grid, profile = world.settings.grid, world.settings.profile
        level = steps_between(profile, now_s, now_s)[0]
        cold_load = self._cold_load.factors(now_s)
        self.conditions = Conditions(
            grid.loads, grid.load_scale * level.load, level.generation, self.offline, cold_load
        )
        coldest = max((factor for _, factor in cold_load), default=1.0)
        if (level.load, level.generation, coldest) != self._factors:
            self._factors = (level.load, level.generation, coldest)
            world.log(
                ev.LoadChanged,
                "load",
                load=level.load,
                generation=level.generation,
                cold_load=coldest,
            )
        for t_s in (self._cold_load.next_change_s(now_s), next_step_s(profile, now_s)):
            if t_s is not None and t_s not in self._load_changes_s and self._disturbed:
                self._load_changes_s.add(t_s)
                world.later(t_s - now_s, self._load_changes)

    def _load_changes(self) -> None:
        if self._disturbed and not self._settling:
            self.changed(self.world.events[0])  # nothing but the time since the start led to it

    @property
    def _disturbed(self) -> bool:
        """The load of an undisturbed grid is not followed, so that idle time costs nothing."""
        abnormal = self.state != self.world.topology.normal
        return bool(abnormal or self.faults or self.offline or self.conditions.cold_load)


def _power_flow(name: str) -> Callable[[Topology, State, Conditions], Flow]:
    if name == "sweep":
        return solve
    from selfheal.powerflow.reference import solve_with_pandapower

    return solve_with_pandapower
