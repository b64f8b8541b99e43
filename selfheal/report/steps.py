"""A run's event log as the report reads it: its steps, and the plans that were made at some."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, takewhile
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from selfheal.events import types as ev
from selfheal.events.state import GridState, whole_flow
from selfheal.events.types import Planned
from selfheal.grid import Element, Topology
from selfheal.grid.priorities import share_of
from selfheal.grid.units import Units
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import PowerFlowResult
from selfheal.report.diagram.styles import Scene
from selfheal.report.excerpt import Excerpt
from selfheal.report.formatting import number
from selfheal.restoration.pareto import ParetoFront, Plan
from selfheal.results.islands import served_kw
from selfheal.results.narrative import Narrator, TimelineEntry
from selfheal.runner.folder import Run
from selfheal.scenario import Scenario

LOGGED_PU, LOGGED_A = 5e-7, 0.005  # the log's rounding, which must not show as a violation


@dataclass(frozen=True)
class RunStep:
    """An instant at which something happened, and the grid just after it."""

    t_s: float
    lines: tuple[TimelineEntry, ...]
    scene: Scene
    flow: ev.Solved | None  # None if there is no solution
    served_kw: float  # nominal load, as in the summary
    unserved_kw: float
    islands_kw: float  # the part of `served_kw` that islands carry
    v_range_pu: tuple[float, float] | None  # of the energised buses

    @property
    def load_status(self) -> str:
        load = f"{number(self.unserved_kw)} kW unserved" if self.unserved_kw else "all load served"
        return load + (f", {number(self.islands_kw)} kW on islands" if self.islands_kw else "")

    @property
    def status(self) -> str:
        load = self.load_status
        if self.v_range_pu is None:
            return load if self.flow else f"{load}, no power-flow solution"
        return "{}, {:.3f} to {:.3f} pu".format(load, *self.v_range_pu)


class StepReader:
    """Follows a log, whole or as it grows. `grid` and `flow` are as its first event finds them."""

    def __init__(self, scenario: Scenario, grid: GridState, flow: ev.Solved | None) -> None:
        self.t_s, self.grid, self._flow = 0.0, grid, flow
        self._scenario, self._narrator = scenario, Narrator(scenario, grid)
        self._flows: list[ev.Solved] = []  # since `_flow`; put together only when they are shown
        self._last: RunStep | None = None
        self._asides: list[ev.LoadChanged | Planned] = []  # of the instant; the terminal omits them

    def read(self, event: ev.Event) -> None:
        if event.t_s != self.t_s:
            self.t_s, self._asides = event.t_s, []
        self.grid = self.grid.after(event)
        self._narrator.hear(event)
        if isinstance(event, ev.Solved):
            self._flows.append(event)
        elif isinstance(event, ev.LoadChanged | Planned):
            self._asides.append(event)

    @property
    def lines(self) -> list[TimelineEntry]:
        """Of the latest instant, so far."""
        lines = self._narrator.lines
        for event in self._asides:
            if isinstance(event, ev.LoadChanged) and self.t_s:
                lines.append(TimelineEntry(self.t_s, "grid", _load_change(event)))
            elif isinstance(event, Planned) and not any(x.lane == "controller" for x in lines):
                lines.append(TimelineEntry(self.t_s, "controller", "plans"))
        return lines

    def step(self) -> RunStep:
        if self._last and self._last.scene.grid is self.grid and not self._flows:
            return replace(self._last, t_s=self.t_s, lines=tuple(self.lines))
        self._flow, self._flows = whole_flow(self._flow, self._flows), []
        self._last = step_of(self._scenario, self.t_s, self.lines, self.grid, self._flow)
        return self._last


def step_of(
    scenario: Scenario,
    t_s: float,
    lines: Iterable[TimelineEntry],
    grid: GridState,
    flow: ev.Solved | None,
) -> RunStep:
    topology, scale = scenario.case.topology, scenario.settings.grid.load_scale
    flow = flow if flow and flow.converged else None
    unserved = NetworkModel.of(topology).unserved_shares(
        grid.open_switches, grid.intact, grid.forming
    )
    total_kw, unserved_kw = sum(topology.demand.kw), share_of(topology.demand.kw, unserved)
    scene = Scene(grid, frozenset(_violating(scenario, flow) if flow else ()))
    islands_kw = sum(served_kw(scenario.case, grid).values()) if grid.forming else 0
    live_pu = list(filter(None, flow.v_pu)) if flow else []
    return RunStep(
        t_s,
        tuple(lines),
        scene,
        flow,
        served_kw=(total_kw - unserved_kw) * scale,
        unserved_kw=unserved_kw * scale,
        islands_kw=islands_kw * scale,
        v_range_pu=(min(live_pu), max(live_pu)) if live_pu else None,
    )


def steps_of(excerpt: Excerpt) -> list[RunStep]:
    """The first step is the state before the first event, even where a fault strikes at 0 s."""
    scenario, grid, flow, from_s = excerpt.run.scenario, excerpt.grid, excerpt.flow, excerpt.from_s
    is_normal = grid == GridState(scenario.case.topology.normal)
    opening = TimelineEntry(from_s, "grid", "the normal state" if is_normal else "the state so far")
    steps = [step_of(scenario, from_s, [opening], grid, flow)]
    reader = StepReader(scenario, grid, flow)
    for _, instant in groupby(excerpt.events, lambda event: event.t_s):
        for event in instant:
            reader.read(event)
        if reader.lines:
            steps.append(reader.step())
    return steps


def step_at(steps: list[RunStep], t_s: float) -> int:
    """The index of the step that holds at a time."""
    return max(bisect_right(steps, round(t_s, 6), key=lambda step: step.t_s) - 1, 0)


def restored_step(run: Run, steps: list[RunStep]) -> int:
    """The step to show first: the grid's last change before the first incident ends.

    If its islands have run out by then, it is the last change while they served the most.
    """
    incidents = run.summary.incidents
    end_s = incidents[0].end_s if incidents else None
    changes = (i for i in range(1, len(steps)) if steps[i].scene != steps[i - 1].scene)
    before_end = [i for i in changes if end_s is None or steps[i].t_s < end_s] or [0]
    if steps[before_end[-1]].islands_kw:
        return before_end[-1]
    fuller = (i for i in before_end if steps[i].unserved_kw < steps[before_end[-1]].unserved_kw)
    islanded = [i for i in fuller if steps[i].islands_kw]
    return max(islanded, key=lambda i: (steps[i].islands_kw, i), default=before_end[-1])


def _violating(scenario: Scenario, flow: ev.Solved) -> Iterator[Element]:
    """Each logged figure is judged at the end of its rounding that is nearer to normal."""
    model = NetworkModel.of(scenario.case.topology)
    v_pu, unlogged = np.array(flow.v_pu), np.empty(0)
    v_pu += np.where(v_pu > 0, np.sign(1 - v_pu) * LOGGED_PU, 0)
    current_a = np.array(flow.current_a) - LOGGED_A
    logged = PowerFlowResult(True, v_pu, current_a, unlogged, unlogged, 0, model.network.max_a)
    for each in model.bounds(scenario.settings.grid.limits).violations(logged):
        yield Element("branch" if each.kind == "overload" else "bus", each.element)
    for each in flow.breaches:  # the log has no current by device, only the worst overcurrent
        if each.kind == "overcurrent" and (branch := each.branch(scenario.case.topology)):
            yield Element("branch", branch)
        elif each.kind in ("overvoltage", "open_phase"):  # nor any phase but the lowest
            yield Element("bus", each.element)


def _load_change(event: ev.LoadChanged) -> str:
    cold = f", cold load up to {event.cold_load:.0%}" if event.cold_load > 1 else ""
    return f"load at {event.load:.0%}, generation at {event.generation:.0%}{cold}"


class PlanningRound(NamedTuple):
    t_s: float
    result: ParetoFront
    scenes: tuple[Scene, ...]  # the grid that each plan leads to


def logged_fronts(run: Run, from_s: float, to_s: float) -> Iterator[tuple[float, ParetoFront]]:
    """With their times, and without what another controller has logged in a form of its own."""
    events = takewhile(lambda event: event.t_s <= to_s, run.events)
    times_s = (event.t_s for event in events if isinstance(event, Planned))
    for t_s, document in zip(times_s, run.summary.plans, strict=False):
        if t_s < from_s:
            continue
        try:
            result = ParetoFront.model_validate(document)
        except ValidationError:
            continue
        if result.selected is None or 0 <= result.selected < len(result.front):
            yield t_s, result


def planning_rounds(excerpt: Excerpt, steps: list[RunStep]) -> list[PlanningRound]:
    topology, rounds = excerpt.run.scenario.case.topology, []
    for t_s, result in logged_fronts(excerpt.run, excerpt.from_s, excerpt.to_s):
        grid = steps[step_at(steps, t_s)].scene.grid
        start = frozenset(result.start_open)
        if "start_open" not in result.model_fields_set:
            start = topology.isolated_state(grid.faults)[0]
        # Islands that this round does not plan go on as they are.
        others = grid.forming - {each.unit for plan in result.front for each in plan.islands}
        scenes = (
            Scene(
                replace(
                    grid,
                    open_switches=plan.applied_to(start),
                    forming=others | _first_holders(topology, plan),
                )
            )
            for plan in result.front
        )
        rounds.append(PlanningRound(t_s, result, tuple(scenes)))
    return rounds


def _first_holders(topology: Topology, plan: Plan) -> set[str]:
    """Of its first stage. Another controller's plan may name what is no such unit."""
    named = {each.unit for each in plan.islands if each.stages and each.stages[0].buses}
    return named and named & {unit.name for unit in topology.derived(Units).grid_forming}
