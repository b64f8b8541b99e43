"""The page of one run: what is drawn of it, and the frames that its script steps through."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property

from matplotlib.axes import Axes

from selfheal.events.types import Solved
from selfheal.grid.units import Units
from selfheal.report.charts import canvas
from selfheal.report.charts.panels import dot_size, pareto_front, voltage_profile
from selfheal.report.charts.supply import supply_figure, time_distribution
from selfheal.report.charts.timeline import BOTTOM, LEFT, TOP, Timeline
from selfheal.report.charts.units import units_figure
from selfheal.report.diagram.geometry import DiagramGeometry, geometry_of
from selfheal.report.diagram.styles import Drawing, Scene, legend_of, style_of, unit_colours
from selfheal.report.diagram.tooltips import of_level
from selfheal.report.excerpt import PAGE_INSTANTS, Excerpt, excerpt_of
from selfheal.report.formatting import counted, number
from selfheal.report.frames import AnimationFrame, Patcher, frame_tables
from selfheal.report.island_tables import restoration_note, stage_changes, units_table
from selfheal.report.run_tables import TIMES, faults_table, indices_table, period_text, spread_table
from selfheal.report.steps import (
    PlanningRound,
    RunStep,
    planning_rounds,
    restored_step,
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
MOST_VALUES = 300_000  # changed voltages and currents, which bounds the size of the page
VALUES_PER_TEXT = 10  # that take as much room as what a unit is doing


class RunView:
    """All that is drawn step by step. The diagram is laid out when it is first needed."""

    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt, self.run = excerpt, excerpt.run
        self.steps = steps_of(excerpt)
        self.rounds = planning_rounds(excerpt, self.steps)
        planned = (each.scenes for each in self.rounds[:MOST_ROUNDS])
        self.scenes = {step.scene for step in self.steps}.union(*planned)
        self.colours = unit_colours(self.run.scenario.case.topology, self.run.summary.units)
        self.style = cache(lambda scene: style_of(self.geometry, scene, self.colours))

    @cached_property
    def geometry(self) -> DiagramGeometry:
        case, grids = self.run.scenario.case, [scene.grid for scene in self.scenes]
        faults = {fault for grid in grids for fault in grid.faults}
        operated = {name for grid in grids for name in grid.open_switches ^ case.topology.normal}
        return geometry_of(case, faults, operated)

    def drawing(self, scene: Scene, others: Iterable[Scene] = ()) -> Drawing:
        """One scene, with a legend that explains the others too."""
        scenes = {scene, *others}
        forming = frozenset[str]().union(*(each.grid.forming for each in scenes))
        holders = {name: i for name, i in self.colours.items() if name in forming}
        legend = legend_of(self.geometry, [self.style(each) for each in scenes], holders)
        return Drawing(self.geometry, self.style(scene), legend)

    def profile(self, step: RunStep | None) -> Axes:
        """The voltage profile. With no step, the page's script draws the dots."""
        scenario = self.run.scenario
        normal = next((event for event in self.run.events if isinstance(event, Solved)), None)
        flows = [normal if normal and normal.converged else None, *(s.flow for s in self.steps)]
        run = [flow.v_pu if flow else None for flow in flows]
        now = step.flow.v_pu if step and step.flow else None
        buses = list(scenario.case.topology.bus_index)
        limits_pu = scenario.settings.grid.limits.by_bus(scenario.case.buses)
        return voltage_profile(buses, limits_pu, now, run, self.excerpt.is_whole)


