"""Logs each power flow, and the violations as they begin, get worse and end."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from selfheal.events import types as ev
from selfheal.grid import Supply, Topology
from selfheal.powerflow.angles import angle_across_deg
from selfheal.powerflow.limits import Bounds, Limits, LimitViolation
from selfheal.powerflow.results import Floats, Indices, PowerFlowResult, Region
from selfheal.sim.plant import Plant, collapsed_bus


class Worst(NamedTuple):
    element: str
    value: float | None = None
    limit: float | None = None

    @property
    def size(self) -> float:
        return abs((self.value or 0) - (self.limit or 0))


Violations: TypeAlias = dict[tuple[ev.ViolationKind, bool], Worst]  # by kind, and if inherited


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
        self._before: Supply | None = None  # at the last review
        self._is_incremental = grid.is_incremental(len(self.context.case.buses))
        self._values: tuple[Floats, Floats] | None = None  # as the log has them, if incremental
        self._beyond: tuple[Bounds, Region] | None = None  # where the last flow broke these bounds
        self._logged = self.context.topology.derived(_logged_flows)
        self._open: Violations = {}
        self._parallels: set[frozenset[int]] = set()

    @property
    def _limits(self) -> Limits:
        return self._normal_limits if self.plant.is_normal else self._emergency_limits

    @property
    def _bounds(self) -> Bounds:
        return self.plant.model.bounds(self._limits)

    def review(self, unseen_fault: str | None) -> None:
        plant, context = self.plant, self.context
        if self._is_incremental:
            values, within_limits = self._changed_values(), False
        else:
            logged = self._logged(plant.flow, self._bounds)
            values = {"v_pu": logged.v_pu, "current_a": logged.current_a}
            within_limits = logged.within_limits
        inherited, new = ([], []) if within_limits else self._violations(self._beyond_limits())
        context.log(
            ev.Solved,
            context.case.name,
            plant.cause,
            converged=plant.flow.converged,
            loss_kw=round(plant.flow.loss_kw, 3),
            breaches=new,
            **values,
        )
        found: Violations = {
            (each.kind, is_inherited): Worst(each.element, each.value, each.limit)
            for is_inherited, group in ((True, inherited), (False, new))
            for each in group
        }
        if (bus := collapsed_bus(plant)) is not None:
            found["collapse", False] = Worst(bus)
        if (branch := self._forbidden_loop()) is not None:
            found["loop", False] = Worst(branch)
        if unseen_fault is not None:
            found["unseen_fault", False] = Worst(unseen_fault)
        self._log_changes(found)
        self._before = plant.supply

    def _changed_values(self) -> dict[str, object]:
        """The fields of a flow on a large grid: all values the first time, and then the changes."""
        flow, region = self.plant.flow, self.plant.region
        if self._values is None:
            self._values = v_pu, current_a = flow.v_pu.round(6), flow.current_a.round(2)
            return {"v_pu": tuple(v_pu.tolist()), "current_a": tuple(current_a.tolist())}
        buses, branches = region or (np.arange(len(each)) for each in self._values)
        buses, v_pu = _update(self._values[0], buses, flow.v_pu[buses].round(6))
        branches, current_a = _update(self._values[1], branches, flow.current_a[branches].round(2))
        changes = ev.FlowChanges(buses=buses, v_pu=v_pu, branches=branches, current_a=current_a)
        ev.share_fields_set(changes)
        return {"v_pu": (), "current_a": (), "changes": changes}

    def _beyond_limits(self) -> Region:
        """A limit can be broken only where one was before, or where the flow has changed."""
        bounds, region = self._bounds, self.plant.region
        if region is None or self._beyond is None or self._beyond[0] is not bounds:
            region = None
        elif any(map(len, self._beyond[1])):
            region = Region.union((region, self._beyond[1]))
        self._beyond = bounds, bounds.narrowed(self.plant.flow, region)
        return self._beyond[1]

    def _violations(self, beyond: Region) -> tuple[list[LimitViolation], list[LimitViolation]]:
        """The worst violation of each kind that the normal state has too, and that it has not."""
        model, flow, bounds = self.plant.model, self.plant.flow, self._bounds
        if not (found := bounds.worst(flow, beyond)):
            return [], []
        inherited = model.inherited_limits(self.plant.normal_conditions, self._limits)
        if not inherited.tolerated:
            return [], _as_logged(found)
        wider = model.bounds(inherited)
        return _as_logged(bounds.worst(flow, beyond, wider)), _as_logged(wider.worst(flow, beyond))

    def _forbidden_loop(self) -> str | None:
        """A branch of a loop that is not a declared parallel, or a crew's new fuse."""
        plant, branches = self.plant, self.context.case.branches
        if not plant.connected.chords:
            self._parallels.clear()
            return None
        loops = {frozenset(loop): loop for loop in plant.connected.loops}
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
        if closed is None or self._before is None or (flow := self.plant.flow_before()) is None:
            return None
        branch, network = self.context.topology.branch_index[closed], self.plant.model.network
        angle_deg = angle_across_deg(network, self._before, flow, branch)
        return None if angle_deg is None else round(angle_deg, 3) + 0.0

    def _log_changes(self, found: Violations) -> None:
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


def _update(logged: Floats, rows: Indices, values: Floats) -> tuple[Any, Any]:
    """Brings some rows up to date. Returns those that differed, and their values."""
    differs = values != logged[rows]
    logged[rows] = values
    return rows[differs].tolist(), values[differs].tolist()


def _as_logged(violations: list[LimitViolation]) -> list[LimitViolation]:
    return [replace(each, value=round(each.value, 6)) for each in violations]
