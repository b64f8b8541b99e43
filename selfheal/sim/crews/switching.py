"""Switching crews: each works the manual switches of one incident at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any

from selfheal.events import types as ev
from selfheal.grid.feeder_groups import FeederGroups, Groups
from selfheal.scada.messages import Command
from selfheal.scenario.travel import CREW_STAYS_S
from selfheal.sim.crews.dispatcher import LISTED_CREWS
from selfheal.sim.crews.fleet import Crew, Fleet, Subject, WorkOrder
from selfheal.sim.plant import ActiveFault, Plant


@dataclass(eq=False)
class Operation:
    switch: str
    command: Command
    sent: ev.CommandSent
    arrived_s: float
    by_hand: dict[str, Any] = field(default_factory=dict)  # the fields of `ev.ByHand`


@dataclass(eq=False)
class CallOut:
    """The manual switching of one incident."""

    groups: Groups = frozenset()
    area: frozenset[int] = frozenset()  # the buses that its lockouts de-energised
    faults: list[ActiveFault] = field(default_factory=list)  # not yet repaired
    queue: list[Operation] = field(default_factory=list)  # with a crew, the first is under way
    crew: Crew | None = None
    active_s: float = 0  # its last lockout or operation
    # With no `crews.speed_kmh`, one journey of `manual_s` ends with the first operation.
    needs_journey: bool = True
    journey_ends_s: float | None = None


class SwitchingCrews:
    def __init__(self, plant: Plant, fleet: Fleet, work: Callable[[Operation], None]) -> None:
        self.plant, self.context, self.fleet, self._work = plant, plant.context, fleet, work
        self.settings = self.context.settings.switching
        self._groups = self.context.topology.derived(FeederGroups)
        # Under `first-fault`, the whole grid is one call-out.
        self._only = CallOut() if self.settings.journey == "first-fault" else None
        self._calls = [self._only] if self._only else []  # the latest to be called on comes last
        self._repaired_since_fault = False
        self._count = self.context.settings.crews.switching
        # Of a limited number of crews: the call-out that each served last.
        self._pool: dict[Crew, CallOut] = {
            fleet.add("switching"): CallOut() for _ in range(min(self._count or 0, LISTED_CREWS))
        }
        self._unserved: list[CallOut] = []  # that wait for a crew, first come first
        self._worked_s: dict[str, float] = {}  # by switch

    @property
    def orders(self) -> list[Operation]:
        return [operation for call in self._calls for operation in call.queue]

    def switches_since(self, t_s: float) -> Iterator[str]:
        """Those that have been worked since then, or are still to be."""
        self._worked_s = {name: at_s for name, at_s in self._worked_s.items() if at_s >= t_s}
        yield from self._worked_s
        yield from (operation.switch for operation in self.orders)

    def before_fault(self) -> None:
        if self._only and (self._repaired_since_fault or not self.plant.faults):
            self._only.needs_journey = True
        self._repaired_since_fault = False

    def call_out(self, lockout: ev.Lockout, faults: list[ActiveFault]) -> None:
        for crew, served in self._pool.items():
            if not served.faults:
                self.fleet.send_home(crew)
        if self._only:
            return
        groups, lost = self._groups.of_switch(lockout.element), self.plant.just_lost
        if isinstance(lockout, ev.UnitStop):
            groups = self._groups.of(faults[0].element)
        was_hidden = not all(fault.struck.live for fault in faults)

        def is_its_own(call: CallOut) -> bool:
            if any(a is b or _struck_together(a, b) for a in faults for b in call.faults):
                return True
            is_there = was_hidden or call.queue or lockout.t_s - call.active_s <= CREW_STAYS_S
            return bool(is_there and call.faults) and not lost.isdisjoint(call.area)

        call = next(filter(is_its_own, reversed(self._calls)), None) or CallOut()
        call.groups, call.area, call.active_s = call.groups | groups, call.area | lost, lockout.t_s
        call.faults += [fault for fault in faults if fault not in call.faults and not fault.cleared]
        finished = (c for c in self._calls if c.groups <= groups and not (c.faults or c.queue))
        gone = {call, *finished}
        self._calls = [*(each for each in self._calls if each not in gone), call]

    def repaired(self, fault: ActiveFault) -> None:
        """Those who have made the repair are on site, so switching there needs no `manual_s`."""
        self._repaired_since_fault = True
        for call in [each for each in self._calls if each is self._only or fault in each.faults]:
            call.faults = [other for other in call.faults if other is not fault]
            call.needs_journey = False
            if not call.faults:  # or it may be on its way to another of them
                call.journey_ends_s = None
            self._calls = [*(each for each in self._calls if each is not call), call]

    def order(self, operation: Operation) -> None:
        queued = [other.command.op for other in self.orders if other.switch == operation.switch]
        if queued[-1:] == [operation.command.op]:
            return  # a crew has this order already
        call = self._only or self._call_for(operation.switch)
        call.queue.append(operation)
        if call.crew:
            self._set_out(call)
            if len(call.queue) == 1:
                self._start(call)
        elif call not in self._unserved:
            self._unserved.append(call)
            self._serve()

    def recall(self, name: str) -> None:
        for call in self._calls:
            under_way = call.queue[:1] if call.crew else []
            for operation in [other for other in call.queue if other.switch == name]:
                call.queue.remove(operation)
                fields = {"op": operation.command.op, "reason": "recalled"} | operation.by_hand
                self.context.log(ev.CommandDropped, name, operation.sent, **fields)
            if under_way and call.queue[:1] != under_way:
                self._start(call)

    def _call_for(self, name: str) -> CallOut:
        """The one that has the switch in hand, or in its area, or else on its feeders."""
        topology, groups = self.context.topology, self._groups.of_switch(name)
        ends = topology.ends[topology.branch_index[topology.switches[name].branch or ""]]
        calls = [call for call in reversed(self._calls) if call.groups & groups]
        if not calls:
            self._calls.append(CallOut(groups))
            return self._calls[-1]
        return min(
            calls,
            key=lambda call: (
                all(o.switch != name for o in call.queue),
                call.area.isdisjoint(ends),
            ),
        )

    def _serve(self) -> None:
        """Gives crews to the call-outs that wait, or looks again when one may be free."""
        self._unserved = [call for call in self._unserved if call.queue]
        while self._unserved and (crew := self._free_crew(self._unserved[0])):
            call = self._unserved.pop(0)
            if self._count:
                self._pool[crew].crew, self._pool[crew].needs_journey = None, True
                self._pool[crew] = call
            call.crew = crew
            self._set_out(call)
            self._start(call)
        if self._unserved and (wait_s := min(map(self._stays_s, self._pool))) < inf:
            self.context.later(wait_s, self._serve)

    def _stays_s(self, crew: Crew) -> float:
        """How much longer one of the pool is bound to its call-out."""
        if self._pool[crew].queue:
            return inf
        left_s = crew.done_s + CREW_STAYS_S - self.context.now_s if self._pool[crew].crew else 0
        return max(round(left_s, 6), 0)

    def _free_crew(self, call: CallOut) -> Crew | None:
        """The nearest; but one whose own incident still has a fault is the last to be taken."""
        if self._count is None:
            return self.fleet.add("switching")
        free = [crew for crew in self._pool if not self._stays_s(crew)]
        if not free and len(self._pool) < self._count:
            free.append(self.fleet.add("switching"))
            self._pool[free[0]] = CallOut()
        site = self.fleet.site(Subject("switch", call.queue[0].switch))
        return min(
            free,
            key=lambda crew: (bool(self._pool[crew].faults), self.fleet.travel_s(site, crew.bus)),
            default=None,
        )

    def _set_out(self, call: CallOut) -> None:
        if call.needs_journey:
            call.needs_journey = False
            call.journey_ends_s = self.context.now_s + self.settings.manual_s

    def _start(self, call: CallOut) -> None:
        crew, now_s, takes_s = call.crew, self.context.now_s, self.settings.manual_step_s
        assert crew is not None
        if not call.queue:
            self.fleet.release(crew)
            self._serve()
            return
        operation = call.queue[0]
        subject = Subject("switch", operation.switch)
        self.fleet.send(crew, WorkOrder("switch", subject, takes_s, operation.sent))
        if self.context.settings.crews.speed_kmh:
            takes_s = crew.done_s - now_s
        elif call.journey_ends_s is not None and call.journey_ends_s >= now_s:
            crew.arrives_s = max(call.journey_ends_s - takes_s, now_s)
            crew.done_s, takes_s = call.journey_ends_s, call.journey_ends_s - now_s
        travel_s = round(crew.arrives_s - now_s, 6)
        operation.by_hand = {"crew": crew.name, "sent_s": now_s, "travel_s": travel_s}
        self.context.later(takes_s, partial(self._finish, call, operation))

    def _finish(self, call: CallOut, operation: Operation) -> None:
        if operation in call.queue:
            call.queue.remove(operation)
            call.active_s = self._worked_s[operation.switch] = self.context.now_s
            if (call.journey_ends_s or 0) <= self.context.now_s + 1e-6:
                call.journey_ends_s = None
            self._work(operation)
            self._start(call)


def _struck_together(a: ActiveFault, b: ActiveFault) -> bool:
    return a.struck.t_s == b.struck.t_s and a.struck.live and b.struck.live
