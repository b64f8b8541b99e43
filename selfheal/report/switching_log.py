"""The switching order of a run, as it was worked."""

from collections.abc import Iterator
from typing import NamedTuple

from selfheal.events import types as ev
from selfheal.report.excerpt import Excerpt
from selfheal.report.steps import RunStep
from selfheal.results.island_narrative import STOPS
from selfheal.results.islands import TRIPS


class SwitchingRecord(NamedTuple):
    t_s: float
    action: str
    switch: str
    by: str  # empty for a command that was not carried out
    commanded_s: float | None
    note: str
    unserved_kw: float  # after all that happened at that instant

    @property
    def failed(self) -> bool:
        return not self.by


def switching_order(excerpt: Excerpt, steps: list[RunStep]) -> Iterator[SwitchingRecord]:
    """Every operation of a switch or a unit, and every command that was not carried out."""
    run, unserved_kw = excerpt.run, {step.t_s: step.unserved_kw for step in steps}
    loops = {event.after for event in excerpt.events if isinstance(event, ev.Parallel)}
    switches = run.scenario.case.topology.switches
    for event in excerpt.events:
        match event:
            case ev.Trip(cause=cause, lockout=lockout, shot=shot):
                blows = switches[event.element].kind == "fuse"
                note = "" if blows else "locked out" if lockout else f"shot {shot}"
                note = "voltage collapse" if cause == "collapse" else note
                if cause == "overload":
                    note = ", ".join(filter(None, ("load above its pick-up", note)))
                action, by = "blow" if blows else "trip", "protection"
            case ev.Reclose():
                action, by, note = "reclose", "protection", ""
            case ev.Open() | ev.Close():
                action, by = event.event, "remote" if event.by == "remote" else "crew"
                notes = {"new fuse": event.by == "new_fuse", "closed transition": event.id in loops}
                notes["synchronised"] = isinstance(event, ev.Close) and event.synchronised
                note = ", ".join(text for text, holds in notes.items() if holds)
            case ev.UnitStart():
                action, by, note = "start", "remote", "a unit, which holds an island"
            case ev.UnitStop(cause="command"):
                action, by, note = "stop", "remote", "a unit"
            case ev.UnitStop():
                action, by = (
                    ("trip", "protection") if event.cause in TRIPS else ("hand over", "unit")
                )
                note = STOPS[event.cause]
            case ev.CommandFailed() | ev.CommandDropped() if event.op != "poll":
                action, by, note = event.op, "", f"not done: {failure_reason(event)}"
            case _:
                continue
        command = None if event.after is None else run.events[event.after]
        is_ordered = isinstance(command, ev.CommandSent) and command.element == event.element
        commanded_s = command.t_s if command and is_ordered else None
        after_kw = unserved_kw[event.t_s]
        yield SwitchingRecord(event.t_s, action, event.element, by, commanded_s, note, after_kw)


def failure_reason(event: ev.CommandFailed | ev.CommandDropped) -> str:
    """The saved format calls an RTU a terminal."""
    return "RTU out" if event.reason == "terminal out" else event.reason
