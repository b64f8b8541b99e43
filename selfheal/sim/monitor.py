"""Logs each power flow, and the violations as they begin, get worse and end."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from selfheal.events import types as ev
from selfheal.grid import State, Topology
from selfheal.powerflow.angles import angle_across_deg
from selfheal.powerflow.limits import Bounds, Limits, LimitViolation
from selfheal.powerflow.results import PowerFlowResult
from selfheal.sim.plant import Plant, collapsed_bus


class Worst(NamedTuple):
    element: str
    value: float | None = None
    limit: float | None = None

    @property
    def size(self) -> float:
        return abs((self.value or 0) - (self.limit or 0))


class Logged(NamedTuple):
    """A power flow as it is logged. All events of the same flow share these tuples."""

    v_pu: tuple[float, ...]
    current_a: tuple[float, ...]
    within_limits: bool


def _logged_flows(topology: Topology) -> Callable[[PowerFlowResult, Bounds], Logged]:
    @lru_cache(topology.cache_size)
    def logged(flow: PowerFlowResult, bounds: Bounds) -> Logged:
        v_pu, current_a = flow.v_pu.round(6).tolist(), flow.current_a.round(2).tolist()
        return Logged(tuple(v_pu), tuple(current_a), bounds.are_met_by(flow))

    return logged


class Monitor:
    def __init__(self, plant: Plant) -> None:
        self.plant, self.context = plant, plant.context
        grid, pickups = self.context.settings.grid, self.context.settings.protection.load_trips
        self._normal_limits = replace(grid.limits, pickups=pickups)
        self._emergency_limits = replace(grid.emergency_limits, pickups=pickups)
        self._before: tuple[State, PowerFlowResult] | None = None  # at the last review
        self._logged = self.context.topology.derived(_logged_flows)
        self._open: dict[tuple[ev.ViolationKind, bool], Worst] = {}
        self._parallels: set[frozenset[int]] = set()

    @property
    def _limits(self) -> Limits:
        return self._normal_limits if self.plant.is_normal else self._emergency_limits

    @property
    def _bounds(self) -> Bounds:
        return self.plant.model.bounds(self._limits)

    def review(self, unseen_fault: str | None) -> None:
        plant, context = self.plant, self.context
        logged = self._logged(plant.flow, self._bounds)
        inherited, new = ([], []) if logged.within_limits else self._violations()
        context.log(
            ev.Solved,
            context.case.name,
            plant.cause,
            converged=plant.flow.converged,
            loss_kw=round(plant.flow.loss_kw, 3),
            breaches=new,
            v_pu=logged.v_pu,
            current_a=logged.current_a,
        )
        found: dict[tuple[ev.ViolationKind, bool], Worst] = {
            (violation.kind, is_inherited): Worst(
                violation.element, violation.value, violation.limit
            )
            for is_inherited, group in ((True, inherited), (False, new))
            for violation in group
        }
        if (bus := collapsed_bus(plant)) is not None:
            found["collapse", False] = Worst(bus)
        if (branch := self._forbidden_loop()) is not None:
            found["loop", False] = Worst(branch)
        if unseen_fault is not None:
            found["unseen_fault", False] = Worst(unseen_fault)
        self._log_changes(found)
        self._before = plant.state, plant.flow

    def _violations(self) -> tuple[list[LimitViolation], list[LimitViolation]]:
        """The worst violation of each kind that the normal state has too, and that it has not."""
        model, flow = self.plant.model, self.plant.flow
        inherited = model.inherited_limits(self.plant.normal_conditions, self._limits)
        new = model.bounds(inherited).violations(flow)
        old = (each for each in self._bounds.violations(flow) if each not in new)
        return _worst_of_each_kind(list(old)), _worst_of_each_kind(new)

    def _forbidden_loop(self) -> str | None:
        """A branch of a loop that is not a declared parallel, or a crew's new fuse."""
        plant, branches = self.plant, self.context.case.branches
        if not plant.supply.chords:
            self._parallels.clear()
            return None
        loops = {frozenset(loop): loop for loop in plant.supply.loops}
        self._parallels &= loops.keys()
        cause = plant.cause
        if isinstance(cause, ev.Close) and cause.parallel and cause.t_s == self.context.now_s:
            closed = self.context.topology.switches[cause.element].branch
            for key, loop in loops.items():
                names = [branches[branch].name for branch in loop]
                if key not in self._parallels and (closed is None or closed in names):
                    self._parallels.add(key)
                    fields = {"branches": names, "angle_deg": self._angle_deg(closed)}
                    self.context.log(ev.Parallel, cause.element, cause, **fields)
        for key, loop in loops.items():
            if key not in self._parallels:
                ties = (branch for branch in loop if branches[branch].normally_open)
                return branches[next(ties, loop[0])].name
        return None

    def _angle_deg(self, closed: str | None) -> float | None:
        """Across a branch, just before it closed a loop."""
        if closed is None or self._before is None:
            return None
        (state, flow), topology = self._before, self.context.topology
        branch, network = topology.branch_index[closed], self.plant.model.network
        angle_deg = angle_across_deg(network, topology.supply(state), flow, branch)
        return None if angle_deg is None else round(angle_deg, 3) + 0.0

    def _log_changes(self, found: dict[tuple[ev.ViolationKind, bool], Worst]) -> None:
        log, cause = self.context.log, self.plant.cause
        for key in [key for key in self._open if key not in found]:
            log(ev.ViolationEnd, self._open.pop(key).element, cause, kind=key[0], inherited=key[1])
        for key, finding in found.items():
            worst = self._open.get(key)
            if worst is None or finding.size > worst.size:
                self._open[key] = finding
                log(
                    ev.Violation,
                    finding.element,
                    cause,
                    event="violation" if worst is None else "violation_worse",
                    kind=key[0],
                    inherited=key[1],
                    value=finding.value,
                    limit=finding.limit,
                )


def _worst_of_each_kind(worst_first: list[LimitViolation]) -> list[LimitViolation]:
    worst: dict[str, LimitViolation] = {}
    for violation in worst_first:
        worst.setdefault(violation.kind, violation)
    return [LimitViolation(b.kind, b.element, round(b.value, 6), b.limit) for b in worst.values()]
