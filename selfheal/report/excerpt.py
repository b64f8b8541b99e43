"""The part of a run that is shown step by step: all of it, unless it is long."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice

from selfheal.events import types as ev
from selfheal.events.state import GridState, whole_flow
from selfheal.report.formatting import clock
from selfheal.runner.folder import Run

WHOLE_INSTANTS = 1000  # a run with no more is shown whole
# Of a longer run. A page steps through them, its timeline scrolls, and a figure can do neither.
PAGE_INSTANTS, TIMELINE_INSTANTS, FIGURE_INSTANTS = 3000, 400, 60


@dataclass(frozen=True)
class Excerpt:
    """Whole instants in a row, and the grid as they find it."""

    run: Run
    events: Sequence[ev.Event]
    grid: GridState
    flow: ev.Solved | None

    @property
    def is_whole(self) -> bool:
        return len(self.events) == len(self.run.events)

    @property
    def from_s(self) -> float:
        return self.events[0].t_s

    @property
    def to_s(self) -> float:
        return self.events[-1].t_s

    def clock(self, t_s: float) -> str:
        return clock(t_s, epoch=self.run.scenario.epoch)

    @property
    def span(self) -> str:
        return f"{self.clock(self.from_s)} to {self.clock(self.to_s)}"


def timeline_part(excerpt: Excerpt) -> Excerpt:
    """What a page's timeline has room for, of all that the page steps through."""
    run = excerpt.run
    first = bisect_left(run.events, excerpt.from_s, key=lambda event: event.t_s)
    if _stop(run, first, WHOLE_INSTANTS) - first >= len(excerpt.events):
        return excerpt
    return replace(excerpt, events=excerpt.events[: _stop(run, first, TIMELINE_INSTANTS) - first])


def excerpt_of(run: Run, instants: int = PAGE_INSTANTS, at_s: float | None = None) -> Excerpt:
    """Of a long run, so many instants that hold `at_s`, or by default the first incident's start.

    They begin with the run if they can, or else with the latest fault.
    """
    if (stop := _stop(run, 0, WHOLE_INSTANTS)) == len(run.events):
        return _between(run, 0, stop)
    if at_s is None:
        at_s = run.summary.incidents[0].start_s if run.summary.incidents else 0
    now = max(bisect_right(run.events, round(at_s, 6), key=lambda event: event.t_s) - 1, 0)
    now_s = run.events[now].t_s
    fault_s = max((each.at_s for each in run.scenario.faults if each.at_s <= at_s), default=0)
    # A profile may fill the start of the run, and leave no room for what follows the fault.
    early = _stop(run, 0, instants // 2) > now
    for from_s in (0 if early else fault_s, now_s):
        first = bisect_left(run.events, round(from_s, 6), key=lambda event: event.t_s)
        if (stop := _stop(run, first, instants)) > now:
            break
    # It ends before its last fault, so as not to stop in the middle of a restoration.
    struck_s = [run.events[i].t_s for i in range(now, stop) if run.events[i].event == "fault"]
    if stop < len(run.events) and struck_s and struck_s[-1] > now_s:
        stop = bisect_left(run.events, struck_s[-1], key=lambda event: event.t_s)
    return _between(run, first, stop)


def _stop(run: Run, first: int, instants: int) -> int:
    """The index of the event after so many instants."""
    times_s = (run.events[i].t_s for i in range(first, len(run.events)))
    return first + sum(len(list(same)) for _, same in islice(groupby(times_s), instants))


def _between(run: Run, first: int, stop: int) -> Excerpt:
    grid = GridState(run.scenario.case.topology.normal)
    flow = next((event for event in run.events if isinstance(event, ev.Solved)), None)
    for event in islice(run.events, first):
        grid = grid.after(event)
    flow = whole_flow(flow, islice(run.events, first))
    return Excerpt(run, [run.events[i] for i in range(first, stop)], grid, flow)
