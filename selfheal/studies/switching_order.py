"""A plan as an order to work from: a switch a step, from the trip to the plan and back to normal.

The sequence is the built-in controller's. So a live section changes its supply make before break
where a parallel holds, and no step energises a fault.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from selfheal.control.flisr.planning_state import PlanningState
from selfheal.control.flisr.transfers import return_by_breaking, sparing_order
from selfheal.grid import Element, State
from selfheal.restoration.pareto import Plan
from selfheal.restoration.planner import worst_violation
from selfheal.restoration.problem import Problem
from selfheal.restoration.return_to_normal import return_to_normal
from selfheal.restoration.switching_sequence import Step, safe_order
from selfheal.scenario.settings import GridSettings
from selfheal.studies.extremes import Extremes
from selfheal.studies.trips import Trips

NO_LOAD_KW = 1e-6


class _Move(BaseModel):
    model_config = ConfigDict(frozen=True)

    step: int  # from 1, through both parts of the order
    action: Literal["open", "close", "start", "stop"]
    switch: str  # or the unit that starts or stops
    operated: Literal["remote", "manual"]
    purpose: str
    restored_kw: float  # below 0 if the step interrupts load
    unserved_kw: float  # after it
    warning: str | None = None


class OrderStep(Extremes, _Move):
    """One step, and the grid after it."""


class SwitchingOrder(NamedTuple):
    tripped: tuple[str, ...]
    restoration: tuple[OrderStep, ...]
    return_to_normal: tuple[OrderStep, ...]


def switching_order(
    problem: Problem, faults: Sequence[Element], before: State, plan: Plan
) -> SwitchingOrder:
    """`before` is the state in which the faults struck, and the one to return to."""
    tripped = Trips(problem.topology, before, problem.criteria[0].conditions).of(faults)
    sheet = _Sheet(problem, before.union(tripped), before, faults)
    target = plan.applied_to(problem.state)
    planning = _planning(problem, sheet.state, faults)
    steps = sparing_order(planning, target, may_transfer=True, may_break=True)
    out = [*sheet.record(_any_order(planning, target) if steps is None else steps)]
    out += sheet.start_islands(plan)
    back = [*sheet.stop_islands(plan)]
    sheet.faults = ()
    while sheet.state != before:
        back += sheet.record(_towards(_planning(problem, sheet.state, ()), before))
    return SwitchingOrder(tripped, tuple(out), tuple(back))


def _planning(problem: Problem, state: State, faults: Iterable[Element]) -> PlanningState:
    nothing, most_deg = frozenset[str](), GridSettings().parallel_max_deg
    present = replace(problem, state=state, locked=nothing)
    return PlanningState(present, frozenset(faults), nothing, nothing, True, most_deg)


def _towards(planning: PlanningState, normal: State) -> Sequence[Step]:
    """Some way back: with no interruption if there is one, or else by the shortest."""
    topology, state = planning.topology, planning.state
    stays = normal - topology.normal
    tests = planning.keeps_faults_isolated, planning.within_limits, planning.is_in_phase

    def ways() -> Iterator[Sequence[Step]]:
        yield return_to_normal(topology, state, stays, *tests).steps
        yield return_by_breaking(planning, stays, for_limits=True, by_hand=True)

    for steps in ways():
        end = state
        for step in steps:
            end = step.applied_to(end)
        if len(end ^ normal) < len(state ^ normal):
            return steps
    return _any_order(planning, normal)


def _any_order(planning: PlanningState, target: State) -> list[Step]:
    """Break before make. If even that violates a limit, the sheet warns of it."""
    topology, state = planning.topology, planning.state
    safe = safe_order(topology, state, target, planning.is_safe)
    opening, closing = tuple(sorted(target - state)), tuple(sorted(state - target))
    return [Step(open=opening), Step(close=closing)] if safe is None else safe


def _openings_together(steps: Iterable[Step]) -> list[Step]:
    """Joins plain openings that follow one another. One that ends a parallel stays by itself."""
    joined: list[Step] = []
    for step in steps:
        is_plain = all(each == Step(open=each.open) for each in (*joined[-1:], step))
        if joined and is_plain and not any(each.parallel for each in joined[-2:]):
            joined[-1] = Step(open=joined[-1].open + step.open)
        else:
            joined.append(step)
    return joined


class _Sheet:
    """Works the steps one switch at a time, and writes down what each does."""

    def __init__(
        self, problem: Problem, state: State, normal: State, faults: Sequence[Element]
    ) -> None:
        self.state, self.faults = state, faults
        self._problem, self._topology, self._normal = problem, problem.topology, normal
        self._scale = problem.criteria[0].conditions.load_scale
        self._count, self._islanded_kw = 0, 0.0
        self._unserved_kw = self._grid_unserved_kw()
        self._tripped_der = self._der_without_supply()

    def record(self, steps: Iterable[Step]) -> Iterator[OrderStep]:
        for step in _openings_together(steps):
            # The switches that isolate a fault come first, as on any switching order.
            openings = sorted(step.open, key=lambda name: name not in self._problem.locked)
            for name in (*openings, *step.close):
                was_radial = self._topology.supply(self.state).radial
                self.state ^= {name}
                self._tripped_der |= self._der_without_supply()
                action: Literal["open", "close"] = "open" if name in self.state else "close"
                gain_kw = self._unserved_kw - self._grid_unserved_kw()
                purpose = self._purpose(name, was_radial, gain_kw)
                purpose += f"; {step.reason}" if step.reason else ""
                is_remote = self._topology.switches[name].kind == "remote"
                yield self._line(action, name, purpose, is_remote)

    def start_islands(self, plan: Plan) -> Iterator[OrderStep]:
        for island in plan.islands:
            first = island.stages[0]
            if first.buses:
                self._islanded_kw += self._kw_of(first.buses)
                more = "; the plan's stages give its later switching" * (len(island.stages) > 1)
                line = self._line("start", island.unit, f"form an island{more}")
                # The grid's flow has no islands in it, and the plan's lowest voltage has.
                yield line.model_copy(update=dict(Extremes(v_min_pu=plan.v_min_pu)))

    def stop_islands(self, plan: Plan) -> Iterator[OrderStep]:
        """From the last stage of each."""
        for stage in (stage for island in plan.islands for stage in island.stages[1:]):
            self.state = self.state.difference(stage.close).union(stage.open)
        running = {each.unit: self._kw_of(each.stages[-1].buses) for each in plan.islands}
        self._islanded_kw = sum(running.values())
        self._unserved_kw = self._grid_unserved_kw() - self._islanded_kw
        for island in plan.islands:
            if island.stages[-1].buses:
                self._islanded_kw -= running[island.unit]
                yield self._line("stop", island.unit, "end the island before the grid returns")
        self._islanded_kw, self._tripped_der = 0, frozenset()

    def _purpose(self, name: str, was_radial: bool, gain_kw: float) -> str:
        switch = self._topology.switches[name]
        if name in self.state:
            if not was_radial:
                return "end the parallel"
            if self.faults and name in self._problem.locked:
                return "isolate the fault"
            if gain_kw < -NO_LOAD_KW:
                return "interrupt load"
            return "back to normal" if name in self._normal else "sectionalise"
        if not self._topology.supply(self.state).radial:
            return "make a parallel"
        if switch.kind == "fuse":
            return "replace the fuse"
        if gain_kw > NO_LOAD_KW:
            return "restore through the tie" if name in self._normal else "restore"
        return "prepare the path" if self.faults else "back to normal"

    def _line(
        self,
        action: Literal["open", "close", "start", "stop"],
        name: str,
        purpose: str,
        is_remote: bool = True,
    ) -> OrderStep:
        before_kw = self._unserved_kw
        self._count += 1
        self._unserved_kw = max(self._grid_unserved_kw() - self._islanded_kw, 0)
        return OrderStep(
            step=self._count,
            action=action,
            switch=name,
            operated="remote" if is_remote else "manual",
            purpose=purpose,
            restored_kw=round(before_kw - self._unserved_kw, 9) + 0.0,
            unserved_kw=self._unserved_kw,
            warning=self._warning(action == "close"),
            **dict(Extremes.of(self._problem, self.state)),
        )

    def _warning(self, has_closed: bool) -> str | None:
        """A plan counts on every generator, but one that has lost its supply is off for a while."""
        problem = self._problem
        if violation := worst_violation(problem, self.state):
            return violation
        if not (has_closed and self._tripped_der):
            return None
        off = problem.criteria[0].conditions.offline | self._tripped_der
        criteria = tuple(
            replace(each, conditions=replace(each.conditions, offline=off))
            for each in problem.criteria
        )
        violation = worst_violation(replace(problem, criteria=criteria), self.state)
        return violation and f"until the generators that tripped are back, {violation}"

    def _grid_unserved_kw(self) -> float:
        return self._topology.supply(self.state).unserved_kw * self._scale

    def _kw_of(self, buses: Iterable[str]) -> float:
        indices = [self._topology.bus_index[bus] for bus in buses]
        return self._topology.demand.kw_of(indices) * self._scale

    def _der_without_supply(self) -> frozenset[str]:
        topology, unfed = self._topology, self._topology.supply(self.state).de_energised
        return frozenset(b for b in topology.generator_buses if topology.bus_index[b] in unfed)
