"""Who did what, where and when. Format 1 logs no names, so its crews are numbered as today's."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Literal, NamedTuple, TypeAlias

from selfheal.events import types as ev
from selfheal.grid import Topology
from selfheal.grid.units import Units
from selfheal.scenario import Scenario
from selfheal.scenario.travel import site_of

WorkOutcome: TypeAlias = Literal["done", "stuck", "called away", "unfinished"]


class CrewWork(NamedTuple):
    crew: str
    task: str  # patrol, repair, fuse, mend, open or close
    element: str  # of a patrol, the device that locked out, or the unit that tripped
    bus: str
    sent_s: float
    arrived_s: float | None  # None if it never did
    done_s: float | None = None
    outcome: WorkOutcome = "unfinished"

    def ended(self, t_s: float, outcome: WorkOutcome) -> "CrewWork":
        has_arrived = self.arrived_s is not None and self.arrived_s <= t_s
        return self._replace(
            arrived_s=self.arrived_s if has_arrived else None,
            done_s=None if outcome == "unfinished" else t_s,
            outcome=outcome,
        )


def crew_work(scenario: Scenario, events: Sequence[ev.Event]) -> list[CrewWork]:
    """Each work order that a crew set out on, in that order."""
    rows = [*_of_repair_crews(scenario, events), *_of_switching_crews(scenario, events)]
    return sorted(rows, key=lambda row: (row.sent_s, crew_order(row.crew)))


def crew_order(name: str) -> tuple[str, int]:
    """So that `repair 10` follows `repair 9`."""
    kind, _, number = name.rpartition(" ")
    return (kind, int(number)) if number.isdecimal() else (name, 0)


def _of_repair_crews(scenario: Scenario, events: Sequence[ev.Event]) -> Iterator[CrewWork]:
    topology, patrols = scenario.case.topology, scenario.settings.scada.location == "indicators"
    led_to_repair = {event.after for event in events if isinstance(event, ev.Repair)}
    begun: dict[int | None, CrewWork] = {}  # by the event that began it
    for event in events:
        if isinstance(event, ev.CrewSent):
            # A crew that has found a fault repairs it, unless it or another is sent at once.
            begun = {i: w for i, w in begun.items() if i != event.after and w.crew != event.crew}
            busy = {work.crew for work in begun.values()}
            crew = event.crew or next(n for i in count(1) if (n := f"repair {i}") not in busy)
            task = event.task or ("patrol" if patrols else "repair")
            element, bus = _destination(topology, event, task, events[event.after or 0])
            arrived_s = round(event.t_s + event.travel_s, 6)
            begun[event.id] = CrewWork(crew, task, element, bus, event.t_s, arrived_s)
        elif isinstance(event, ev.CrewCalledAway):
            for key in [key for key, work in begun.items() if work.crew == event.crew]:
                yield begun.pop(key).ended(event.t_s, "called away")
        elif isinstance(event, ev.Patrolled | ev.Repair | ev.Mended) and event.after in begun:
            yield (work := begun.pop(event.after).ended(event.t_s, "done"))
            if isinstance(event, ev.Patrolled) and (event.found or event.id in led_to_repair):
                element = event.element if event.found else work.element
                bus = site_of(topology, *event.place) if event.found else work.bus
                begun[event.id] = CrewWork(work.crew, "repair", element, bus, event.t_s, event.t_s)
    yield from (work.ended(events[-1].t_s, "unfinished") for work in begun.values())


def _destination(
    topology: Topology, sent: ev.CrewSent, task: str, cause: ev.Event
) -> tuple[str, str]:
    """The element and the bus. A patrol begins at the device or the unit that has tripped."""
    if task == "patrol" and isinstance(cause, ev.UnitStop):
        return cause.element, topology.derived(Units).by_name[cause.element].row.bus
    if switch := cause.element if task == "patrol" else sent.switch:
        return switch, site_of(topology, "switch", switch)
    return sent.element, site_of(topology, *sent.place)


def _of_switching_crews(scenario: Scenario, events: Sequence[ev.Event]) -> Iterator[CrewWork]:
    topology, free_s = scenario.case.topology, 0.0
    for event in events:
        if not isinstance(event, ev.ByHand) or event.element not in topology.manual_switches:
            continue
        command = events[event.after or 0]
        if not isinstance(command, ev.CommandSent) or command.op not in ("open", "close"):
            continue
        if event.sent_s is not None:
            sent_s, arrived_s = event.sent_s, event.sent_s + event.travel_s
        elif isinstance(event, ev.Worked):  # format 1, with its one crew
            sent_s, free_s = max(event.arrived_s, free_s), event.t_s
            arrived_s = max(event.t_s - scenario.settings.switching.manual_step_s, sent_s)
        else:
            continue  # dropped before any crew had turned to it
        crew, bus = event.crew or "switching 1", site_of(topology, "switch", event.element)
        work = CrewWork(crew, command.op, event.element, bus, sent_s, round(arrived_s, 6))
        if isinstance(event, ev.Worked):
            yield work.ended(event.t_s, "stuck" if isinstance(event, ev.CommandFailed) else "done")
        else:
            yield work.ended(event.t_s, "called away")
