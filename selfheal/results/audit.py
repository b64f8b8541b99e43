"""Checks a run against the safety rules, from its case and its event log alone.

The controller answers for what it had been told when a command left, and for no more.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

from pydantic import BaseModel, ConfigDict

from selfheal.events import types as ev
from selfheal.events.state import GridState, Move, is_commanded
from selfheal.grid import NONE, Case, Element, Supply
from selfheal.grid.units import Units
from selfheal.powerflow.angles import shift_across_deg, why_not_in_phase
from selfheal.restoration.sections import is_normal_pick_up

WORSE = 2e-6  # the log holds six decimals

Rule = Literal["forbidden_loop", "closed_onto_fault", "out_of_step", "limit_broken", "not_settled"]


class Finding(BaseModel):
    model_config = ConfigDict(frozen=True)

    rule: Rule
    t_s: float
    element: str
    detail: str


def audit(case: Case, events: Sequence[ev.Event]) -> list[Finding]:
    """Every violation of the safety rules by the controller, in order of time."""
    auditor = Auditor(case, events)
    return [finding for event in events for finding in auditor.read(event)]


class Auditor:
    """Reads a log event by event. `events` may still be growing."""

    def __init__(self, case: Case, events: Sequence[ev.Event]) -> None:
        self.topology, self.events = case.topology, events
        self.staged, self.parallel_max_deg = False, 180.0
        self.grid = GridState(self.topology.normal)
        self.supply = self.topology.supply(self.grid.open_switches)  # at the last power flow
        self.connected = self.supply  # likewise, and on through fuses that have a phase left
        self.flow: ev.Solved | None = None
        self.closings: list[ev.Close] = []  # commanded since the last power flow
        self.starts: list[ev.UnitStart] = []  # likewise
        self.last_move: ev.Event | None = None
        self.struck_s: dict[Element, float] = {}
        self.located: dict[Element, int] = {}  # the id of the report
        self.unreported_moves: set[int] = set()  # trips, reclosings and new fuses, by id
        self.last_move_report = -1  # the id of the latest first report of such a move
        self.stuck: set[str] = set()
        self.has_moved = False  # since the last power flow
        self.standing: set[str] = set()  # the kinds of violation from before the last move
        self.before = self.supply  # at the power flow before the last
        self.unavoidable: set[str] = set()  # the kinds of violation that a pick-up had to cause
        self.pick_up: tuple[Supply, Supply, list[Element]] | None = None  # the latest; faults known

    def read(self, event: ev.Event) -> Iterator[Finding]:
        before, self.grid = self.grid, self.grid.after(event)
        if isinstance(event, ev.Solved):
            yield from self._check_flow(event)
        elif isinstance(event, ev.Reported):
            self._note_report(event)
        elif isinstance(event, ev.Parallel):
            yield from self._check_parallel(event)
        elif isinstance(event, Move):
            self._note_move(event)
        elif isinstance(event, ev.UnitStart):
            self._note_flow_changes(event)
            self.starts.append(event)
        elif isinstance(event, ev.UnitStop):
            yield from self._check_trip(event, before)
        elif isinstance(event, ev.FaultStruck):
            self.struck_s.setdefault(event.place, event.t_s)
        elif isinstance(event, ev.Repair | ev.FaultCleared):
            self.struck_s.pop(event.place, None)
            self.located.pop(event.place, None)
        elif isinstance(event, ev.CommandFailed) and event.reason == "stuck":
            self.stuck.add(event.element)
        elif isinstance(event, ev.Start):
            self.staged = event.dg_support == "staged"
            self.parallel_max_deg = event.parallel_max_deg
        elif isinstance(event, ev.End):
            yield from self._check_end(event)

    def _note_move(self, move: Move) -> None:
        # A command to a switch with no supply on either side changes no flow.
        if not is_commanded(move) or self.supply.touches(move.element):
            self._note_flow_changes(move)
        if not is_commanded(move):
            # A new fuse is reported with its repair.
            reported_as = move.after if isinstance(move, ev.Close) else move.id
            self.unreported_moves.add(reported_as or 0)
        elif isinstance(move, ev.Close):
            self.closings.append(move)

    def _note_flow_changes(self, move: ev.Event) -> None:
        self.last_move, self.has_moved = move, True
        self.standing = {each.kind for each in self.flow.breaches} if self.flow else set()

    def _note_report(self, report: ev.Reported) -> None:
        if report.kind in ("switch", "unit") and report.after in self.unreported_moves:
            self.unreported_moves.remove(report.after)
            self.last_move_report = report.id
        elif isinstance(self.events[report.after or 0], ev.Mended):
            self.stuck.discard(report.element)
        elif report.kind == "fault" and report.place is not None:
            fault = Element(report.place, report.element)
            if self.struck_s.get(fault, float("inf")) <= report.sent_s:
                self.located.setdefault(fault, report.id)

    def _check_flow(self, flow: ev.Solved) -> Iterator[Finding]:
        supply, connected = self.grid.energised(self.topology), self.grid.connected(self.topology)
        if self.closings:
            yield from self._check_loops(connected)
            yield from self._check_faults(supply)
        if self.staged and self.flow is not None:
            self._note_unavoidable(flow, supply)
            yield from self._check_limits(self.flow, flow)
        self.has_moved = False
        self.before, self.supply, self.flow, self.closings = self.supply, supply, flow, []
        self.connected, self.starts = connected, []

    def _check_trip(self, stop: ev.UnitStop, before: GridState) -> Iterator[Finding]:
        """A unit trips at once, so no power flow shows what it tripped on."""
        topology, cause = self.topology, self.events[stop.after or 0]
        if stop.cause == "out_of_step":
            detail = f"it joined the island of {stop.element} to another source, out of step"
            yield _finding("out_of_step", cause, detail)
        supply = before.connected(topology)
        root = topology.derived(Units).by_name[stop.element].bus
        own = [start for start in self.starts if start.element == stop.element]
        for fault in self.located if stop.cause == "fault" else ():
            bus = supply.feeding_bus(fault)
            if bus != NONE and supply.source[bus] == root:
                yield from self._closings_onto(fault, supply, own)
        is_pick_up = cause in own or cause in self.closings
        is_too_much = stop.cause in ("overload", "step")
        if is_too_much and self.staged and is_pick_up and self._was_informed(cause):
            limit = "step_kw" if stop.cause == "step" else "rating"
            yield _finding("limit_broken", cause, f"it took {stop.element} beyond its {limit}")
        self._note_flow_changes(stop)
        if stop.cause not in ("command", "rejoined"):
            self.unreported_moves.add(stop.id)

    def _note_unavoidable(self, flow: ev.Solved, supply: Supply) -> None:
        kinds = {violation.kind for violation in flow.breaches}
        self.standing &= kinds
        if self.closings and (kinds or supply.unserved_kw < self.supply.unserved_kw):
            command_id = self.closings[-1].after or 0
            known = [fault for fault, report_id in self.located.items() if report_id < command_id]
            if kinds:
                self.unavoidable = (
                    set(kinds) if self._is_one_section(self.supply, supply, known) else set()
                )
            if supply.unserved_kw < self.supply.unserved_kw:
                self.pick_up = self.supply, supply, known
        self.unavoidable &= kinds
        # The load of such a section may pass a limit only later, as the profile rises.
        has_no_tie = self.topology.normal <= supply.state
        is_later = kinds > self.unavoidable and not self.has_moved and has_no_tie
        if is_later and self.pick_up and self._is_one_section(*self.pick_up):
            self.unavoidable = set(kinds)

    def _is_one_section(self, before: Supply, after: Supply, known: list[Element]) -> bool:
        def can_open(name: str) -> bool:
            return name not in self.stuck and self.topology.switches[name].kind != "fuse"

        return is_normal_pick_up(before, after, known, can_open)

    def _check_parallel(self, parallel: ev.Parallel) -> Iterator[Finding]:
        close, topology = self.events[parallel.after or 0], self.topology
        branch = topology.switches[parallel.element].branch
        if branch is None or not is_commanded(close) or not self._was_informed(close):
            return
        shift_deg = shift_across_deg(self.before, topology.branch_index[branch])
        angle_deg = shift_deg if parallel.angle_deg is None else parallel.angle_deg
        if cause := why_not_in_phase(angle_deg, shift_deg, self.parallel_max_deg):
            yield _finding("forbidden_loop", close, f"it made a parallel where {cause}")

    def _check_loops(self, supply: Supply) -> Iterator[Finding]:
        declared = sum(close.parallel for close in self.closings)
        if len(supply.loops) > len(self.connected.loops) + declared:
            close = min(reversed(self.closings), key=lambda close: close.parallel)
            if self._was_informed(close):
                yield _finding(
                    "forbidden_loop", close, f"it closed a loop: {self._names(supply.loops[-1])}"
                )

    def _check_faults(self, supply: Supply) -> Iterator[Finding]:
        topology, (_, restored) = self.topology, supply.changes_since(self.supply)
        reached = restored.union(topology.buses_at(close.element for close in self.closings))
        for fault in self.located:
            is_near = not reached.isdisjoint(topology.buses_of(fault))
            if is_near and supply.is_live(fault) and not self.supply.is_live(fault):
                yield from self._closings_onto(fault, supply)

    def _closings_onto(
        self, fault: Element, supply: Supply, starts: Sequence[ev.UnitStart] = ()
    ) -> Iterator[Finding]:
        """The moves that energise a located fault, and were commanded after its report."""
        on_path = supply.switches_to_source(fault)
        for move in (*starts, *(close for close in self.closings if close.element in on_path)):
            if self.located[fault] < (move.after or 0):
                detail = f"it energised the located fault on {fault.kind} {fault.name}"
                yield _finding("closed_onto_fault", move, detail)

    def _check_limits(self, before: ev.Solved, flow: ev.Solved) -> Iterator[Finding]:
        move = self.last_move
        if not before.converged or (flow.converged and not flow.breaches) or move is None:
            return
        is_ordered = is_commanded(move) or isinstance(move, ev.UnitStart)
        if not is_ordered or not self._was_informed(move) or self._follows_trip(flow):
            return
        if not flow.converged:
            yield _finding(
                "limit_broken", flow, f"the voltage collapsed after {move.element} moved"
            )
        sizes = {violation.kind: violation.size for violation in before.breaches}
        for violation in flow.breaches:
            is_worse = violation.size > sizes.get(violation.kind, -1) + WORSE
            drifts = violation.kind in self.standing and not self.has_moved  # as load and DER do
            if is_worse and not drifts and violation.kind not in self.unavoidable:
                size = f"{violation.value:g} against a limit of {violation.limit:g}"
                detail = f"{violation.kind} of {size}, after {move.element} moved"
                yield Finding(
                    rule="limit_broken", t_s=flow.t_s, element=violation.element, detail=detail
                )

    def _check_end(self, end: ev.End) -> Iterator[Finding]:
        if end.stopped:
            yield _finding("not_settled", end, end.stopped)
            return
        topology = self.topology
        for loop in topology.supply(self.grid.open_switches).loops:
            switches = (topology.switches[name] for name in topology.switches_on(loop))
            if any(switch.kind != "fuse" and switch.name not in self.stuck for switch in switches):
                yield _finding(
                    "forbidden_loop", end, f"a loop was left closed: {self._names(loop)}"
                )

    def _was_informed(self, move: ev.Event) -> bool:
        """Whether every trip and new fuse so far had been reported when the command left."""
        return not self.unreported_moves and self.last_move_report < (move.after or 0)

    def _follows_trip(self, flow: ev.Solved) -> bool:
        """Whether the change is the anti-islanding that a trip has set off."""
        cause = self.events[flow.after or 0]
        return isinstance(cause, ev.GeneratorTrip) and isinstance(
            self.events[cause.after or 0], ev.Lockout
        )

    def _names(self, branches: Sequence[int]) -> str:
        return ", ".join(self.topology.case.branches[branch].name for branch in branches)


def _finding(rule: Rule, event: ev.Event, detail: str) -> Finding:
    return Finding(rule=rule, t_s=event.t_s, element=event.element, detail=detail)
