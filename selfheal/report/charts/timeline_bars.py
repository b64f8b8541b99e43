"""The bars of the timeline: what each part of the system was doing, from when and to when."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Literal, NamedTuple, TypeAlias

from selfheal.events import types as ev
from selfheal.report.excerpt import Excerpt
from selfheal.report.formatting import listed, shortened
from selfheal.report.switching_log import failure_reason
from selfheal.results.crews import crew_work
from selfheal.results.islands import (
    TRIPS,
    holds_island,
    recharges,
    routine_reports,
    spans_s,
    unit_levels,
)
from selfheal.scada.messages import UNIT_OPS

MOST_CREWS = 12  # with a lane of their own
MOST_NAMES, MOST_LETTERS = 4, 64  # of the names on one bar
WORK = {"patrol": "patrol behind {}", "fuse": "renew fuse {}"}  # other tasks are verbs

BarStyle: TypeAlias = Literal["active", "passive", "failed"]


class Bar(NamedTuple):
    lane: str  # a key of timeline.LANES, or a crew
    from_s: float
    to_s: float
    text: str  # with {} for the elements, until like bars are merged
    style: BarStyle = "active"


def bars_of(excerpt: Excerpt) -> list[Bar]:
    """Like things that begin and end together share a bar. None goes beyond the excerpt."""
    elements: dict[Bar, dict[str, None]] = {}
    parts = _finished(excerpt), _unfinished(excerpt.events), _crews(excerpt), _violations(excerpt)
    for bar, element in chain(*parts, _units(excerpt)):
        bar = bar._replace(from_s=max(bar.from_s, excerpt.from_s))
        elements.setdefault(bar, {})[shortened(element, MOST_LETTERS)] = None
    bars = (
        bar._replace(text=bar.text.replace("{}", text, 1))
        for bar, names in elements.items()
        for text in _shared_out(bar, list(names))
    )
    return sorted(bars, key=lambda bar: (bar.from_s, -bar.to_s))


def _shared_out(bar: Bar, names: list[str]) -> list[str]:
    """Many names take several bars. But a poll's reply may tell of every switch in the grid."""
    fit = max(MOST_LETTERS // (max(map(len, names)) + 2), 1)
    if bar.lane == "SCADA reports" or "{}" not in bar.text:
        return [listed(names, min(fit, 2 * MOST_NAMES))]
    most = min(fit, MOST_NAMES)
    return [", ".join(names[i : i + most]) for i in range(0, len(names), most)]


def _finished(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    tripped_s: dict[str, float] = {}
    routine = routine_reports(excerpt.events)
    for event in (each for each in excerpt.events if each.id not in routine):
        if isinstance(event, ev.GeneratorTrip):
            tripped_s[event.element] = event.t_s
        if isinstance(event, ev.GeneratorReconnect):
            from_s = tripped_s.get(event.element, excerpt.from_s)
            yield Bar("Generators", from_s, event.t_s, "offline at {}", "passive"), event.element
        cause = event if event.after is None else excerpt.run.events[event.after]
        for bar in _ending_in(event, cause):
            yield bar, event.element


def _ending_in(event: ev.Event, cause: ev.Event) -> Iterator[Bar]:
    t_s = event.t_s
    match event:
        case ev.FaultStruck():
            yield Bar("Protection", t_s, t_s, "fault {}", "failed")
        case ev.Trip():
            yield Bar("Protection", event.since_s, t_s, "trip {}")
        case ev.Reclose():
            yield Bar("Protection", cause.t_s, t_s, "reclose {}", "passive")
        case ev.Reported():
            # A poll's reply repeats old indications with their first times.
            from_s = cause.t_s if isinstance(cause, ev.Polled) else event.sent_s
            yield Bar("SCADA reports", from_s, t_s, "{}")
        case ev.CommandDropped():
            yield Bar("SCADA commands", t_s, t_s, f"{{}} {failure_reason(event)}", "failed")
        case ev.CommandSent() if isinstance(cause, ev.Answered) and not cause.compute_s:
            yield Bar("Controller", t_s, t_s, "")
        case ev.Answered(compute_s=compute_s, observed_s=observed_s) if compute_s:
            if event.woken_by == "timer" and isinstance(cause, ev.Answered):
                yield Bar("Controller", cause.t_s, observed_s, "wait", "passive")
            yield Bar("Controller", observed_s, round(observed_s + compute_s, 6), "compute")
        case ev.Close(by="new_fuse"):
            yield Bar("Switches", t_s, t_s, "new fuse {}")
        case ev.UnitStart():
            yield Bar("SCADA commands", cause.t_s, event.arrived_s, "{}")
            yield Bar("Islands", event.arrived_s, t_s, "start {}", "passive")
        case ev.UnitStop(cause="command"):
            yield Bar("SCADA commands", cause.t_s, t_s, "{}")
        case ev.UnitStop(cause=why) if why in TRIPS:
            yield Bar("Islands", t_s, t_s, f"trip {{}}: {why.replace('_', ' ')}", "failed")
        case ev.Worked():
            if isinstance(cause, ev.CommandSent):
                yield Bar("SCADA commands", cause.t_s, event.arrived_s, "{}")
            if isinstance(event, ev.CommandFailed):
                lane = "Islands" if event.op in UNIT_OPS else "Switches"
                yield Bar(lane, event.arrived_s, t_s, "{} failed", "failed")
            elif isinstance(event, ev.Open | ev.Close):
                by_hand = " by hand" if event.by == "crew" else ""
                is_in_step = isinstance(event, ev.Close) and event.synchronised
                verb = "synchronise" if is_in_step else event.event
                yield Bar("Switches", event.arrived_s, t_s, f"{verb} {{}}{by_hand}")
        case ev.Patrolled(crew=None) if not isinstance(cause, ev.CrewSent):
            yield Bar("Crews", cause.t_s, t_s, "patrol", "passive")
        case ev.Repair() if not isinstance(cause, ev.CrewSent | ev.Patrolled):
            yield Bar("Crews", cause.t_s, t_s, "repair {} as recorded")


def _unfinished(events: Sequence[ev.Event]) -> Iterator[tuple[Bar, str]]:
    """Generators that are still off when the log ends."""
    latest = {
        e.element: e for e in events if isinstance(e, ev.GeneratorTrip | ev.GeneratorReconnect)
    }
    for bus, event in latest.items():
        if isinstance(event, ev.GeneratorTrip):
            yield Bar("Generators", event.t_s, events[-1].t_s, "offline at {}", "passive"), bus


def _units(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    """While each holds an island, and while it recharges from the grid."""
    run = excerpt.run
    for name, levels in unit_levels(run.scenario.case, run.events).items():
        for from_s, to_s in spans_s(levels, holds_island):
            if from_s <= excerpt.to_s and to_s >= excerpt.from_s:
                yield Bar("Islands", from_s, min(to_s, excerpt.to_s), "island of {}"), name
        for from_s, to_s in spans_s(levels, recharges):
            if from_s <= excerpt.to_s and to_s >= excerpt.from_s:
                yield (
                    Bar("Islands", from_s, min(to_s, excerpt.to_s), "recharge {}", "passive"),
                    name,
                )


def _crews(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    lanes: dict[str, str] = {}
    for work in crew_work(excerpt.run.scenario, excerpt.run.events):
        done_s = excerpt.run.events[-1].t_s if work.done_s is None else work.done_s
        if work.sent_s > excerpt.to_s or done_s < excerpt.from_s:
            continue
        own = work.crew.capitalize() if len(lanes) < MOST_CREWS else "Crews"
        lane, to_s = lanes.setdefault(work.crew, own), min(done_s, excerpt.to_s)
        arrived_s = to_s if work.arrived_s is None else min(work.arrived_s, to_s)
        if arrived_s > max(work.sent_s, excerpt.from_s):
            yield Bar(lane, work.sent_s, arrived_s, "travel", "passive"), work.element
        if arrived_s == work.arrived_s:
            text = WORK.get(work.task, f"{work.task} {{}}")
            if work.outcome == "stuck":
                yield Bar(lane, arrived_s, to_s, "{} failed", "failed"), work.element
            elif work.outcome == "done" and to_s == done_s:
                yield Bar(lane, arrived_s, to_s, text), work.element
            else:
                yield Bar(lane, arrived_s, to_s, f"{text}, unfinished", "passive"), work.element


def _violations(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    for each in excerpt.run.summary.violations:
        to_s = excerpt.to_s if each.to_s is None else min(each.to_s, excerpt.to_s)
        if each.from_s > excerpt.to_s or to_s < excerpt.from_s:
            continue
        text = f"{each.kind.replace('_', ' ')} at {{}}"
        style: BarStyle = "passive" if each.inherited else "active"
        yield Bar("Limits", each.from_s, to_s, text, style), each.element
