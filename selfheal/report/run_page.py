"""The page of one run: what is drawn of it, and the frames that its script steps through."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from selfheal.events.state import GridState
from selfheal.events.types import Solved
from selfheal.grid.distances import coordinates
from selfheal.grid.names import element_label
from selfheal.grid.units import Units
from selfheal.powerflow.results import Floats
from selfheal.report.charts import canvas
from selfheal.report.charts.canvas import both_widths
from selfheal.report.charts.panels import dot_size, pareto_front, voltage_profile
from selfheal.report.charts.supply import supply_figure, time_distribution
from selfheal.report.charts.timeline import BOTTOM, LEFT, TOP, Timeline
from selfheal.report.charts.units import units_figure
from selfheal.report.diagram.folding import MOST_UNFOLDED, FeederTree, Fold, fold_around
from selfheal.report.diagram.geometry import DiagramGeometry, geometry_of
from selfheal.report.diagram.styles import MOVED_LEGEND, Scene, Styler, changing_buses, unit_colours
from selfheal.report.diagram.tooltips import of_level
from selfheal.report.excerpt import (
    PAGE_INSTANTS,
    TIMELINE_INSTANTS,
    Excerpt,
    excerpt_of,
    timeline_part,
)
from selfheal.report.formatting import counted, listed, number, shortened
from selfheal.report.frames import AnimationFrame, Patcher, moved_switches, switch_marks
from selfheal.report.island_tables import restoration_note, stage_changes, units_table
from selfheal.report.run_tables import (
    TIMES,
    faults_table,
    indices_table,
    later_load,
    period_text,
    spread_table,
)
from selfheal.report.steps import (
    PlanningRound,
    RunStep,
    planning_rounds,
    restored_step,
    step_at,
    steps_of,
    switching_order,
)
from selfheal.restoration.pareto import ParetoFront
from selfheal.results.islands import level_at, unit_levels
from selfheal.results.period import spreads_of
from selfheal.runner.comparison import side_by_side
from selfheal.runner.folder import Run

MOST_ROWS = 1000  # of a table
LEAST_DISTRIBUTED = 5  # incidents, for charts of their times
MOST_ROUNDS = 12  # on the page; each takes a chart
MOST_VALUES = 600_000  # changed voltages and currents, which bounds the size of the page
MOST_BUS_STEPS = 40_000_000  # buses times instants, which bounds the time and memory to make it
VALUES_PER_TEXT = 10  # that take as much room as what a unit is doing


class RunView:
    """All that is drawn step by step. The diagram is laid out when it is first needed."""

    def __init__(self, excerpt: Excerpt, can_unfold: bool = False) -> None:
        """A figure cannot unfold, so it folds only a schematic, which has no room for all."""
        self.excerpt, self.run, self._can_unfold = excerpt, excerpt.run, can_unfold
        self.steps = steps_of(excerpt)
        self.rounds = planning_rounds(excerpt, self.steps)
        self._planned = [scene for each in self.rounds[:MOST_ROUNDS] for scene in each.scenes]

    @cached_property
    def geometry(self) -> DiagramGeometry:
        case, scenes = self.run.scenario.case, {step.scene for step in self.steps}
        faults = {fault for scene in scenes for fault in scene.grid.faults}
        violations = {each for scene in scenes for each in scene.violations}
        violating = [case.topology.bus_index[name] for kind, name in violations if kind == "bus"]
        return geometry_of(case, faults, violating, self.fold)

    @cached_property
    def styler(self) -> Styler:
        topology = self.run.scenario.case.topology
        return Styler(self.geometry, unit_colours(topology, self.run.summary.units))

    @cached_property
    def fold(self) -> Fold | None:
        """Of a large grid, the feeders that look the same in every step and plan are folded."""
        topology = self.run.scenario.case.topology
        if len(topology.hops) <= MOST_UNFOLDED:
            return None
        if not self._can_unfold and coordinates(topology) is not None:
            return None
        inherited = self.steps[0].scene.violations
        scenes = [Scene(GridState(topology.normal), inherited), *(s.scene for s in self.steps)]
        scenes += (Scene(each.grid, inherited) for each in self._planned)
        return fold_around(topology, changing_buses(topology, dict.fromkeys(scenes)))

    @cached_property
    def buses(self) -> list[int]:
        """Those of the voltage profile."""
        fold = self.fold if self._can_unfold else None
        return sorted(fold.drawn if fold else range(len(self.run.scenario.case.buses)))

    def profile(self, step: RunStep | None, narrow: bool = False) -> Axes:
        """The voltage profile. With no step, the page's script draws the dots."""
        scenario = self.run.scenario
        now = [step.flow.v_pu[bus] for bus in self.buses] if step and step.flow else None
        names = [scenario.case.buses[bus].name for bus in self.buses]
        limits_pu = scenario.settings.grid.limits.by_bus(scenario.case.buses)[:, self.buses]
        return voltage_profile(names, limits_pu, now, self._range_pu, self.excerpt.is_whole, narrow)

    @cached_property
    def _range_pu(self) -> list[list[float]]:
        """Each bus's voltage in the normal state, at its lowest and at its highest."""
        first = next((event for event in self.run.events if isinstance(event, Solved)), None)
        normal = lowest = highest = self._voltages_pu(first)
        for flow in {id(step.flow): step.flow for step in self.steps}.values():
            v_pu = self._voltages_pu(flow)
            lowest, highest = np.fmin(lowest, v_pu), np.fmax(highest, v_pu)
        return [each.tolist() for each in (normal, lowest, highest)]

    def _voltages_pu(self, flow: Solved | None) -> Floats:
        """NaN where there is none."""
        if not (flow and flow.converged):
            return np.full(len(self.buses), np.nan)
        v_pu = np.take(flow.v_pu, self.buses)
        return np.where(v_pu > 0, v_pu, np.nan)


