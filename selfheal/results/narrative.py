"""The event log in words, for the terminal and the report."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

from selfheal.events import types as ev
from selfheal.events.state import GridState
from selfheal.results.island_narrative import IslandNarrator, listed
from selfheal.results.islands import RoutineReports
from selfheal.scada.messages import UNIT_OPS
from selfheal.scenario import Scenario

Lane: TypeAlias = Literal[
    "grid",
    "protection",
    "SCADA",
    "controller",
    "switches",
    "generators",
    "islands",
    "crews",
    "limits",
]

ERRANDS: dict[ev.Task | None, str] = {
    "patrol": "patrol behind ",
    "fuse": "renew fuse ",
    "mend": "mend switch ",
}


class TimelineEntry(NamedTuple):
    t_s: float
    lane: Lane
    text: str


class Narrator:
    """Must hear each event in order. `grid` is as the first one finds it."""

    def __init__(self, scenario: Scenario, grid: GridState | None = None) -> None:
        self._case, self._routine = scenario.case, RoutineReports()
        grid = grid or GridState(self._case.topology.normal)
        self._islands = IslandNarrator(self._case, grid, scenario.settings.grid.load_scale)
        self._t_s = 0.0
        self._names: dict[tuple[Lane, str], dict[str, None]] = {}

    def hear(self, event: ev.Event) -> None:
        if event.t_s != self._t_s:
            self._t_s, self._names = event.t_s, {}
        if not self._routine.is_one(event) and (phrase := _phrase(event)) is not None:
            switch = event.switch if isinstance(event, ev.CrewSent) else None
            self._names.setdefault(phrase, {})[switch or event.element] = None
        for text, unit in self._islands.phrases(event) if self._case.generators else ():
            self._names.setdefault(("islands", text), {})[unit] = None

    @property
    def lines(self) -> list[TimelineEntry]:
        """Of the latest instant, so far."""
        return [
            TimelineEntry(self._t_s, lane, text.replace("{}", listed(list(elements)), 1))
            for (lane, text), elements in self._names.items()
        ]


def describe_events(
    scenario: Scenario, events: Sequence[ev.Event], grid: GridState | None = None
) -> Iterator[TimelineEntry]:
    """A line for each thing that happened. Like things at one instant share a line.

    For a part of a log, `grid` is as its first event finds it.
    """
    narrator = Narrator(scenario, grid)
    for _, instant in groupby(events, lambda event: event.t_s):
        for event in instant:
            narrator.hear(event)
        yield from narrator.lines


def duration(seconds: float) -> str:
    """Seconds for short times, and hours and minutes beside them for long ones."""
    if seconds < 600:
        return f"{seconds:.2f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{seconds:.2f} s ({f'{hours} h ' if hours else ''}{minutes} min)"


def _phrase(event: ev.Event) -> tuple[Lane, str] | None:
    """The words for an event, with {} for its element. None if it is only bookkeeping."""
    match event:
        case ev.FaultStruck(kind=kind, temporary=temporary, live=live):
            where = f"{kind} {{}}" + ("" if live else ", which is de-energised")
            what = f"{event.type} fault ({event.phases})" if event.type else "fault"
            return "grid", f"{'temporary ' if temporary else ''}{what} on {where}"
        case ev.FaultCleared():
            return "grid", "the fault on {} has gone out"
        case ev.SupplyChanged(unserved_kw=kw, weighted_unserved_pct=pct):
            return (
                "grid",
                f"{kw:,.0f} kW unserved ({pct:.4g} % weighted)" if kw else "all load is served",
            )
        case ev.Trip():
            return "protection", _trip(event)
        case ev.Reclose():
            return "protection", "{} reclosed"
        case ev.GeneratorTrip():
            return "generators", "tripped at {}"
        case ev.GeneratorReconnect():
            return "generators", "back at {}"
        case ev.GeneratorRamp(share=1):
            return "generators", "at full output at {}"
        case ev.Reported(kind=kind, attempts=attempts):
            late = f" (attempt {attempts})" if attempts > 1 else ""
            return "SCADA", f"{kind.replace('_', ' ')} report arrives{late}: {{}}"
        case ev.CommandDropped(op=op, reason=reason):
            return "SCADA", f"'{op} {{}}' is dropped: {reason.replace('terminal', 'RTU')}"
        case ev.Answered(compute_s=compute_s) if compute_s:
            return "controller", f"computes for {compute_s:.2f} s"
        case ev.CommandSent(op="set_power", reason=why, p_kw=p_kw):
            to = "its own control" if p_kw is None else f"{p_kw:,.0f} kW"
            return "controller", f"commands: set {{}} to {to}" + (f" ({why})" if why else "")
        case ev.CommandSent(op=op, reason=why, crew=crew):
            whom = f" for {crew}" if crew else ""
            return "controller", f"commands: {op} {{}}{whom}" + (f" ({why})" if why else "")
        case ev.NotNormal(reason=reason):
            return "controller", f"{{}} stays abnormal: {reason}"
        case ev.Close(by="new_fuse"):
            return "crews", "new fuse at {}"
        case ev.Open(by=by) | ev.Close(by=by):
            done = "opened" if isinstance(event, ev.Open) else "closed"
            hand = f" by hand ({event.crew})" if event.crew else " by hand"
            done += " in synchronism" * (isinstance(event, ev.Close) and event.synchronised)
            return "switches", f"{{}} {done}" + (hand if by == "crew" else "")
        case ev.Parallel():
            return "switches", "closed transition through {}"
        case ev.CommandFailed(op="dispatch", reason=reason):
            return "crews", f"dispatch to {{}} refused: {reason}"
        case ev.CommandFailed(op=op, reason=reason):
            lane: Lane = "islands" if op in UNIT_OPS else "switches"
            return lane, f"{{}} failed to {op.replace('_', ' ')}: {reason}"
        case ev.CrewSent(crew=crew, task=task, travel_s=travel_s):
            away = f", {duration(travel_s)} away" if travel_s else ""
            errand = ERRANDS.get(task, "")
            if task == "patrol" and event.switch is None:
                errand = "patrol an island, for the fault on "
            return "crews", f"{crew or 'a crew'} is sent to {errand}{{}}{away}"
        case ev.CrewCalledAway(crew=crew):
            return "crews", f"{crew} is called away from {{}}"
        case ev.Mended(fuse=False):
            return "crews", "stuck switch {} mended"
        case ev.Patrolled(found=found):
            return "crews", "found the fault on {}" if found else "patrol finds no fault"
        case ev.Repair():
            return "crews", "{} repaired"
        case ev.Violation(kind=kind, value=value, inherited=inherited):
            unit = {"overload": "%", "overcurrent": "A"}.get(kind)
            size = "" if value is None else f": {value:.1f} {unit}" if unit else f": {value:.4f} pu"
            size = "" if kind == "open_phase" else size
            note = " (as in the normal state)" if inherited else ""
            return "limits", f"{kind.replace('_', ' ')} at {{}}{size}{note}"
        case ev.ViolationEnd(kind=kind) if kind != "live_island_reclose":
            return "limits", f"{kind.replace('_', ' ')} ends"
        case ev.End(stopped=stopped) if stopped:
            return "grid", f"the run of {{}} stopped: {stopped}"
    return None


def _trip(trip: ev.Trip) -> str:
    if trip.cause == "collapse":
        return "{} tripped on a voltage collapse"
    current = "" if trip.current_a is None else f" on {trip.current_a:,.0f} A"
    current += " of load" * (trip.cause == "overload")
    current += " to ground" * trip.ground
    if trip.phases:
        return f"{{}} blew{current}, and is open on phase {' and '.join(trip.phases)}"
    return f"{{}} tripped{current}" + (
        " and locked out" if trip.lockout else f" (shot {trip.shot})"
    )
