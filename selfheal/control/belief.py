"""The estimated network state: the grid as far as the SCADA reports tell it."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby
from math import inf, nextafter
from operator import attrgetter

from selfheal.control.commands import INSTANT_S
from selfheal.control.fault_location import locate_faults
from selfheal.errors import SelfhealError
from selfheal.grid import Element, State, Supply, Topology
from selfheal.grid.phases import Poles, intact_poles
from selfheal.grid.units import Units, energised
from selfheal.scada import messages as msg
from selfheal.scada.messages import SwitchReport
from selfheal.scenario.profiles import ColdLoad
from selfheal.scenario.settings import ColdLoadSettings

_time = attrgetter("t_s")

# Where a state is this large, only the latest snapshots are kept, and one in as many of the rest.
MANY_OPEN, RECENT_SNAPSHOTS = 100, 64


@dataclass(frozen=True, slots=True)
class SwitchSnapshot:
    """What the reports up to one instant add up to."""

    t_s: float
    state: State
    moved_s: float  # when the state last changed
    lost_s: dict[str, float]  # when each generator's bus last lost its supply
    cold_load: ColdLoad
    forming: frozenset[str] = frozenset()  # the units that hold an island


class SwitchHistory:
    def __init__(self, topology: Topology, cold_load: ColdLoadSettings) -> None:
        self._topology = topology
        self._reports: list[SwitchReport | msg.UnitReport] = []
        self.now = SwitchSnapshot(-inf, topology.normal, 0, {}, ColdLoad(cold_load))
        self._snapshots = [self.now]
        self._thinned = 1  # so many of the snapshots are past being thinned out
        self.last_move: dict[str, SwitchReport] = {}  # what each switch last did, polls apart

    def add(self, reports: Sequence[SwitchReport | msg.UnitReport]) -> None:
        """Puts reports in their place, and works everything after the earliest out again."""
        for report in reports:
            insort(self._reports, report, key=_true_order)
            if report.kind == "unit":
                continue
            last = self.last_move.get(report.switch, report)
            if report.cause != "poll" and _true_order(report) >= _true_order(last):
                self.last_move[report.switch] = report
        from_s = min(map(_time, reports))
        del self._snapshots[bisect_left(self._snapshots, from_s, key=_time) :]
        self._thinned = min(self._thinned, len(self._snapshots))
        since = self._reports[bisect_right(self._reports, self._snapshots[-1].t_s, key=_time) :]
        for t_s, instant in groupby(since, _time):
            self._snapshots.append(self._after(self._snapshots[-1], t_s, list(instant)))
        self.now = self._snapshots[-1]
        is_long = len(self._snapshots) > self._thinned + 2 * RECENT_SNAPSHOTS
        if is_long and len(self.now.state) > MANY_OPEN:
            kept = self._snapshots[self._thinned : -RECENT_SNAPSHOTS : RECENT_SNAPSHOTS]
            self._snapshots[self._thinned : -RECENT_SNAPSHOTS] = kept
            self._thinned += len(kept)

    def state_before(self, t_s: float) -> State:
        snapshot = self._snapshots[bisect_left(self._snapshots, t_s, key=_time) - 1]
        first = bisect_right(self._reports, snapshot.t_s, key=_time)
        return _moved(
            snapshot.state, self._reports[first : bisect_left(self._reports, t_s, key=_time)]
        )

    def _after(
        self, before: SwitchSnapshot, t_s: float, reports: list[SwitchReport | msg.UnitReport]
    ) -> SwitchSnapshot:
        topology, state = self._topology, _moved(before.state, reports)
        forming = before.forming
        for report in reports:
            if report.kind == "unit":
                forming -= {report.unit}
                forming |= {report.unit} if report.status == "forming" else set()
        was = energised(topology, before.state, before.forming)
        now = energised(topology, state, forming)
        lost_s, cold_load = before.lost_s, before.cold_load
        if any(changes := now.changes_since(was)):
            buses = topology.case.buses
            lost, restored = ({buses[bus].name for bus in each} for each in changes)
            lost_s = lost_s | dict.fromkeys(lost.intersection(topology.generator_buses), t_s)
            cold_load = cold_load.after(t_s, lost, restored)
        moved_s = before.moved_s if (state, forming) == (before.state, before.forming) else t_s
        # The supply's state is equal, and is one object however often a long run comes back to it.
        return SwitchSnapshot(t_s, now.state, moved_s, lost_s, cold_load, forming)


def _moved(state: State, reports: list[SwitchReport | msg.UnitReport]) -> State:
    closed = {report.switch: report.closed for report in reports if report.kind == "switch"}
    for name, is_closed in closed.items():
        if is_closed == (name in state):
            state = state - {name} if is_closed else state | {name}
    return state


def _true_order(report: SwitchReport | msg.UnitReport) -> tuple[float, ...]:
    """Within one instant a move outranks a poll, a trip a closing, and a new fuse its blowing."""
    if report.kind == "unit":
        return report.t_s, report.number
    tripped = report.cause == "protection" and not report.closed
    return report.t_s, report.cause != "poll", report.cause == "crew", tripped


def _remembered_locations(topology: Topology) -> Callable[..., frozenset[Element]]:
    """A lockout is located again at each report until its patrol, most often to the same end."""
    return lru_cache(1024)(partial(locate_faults, topology))


class Belief:
    """A controller's estimate of the grid's state, made from the SCADA reports alone.

    It has the open switches (`state`), who has `supply`, the known and the suspected `faults`, and
    the latest measurements. It lags the true state, and knows no fault that has not been reported.
    Each controller finds its own as `self.belief`, up to date with the observation in hand.

    Reports count by the time at which they were made, in whatever order they arrive.
    """

    def __init__(self, first: msg.Observation) -> None:
        if first.grid is None or first.settings is None:
            raise SelfhealError("a controller must begin with observation 0, which has the grid")
        self.topology, self.settings = first.grid.topology, first.settings
        self.case = self.topology.case
        self.now_s = first.t_s
        self.stuck: frozenset[str] = frozenset()
        """Switches that have refused to move, and have not been mended since."""
        self.repairs: dict[Element, msg.ExpectedRepair] = {}
        """What the dispatcher expects of each located fault's repair."""
        self.crews = {crew.name: crew for crew in first.crews or ()}
        """Where each crew is, and what it does."""
        self.faults: frozenset[Element] = frozenset()
        """Where there is a fault or, by the indicators, may be one."""
        self.suspected: frozenset[Element] = frozenset()
        """Those of `faults` that come from the indicators, until a crew has patrolled."""
        self.tripped: frozenset[str] = frozenset()
        """Devices that have locked out, blown fuses among them, and are still open."""
        self.cycling: frozenset[str] = frozenset()
        """Devices that have tripped and will close again by themselves."""
        self.units: dict[str, msg.UnitReport] = {}
        """The latest report of each unit that has made one."""
        self.forming: frozenset[str] = frozenset()
        """The units that hold an island."""
        self.history = SwitchHistory(self.topology, self.settings.cold_load)
        self._first_scan = first.measurements or ()  # sorted in only if it is asked for
        self._measurements: dict[str, msg.MeasurementReport] = {}
        self._generators: dict[str, msg.GeneratorReport] = {}
        self._stuck_s: dict[str, tuple[float, bool]] = {}  # the latest failure or mending
        self._faulted_s: dict[Element, float] = {}
        self._repaired_s: dict[Element, float] = {}
        self._fired: dict[float, dict[tuple[str, str], None]] = {}  # indicators, by time of trip
        self._located: set[Element] = set()  # and not repaired since
        self._lockouts: dict[float, frozenset[str]] = {}  # by time
        self._unpatrolled: set[tuple[str, float]] = set()
        self._patrolled: set[tuple[str, float]] = set()
        self._island_faults: set[tuple[str, float]] = set()  # by unit, and the time of its trip

    @property
    def state(self) -> State:
        """The switches that are open."""
        return self.history.now.state

    @property
    def supply(self) -> Supply:
        """From the grid's sources, and from the units that hold islands."""
        return energised(self.topology, self.state, self.forming)

    def stored_kwh(self, unit: str) -> float:
        """What a unit holds by now, from its latest report. Infinite if that has no limit."""
        own, report = self.topology.derived(Units).by_name[unit], self.units.get(unit)
        if report is None or report.energy_kwh is None:
            return own.initial_kwh
        return own.left_kwh(report.energy_kwh, report.drain_kw, self.now_s - report.t_s)

    @property
    def measurements(self) -> dict[str, msg.MeasurementReport]:
        """The latest measurement at each remote switch."""
        if self._first_scan:
            first, self._first_scan = {report.switch: report for report in self._first_scan}, ()
            self._measurements = first | self._measurements
        return self._measurements

    @property
    def offline(self) -> frozenset[str]:
        """Buses whose generators have tripped, or will because they have lost their source."""
        lost_s, unfed = self.history.now.lost_s, self.supply.de_energised

        def is_online(bus: str) -> bool:
            report = self._generators.get(bus)
            if self.topology.bus_index[bus] in unfed:
                return False
            if report is None:
                return bus not in lost_s
            return report.online and report.t_s > lost_s.get(bus, -inf)

        return frozenset(bus for bus in self.topology.generator_buses if not is_online(bus))

    @property
    def intact(self) -> Poles:
        """The fuses that have blown on some phases only, each with the mask of the others."""
        return intact_poles((name, self.history.last_move[name].phases) for name in self.tripped)

    @property
    def ramping(self) -> dict[str, float]:
        """Buses whose generators are back but still ramp up, with the time of their full output."""
        ramp_s = self.settings.generators.ramp_s
        back = (report for report in self._generators.values() if ramp_s and report.online)
        return {r.bus: r.t_s + ramp_s for r in back if r.t_s + ramp_s > self.now_s + INSTANT_S}

    def update(self, observation: msg.Observation) -> None:
        self.now_s = observation.t_s
        moves = [report for report in observation.reports if report.kind == "switch"]
        if moves:
            self._note_moves(moves)
        self.repairs.update((each.element, each) for each in observation.repairs or ())
        self.crews.update((crew.name, crew) for crew in observation.crews or ())
        for report in observation.reports:
            self._note(report)
        if moves or any(r.kind not in ("measurement", "generator") for r in observation.reports):
            self.suspected = self._suspected()
            self.faults = self.suspected | self._located

    def _note(self, report: msg.Report) -> None:
        match report:
            case msg.MeasurementReport():
                if report.t_s >= self._measurements.get(report.switch, report).t_s:
                    self._measurements[report.switch] = report
            case msg.SwitchReport(lockout=True, collapse=False):
                if self.settings.scada.location == "indicators":
                    together = self._lockouts.get(report.t_s, frozenset())
                    self._lockouts[report.t_s] = together | {report.switch}
                    if (report.switch, report.t_s) not in self._patrolled:
                        self._unpatrolled.add((report.switch, report.t_s))
            case msg.GeneratorReport():
                if report.t_s >= self._generators.get(report.bus, report).t_s:
                    self._generators[report.bus] = report
            case msg.UnitReport():
                self._note_unit(report)
            case msg.FaultReport() | msg.RepairedReport():
                self._note_fault(report)
            case msg.IndicatorReport():
                self._fired.setdefault(report.t_s, {})[report.branch, report.end] = None
            case msg.PatrolReport():
                self._patrolled.add((report.switch, report.lockout_s))
                self._unpatrolled.discard((report.switch, report.lockout_s))
                for found in report.found:
                    self._note(found)
            case msg.CommandFailedReport(op="open" | "close", reason=reason) if (
                not reason.startswith(msg.CANNOT_SYNCHRONISE)
            ):
                self._note_stuck(report.switch, report.t_s, True)
            case msg.SwitchReport(mended=True):
                self._note_stuck(report.switch, report.t_s, False)

    def _note_unit(self, report: msg.UnitReport) -> None:
        if report.number >= self.units.get(report.unit, report).number:
            self.units[report.unit] = report
            self.forming = frozenset(n for n, r in self.units.items() if r.status == "forming")
        if report.cause:
            self.history.add([report])
        by_indicators = self.settings.scada.location == "indicators"
        if report.cause == "fault" and by_indicators:
            self._island_faults.add((report.unit, report.t_s))

    def _note_stuck(self, name: str, t_s: float, is_stuck: bool) -> None:
        """Within one instant the mending is the later, as a mended switch does not fail at once."""
        self._stuck_s[name] = max((t_s, not is_stuck), self._stuck_s.get(name, (-inf, True)))
        self.stuck = self.stuck - {name} if self._stuck_s[name][1] else self.stuck | {name}

    def _note_fault(self, report: msg.FaultReport | msg.RepairedReport) -> None:
        element = report.element
        times = self._faulted_s if report.kind == "fault" else self._repaired_s
        times[element] = max(report.t_s, times.get(element, -inf))
        if self._faulted_s.get(element, -inf) > self._repaired_s.get(element, -inf):
            self._located.add(element)
        else:
            self._located.discard(element)
            self.repairs.pop(element, None)

    def _suspected(self) -> frozenset[Element]:
        found: frozenset[Element] = frozenset()
        locate = self.topology.derived(_remembered_locations)
        for device, t_s in self._unpatrolled:
            before, together = self.history.state_before(t_s), self._lockouts[t_s]
            found |= locate(before, device, together, tuple(self._fired.get(t_s, ())))
        # A unit feeds too little current for an indicator, so the whole island is suspect.
        self._island_faults -= self._patrolled
        for unit, t_s in self._island_faults:
            found |= self._island_at(unit, t_s)
        return found

    def _island_at(self, unit: str, t_s: float) -> frozenset[Element]:
        state = self.history.state_before(nextafter(t_s, inf))
        start = Element("bus", self.topology.derived(Units).by_name[unit].row.bus)
        return self.topology.zone(start, lambda switch: switch.name in state).elements

    def _note_moves(self, moves: list[SwitchReport]) -> None:
        self.history.add(moves)
        moved = {move.switch for move in moves}
        last = filter(None, map(self.history.last_move.get, self.state & moved))
        trips = [move for move in last if move.cause == "protection" and not move.closed]
        self.tripped = self.tripped - moved | {trip.switch for trip in trips if trip.lockout}
        self.cycling = self.cycling - moved | {trip.switch for trip in trips if not trip.lockout}
