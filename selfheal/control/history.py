"""The past of the switches, pieced together from reports that may come late or out of order."""

from bisect import bisect_left, insort
from dataclasses import dataclass
from itertools import groupby
from math import inf
from operator import attrgetter

from selfheal.grid import State, Topology
from selfheal.scada.messages import SwitchReport
from selfheal.scenario.load import ColdLoad
from selfheal.scenario.settings import ColdLoadSettings

_time = attrgetter("t_s")


@dataclass(frozen=True)
class Moment:
    """What the reports up to one instant add up to."""

    t_s: float
    state: State
    moved_s: float  # when the state last changed
    last_move: dict[str, SwitchReport]  # what each switch last did, polls apart
    lost_s: dict[str, float]  # when each generator's bus last lost its supply
    cold_load: ColdLoad


class History:
    def __init__(self, topology: Topology, cold_load: ColdLoadSettings) -> None:
        self._topology = topology
        self._reports: list[SwitchReport] = []
        self.now = Moment(-inf, topology.normal, 0, {}, {}, ColdLoad(cold_load))
        self._moments = [self.now]

    def add(self, reports: list[SwitchReport]) -> None:
        """Puts reports in their place, and works everything after the earliest out again."""
        for report in reports:
            insort(self._reports, report, key=_true_order)
        from_s = min(map(_time, reports))
        del self._moments[bisect_left(self._moments, from_s, key=_time) :]
        since = self._reports[bisect_left(self._reports, from_s, key=_time) :]
        for t_s, instant in groupby(since, _time):
            self._moments.append(self._after(self._moments[-1], t_s, list(instant)))
        self.now = self._moments[-1]

    def state_before(self, t_s: float) -> State:
        return self._moments[bisect_left(self._moments, t_s, key=_time) - 1].state

    def _after(self, before: Moment, t_s: float, reports: list[SwitchReport]) -> Moment:
        topology, state = self._topology, before.state
        for report in reports:
            state = state - {report.switch} if report.closed else state | {report.switch}
        last_move = before.last_move | {r.switch: r for r in reports if r.cause != "poll"}
        was_dark, dark = topology.supply(before.state).dark, topology.supply(state).dark
        lost = {topology.case.buses[bus].name for bus in dark - was_dark}
        restored = (topology.case.buses[bus].name for bus in was_dark - dark)
        return Moment(
            t_s,
            state,
            before.moved_s if state == before.state else t_s,
            last_move,
            before.lost_s | dict.fromkeys(lost.intersection(topology.generator_buses), t_s),
            before.cold_load.after(t_s, lost, restored),
        )


def _true_order(report: SwitchReport) -> tuple[float, bool, bool, bool]:
    """Within one instant a move outranks a poll, a trip a closing, and a new fuse its blowing."""
    tripped = report.cause == "protection" and not report.closed
    return report.t_s, report.cause != "poll", report.cause == "crew", tripped
