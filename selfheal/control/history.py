"""The past of the switches, pieced together from reports that may come late or out of order."""

from bisect import insort
from itertools import groupby

from selfheal.grid import State, Topology
from selfheal.scada.messages import SwitchReport
from selfheal.scenario.load import ColdLoad
from selfheal.scenario.settings import ColdLoadSettings


class History:
    def __init__(self, topology: Topology, cold_load: ColdLoadSettings) -> None:
        self._topology, self._cold_load_settings = topology, cold_load
        self._reports: list[SwitchReport] = []
        self._played = 0  # how many of them the attributes below take into account
        self._rewind()

    def add(self, reports: list[SwitchReport]) -> None:
        for report in reports:
            if self._played and report.t_s <= self._reports[self._played - 1].t_s:
                self._rewind()
            insort(self._reports, report, key=_true_order)
        for t_s, instant in groupby(self._reports[self._played :], lambda report: report.t_s):
            self._play(t_s, list(instant))
        self._played = len(self._reports)

    def state_before(self, t_s: float) -> State:
        earlier = (state for since_s, state in reversed(self._states) if since_s < t_s)
        return next(earlier, self._topology.normal)

    def _rewind(self) -> None:
        self.state = self._topology.normal
        self.moved_s = 0.0
        self.last_move: dict[str, SwitchReport] = {}  # what each switch last did, polls apart
        self.lost_s: dict[str, float] = {}  # when each bus last lost its supply
        self.cold_load = ColdLoad(self._cold_load_settings)
        self._states: list[tuple[float, State]] = []
        self._played = 0

    def _play(self, t_s: float, reports: list[SwitchReport]) -> None:
        before = self.state
        for report in reports:
            name = report.switch
            self.state = self.state - {name} if report.closed else self.state | {name}
            if report.cause != "poll":
                self.last_move[name] = report
        if self.state != before:
            self.moved_s = t_s
            self._states.append((t_s, self.state))
            buses, supply = self._topology.case.buses, self._topology.supply
            was_dark, dark = supply(before).dark, supply(self.state).dark
            lost = [buses[bus].name for bus in dark - was_dark]
            self.lost_s.update(dict.fromkeys(lost, t_s))
            self.cold_load.record(t_s, lost, (buses[bus].name for bus in was_dark - dark))


def _true_order(report: SwitchReport) -> tuple[float, bool, bool]:
    """Within one instant a move outranks a poll, and a trip a closing."""
    return report.t_s, report.cause != "poll", report.cause == "protection" and not report.closed