class FrameEncoder:
    """Encodes each frame as a patch on the last, so the script must read them in that order."""

    def __init__(self, view: RunView) -> None:
        self._view, self._patcher = view, Patcher()
        case = view.run.scenario.case
        self._levels = unit_levels(case, view.run.events)
        self.units = [case.topology.derived(Units).by_name[name] for name in self._levels]
        self._scene: Scene | None = None
        self._values = 0
        self.values_end_s: float | None = None  # from when voltages and currents are left out

    def of_step(self, step: RunStep, x: float) -> AnimationFrame:
        """`x` is the place of the timeline's cursor, in points."""
        lines = [(line.lane, line.text) for line in step.lines]
        frame = self._frame(self._view.excerpt.clock(step.t_s), step.status, lines, step.scene)
        return frame | {"x": round(x, 1)} | self._flow(step) | self._units(step.t_s)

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
            yield self._frame(counted(plan.operations, "operation"), status, lines, scene)

    def _frame(self, title: str, status: str, lines: object, scene: Scene) -> AnimationFrame:
        frame = {"title": title, "status": status, "lines": lines}
        if scene != self._scene:
            self._scene = scene
            frame |= self._patcher.of_style(self._view.style(scene))
        return frame

    def _flow(self, step: RunStep) -> AnimationFrame:
        if self._values > MOST_VALUES and self.values_end_s is None:
            self.values_end_s = step.t_s
        if step.flow is None or self.values_end_s is not None:
            return {}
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
    excerpt, case = excerpt_of(run, PAGE_INSTANTS), run.scenario.case
    view = RunView(excerpt)
    encoder, first = FrameEncoder(view), restored_step(run, view.steps)
    rounds = view.rounds[:MOST_ROUNDS]
    timeline, profile = Timeline(excerpt, view.steps, widen=True), view.profile(None)
    data = {
        "first": first,
        "steps": [encoder.of_step(step, LEFT + timeline.x(step.t_s)) for step in view.steps],
        "fronts": [list(encoder.of_plans(each)) for each in rounds],
        **frame_tables(case.topology),
        "dots": [round(canvas.place(profile, i, 1).real, 1) for i in range(len(case.buses))],
        "unitBuses": [unit.bus for unit in encoder.units],
        "dotSize": dot_size(len(case.buses)),
        "voltageY": [canvas.place(profile, 0, v_pu).imag for v_pu in (0, 1)],
    }
    return {
        "run": run,
        "summary": run.summary,
        **_whole_run_values(run),
        "excerpt": excerpt,
        "faults_shown": sum(event.event == "fault" for event in excerpt.events),
        "steps": view.steps,
        "drawing": view.drawing(view.steps[first].scene, view.scenes),
        "data": data,
        "values_end_s": encoder.values_end_s,
        "timeline": timeline.figure(),
        "box": {"width": timeline.width, "left": LEFT, "top": TOP, "end": timeline.height - BOTTOM},
        "profile": canvas.figure_of(profile),
        "rounds": rounds,
        "first_round": _first_round(rounds),
        "fronts": [_front_chart(each.result) for each in rounds],
        "orders": list(switching_order(excerpt, view.steps)),
    }


def _whole_run_values(run: Run) -> dict[str, object]:
    """The tables and charts that cover the whole run, however long, and each of its variants."""
    runs, scenario = side_by_side(run), run.scenario
    is_many = len(runs) > 1 or len(run.summary.incidents) > 1
    is_log = is_many or scenario.log is not None
    is_drawn = max(len(each.summary.incidents) for each in runs.values()) >= LEAST_DISTRIBUTED
    return {
        "variants": list(runs)[1:],
        "spreads": spreads_of(run.summary),
        "period": period_text(scenario),
        "indices": indices_table(run) if is_log else None,
        "spread": spread_table(run) if is_many else None,
        "distributions": {
            label: time_distribution(runs, time, label) for time, label in TIMES.items() if is_drawn
        },
        "supply": supply_figure(runs) if any(r.summary.incidents for r in runs.values()) else None,
        "charge": units_figure(run) if run.summary.units else None,
        "units": units_table(run, MOST_ROWS),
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


def _front_chart(result: ParetoFront) -> tuple[canvas.Picture, list[complex]]:
    """The chart, and where each plan is in it."""
    axes = pareto_front(result)
    points = [canvas.place(axes, p.operations, p.weighted_unserved_pct) for p in result.front]
    return canvas.figure_of(axes), points