class FrameEncoder:
    """Encodes each frame as a patch on the last, so the script must read them in that order."""

    def __init__(self, view: RunView, drawn: Scene) -> None:
        """`drawn` is the scene that the first frame is a patch on."""
        self._view, self._patcher = view, Patcher(view.styler.style(drawn))
        case, marks = view.run.scenario.case, view.geometry.marks
        self._marks = switch_marks(case.topology, marks)
        self._levels = unit_levels(case, view.run.events)
        self.units = [case.topology.derived(Units).by_name[name] for name in self._levels]
        self._scene = drawn
        self._last_step: RunStep | None = None
        self._values = 0
        self.values_end_s: float | None = None  # from when voltages and currents are left out

    def of_step(self, step: RunStep) -> AnimationFrame:
        last, self._last_step = self._last_step, step
        lines = [(line.lane, line.text) for line in step.lines]
        frame = self._frame(self._view.excerpt.clock(step.t_s), step.status, lines, step.scene)
        if last:
            frame |= self._moved(moved_switches(last.scene.grid, step.scene.grid))
        return frame | self._flow(step, last) | self._units(step.t_s)

    def of_plans(self, planned: PlanningRound) -> Iterator[AnimationFrame]:
        for i, (plan, scene) in enumerate(zip(planned.result.front, planned.scenes, strict=True)):
            operations = {"close": plan.close, "open": plan.open}
            chosen = "chosen" if i == planned.result.selected else "not chosen"
            lines = [("plan", f"made at {self._view.excerpt.clock(planned.t_s)}, {chosen}")]
            lines += [(op, ", ".join(names)) for op, names in operations.items() if names]
            for island in plan.islands:
                for stage, change in stage_changes(island):
                    when = self._view.excerpt.clock(round(stage.from_s))
                    lines.append(("island", f"of {island.unit}, from {when}: {change}"))
            status = f"{number(plan.unserved_kw)} kW unserved"
            status += " on average; the first stage is drawn" * bool(plan.islands)
            frame = self._frame(counted(plan.operations, "operation"), status, lines, scene)
            yield frame | self._moved((*plan.close, *plan.open))

    def _moved(self, switches: Iterable[str]) -> AnimationFrame:
        """Another controller's plan may name what is no switch."""
        marks = sorted(self._marks[name] for name in switches if name in self._marks)
        return {"moved": marks} if marks else {}

    def _frame(self, title: str, status: str, lines: object, scene: Scene) -> AnimationFrame:
        frame = {"title": title, "status": status, "lines": lines}
        if scene != self._scene:
            self._scene = scene
            frame |= self._patcher.of_style(self._view.styler.style(scene))
        return frame

    def _flow(self, step: RunStep, last: RunStep | None) -> AnimationFrame:
        if self._values > MOST_VALUES and self.values_end_s is None:
            self.values_end_s = step.t_s
        if step.flow is None or self.values_end_s is not None:
            return {}
        if last and last.flow is step.flow:
            return {"voltages": [], "currents": []}
        patches = self._patcher.of_flow(step.flow)
        self._values += sum(len(stretch) for patch in patches.values() for stretch in patch)
        return patches

    def _units(self, t_s: float) -> AnimationFrame:
        """What each of `units` is doing, in words."""
        if not self.units or self.values_end_s is not None:
            return {}
        texts = [of_level(unit, level_at(self._levels[unit.name], t_s)) for unit in self.units]
        patch = self._patcher.patch("units", texts)
        self._values += VALUES_PER_TEXT * sum(map(len, patch))
        return {"units": patch}


def run_values(run: Run) -> dict[str, object]:
    """The values of templates/run.html. `data` is for its script."""
    instants = max(MOST_BUS_STEPS // len(run.scenario.case.buses), TIMELINE_INSTANTS)
    excerpt = excerpt_of(run, min(instants, PAGE_INSTANTS))
    view, timed = RunView(excerpt, can_unfold=True), timeline_part(excerpt)
    steps, rounds, first = view.steps, view.rounds[:MOST_ROUNDS], restored_step(run, view.steps)
    timed_steps = steps[: step_at(steps, timed.to_s) + 1]
    timeline, profiles = Timeline(timed, timed_steps, widen=True), both_widths(view.profile, None)
    encoder, incidents = FrameEncoder(view, steps[first].scene), _incidents(view)
    is_large = len(run.scenario.case.buses) > MOST_UNFOLDED
    data = {
        "first": first,
        "steps": [encoder.of_step(step) for step in steps],
        "rounds": [
            {"step": step_at(steps, each.t_s), "plans": list(encoder.of_plans(each))}
            for each in rounds
        ],
        "incidents": incidents,
        "openingBox": incidents[0]["box"] if is_large and incidents[1:] else None,
        "cursorX": [round(LEFT + timeline.x(step.t_s), 1) for step in timed_steps],
        "unitBuses": [unit.bus for unit in encoder.units],
        "profile": {
            "buses": view.buses,
            "dotSize": dot_size(len(view.buses)),
            "scales": [_scale_of(axes) for axes in profiles],
        },
    }
    drawing = view.styler.drawing(steps[first].scene)
    return {
        "run": run,
        "summary": run.summary,
        **_whole_run_values(run),
        "excerpt": excerpt,
        "timed": timed,
        "faults_shown": sum(event.event == "fault" for event in excerpt.events),
        "steps": steps,
        "drawing": drawing._replace(legend=[*drawing.legend, MOVED_LEGEND]),
        "data": data,
        "values_end_s": encoder.values_end_s,
        "timeline": timeline.figure(),
        "box": {"width": timeline.width, "left": LEFT, "top": TOP, "end": timeline.height - BOTTOM},
        "profile": [canvas.figure_of(axes) for axes in profiles],
        "rounds": rounds,
        "first_round": _first_round(rounds),
        "fronts": [list(zip(*both_widths(_front_chart, r.result), strict=True)) for r in rounds],
        "orders": list(switching_order(excerpt, steps)),
    }


def _incidents(view: RunView) -> list[dict[str, object]]:
    """Those that can be stepped to. `box` is the part of the diagram to show."""
    run, excerpt, found = view.run, view.excerpt, []
    for n, incident in enumerate(run.summary.incidents, start=1):
        if excerpt.from_s <= incident.start_s <= excerpt.to_s:
            faults = listed([shortened(name, 24) for name in incident.faults], 2) or "no fault"
            title = f"{n}. {excerpt.clock(incident.start_s)}: {faults}"
            step = step_at(view.steps, incident.start_s)
            labels, grid = set(incident.faults), view.steps[step].scene.grid
            topology = run.scenario.case.topology
            own = (each for each in grid.faults if element_label(topology, each) in labels)
            buses = sorted({bus for fault in own for bus in topology.buses_of(fault)})
            found.append({"number": n, "title": title, "step": step, "box": _box(view, buses)})
    return found


def _box(view: RunView, buses: list[int]) -> list[float] | None:
    """The left, top, right and bottom of these buses; on a large grid, of their feeders."""
    topology = view.run.scenario.case.topology
    if len(topology.hops) > MOST_UNFOLDED:
        of_bus = topology.derived(FeederTree).of_bus
        feeders = {of_bus[bus] for bus in buses}
        buses = [bus for bus in view.buses if of_bus[bus] in feeders]
    points = np.array([view.geometry.layout.buses[bus] for bus in buses])
    ends = (end(axis) for end in (np.min, np.max) for axis in (points.real, points.imag))
    return [round(float(each), 1) for each in ends] if buses else None


def _scale_of(profile: Axes) -> list[float]:
    """Where the first bus is at 0 pu, and how far the next bus and 1 pu are from there."""
    origin = canvas.place(profile, 0, 0)
    unit = canvas.place(profile, 1, 1) - origin
    return [origin.real, origin.imag, unit.real, unit.imag]


def _whole_run_values(run: Run) -> dict[str, object]:
    """The tables and charts that cover the whole run, however long, and each of its variants."""
    runs, scenario = side_by_side(run), run.scenario
    is_many = len(runs) > 1 or len(run.summary.incidents) > 1
    is_log = is_many or scenario.log is not None
    has_incidents = any(each.summary.incidents for each in runs.values())
    is_drawn = max(len(each.summary.incidents) for each in runs.values()) >= LEAST_DISTRIBUTED
    return {
        "variants": list(runs)[1:],
        "spreads": spreads_of(run.summary),
        "period": period_text(scenario),
        "indices": indices_table(run) if is_log else None,
        "spread": spread_table(run) if is_many else None,
        "distributions": {
            label: both_widths(time_distribution, runs, time, label)
            for time, label in TIMES.items()
            if is_drawn
        },
        "supply": both_widths(supply_figure, runs) if has_incidents else None,
        "charge": both_widths(units_figure, run) if run.summary.units else None,
        "units": units_table(run, MOST_ROWS),
        "later_load": later_load(run, run.summary.incidents),
        "restoration_note": restoration_note(run),
        "faults": faults_table(run, MOST_ROWS) if is_log else None,
        "MOST_ROWS": MOST_ROWS,
    }


def _first_round(rounds: Sequence[PlanningRound]) -> int:
    """The one to show first. Ties are planned before islands, and may have had nothing to do."""
    for i, each in enumerate(rounds):
        if (chosen := each.result.chosen) and chosen.operations:
            return i if chosen.islands else 0
    return 0


def _front_chart(result: ParetoFront, narrow: bool = False) -> tuple[canvas.Picture, list[complex]]:
    """The chart, and where each plan is in it."""
    axes = pareto_front(result, narrow)
    points = [canvas.place(axes, p.operations, p.weighted_unserved_pct) for p in result.front]
    return canvas.figure_of(axes), points
