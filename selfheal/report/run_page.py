"""The page of one run: the values of its template, and the data of its script."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from selfheal.grid.names import element_label
from selfheal.report.charts import canvas
from selfheal.report.charts.canvas import both_widths
from selfheal.report.charts.panels import dot_size, pareto_front
from selfheal.report.charts.supply import supply_figure, time_distribution
from selfheal.report.charts.timeline import BOTTOM, LEFT, TOP, Timeline
from selfheal.report.charts.units import units_figure
from selfheal.report.diagram.folding import MOST_UNFOLDED, FeederTree
from selfheal.report.diagram.styles import MOVED_LEGEND
from selfheal.report.excerpt import PAGE_INSTANTS, TIMELINE_INSTANTS, excerpt_of, timeline_part
from selfheal.report.formatting import listed, shortened
from selfheal.report.island_tables import restoration_note, units_table
from selfheal.report.run_frames import FrameEncoder
from selfheal.report.run_tables import (
    TIMES,
    faults_table,
    indices_table,
    later_load,
    period_text,
    spread_table,
)
from selfheal.report.run_view import MOST_ROUNDS, RunView
from selfheal.report.steps import PlanningRound, restored_step, step_at
from selfheal.report.switching_log import switching_order
from selfheal.restoration.pareto import ParetoFront
from selfheal.results.period import spreads_of
from selfheal.runner.comparison import side_by_side
from selfheal.runner.folder import Run

MOST_ROWS = 1000  # of a table
LEAST_DISTRIBUTED = 5  # incidents, for charts of their times
MOST_BUS_STEPS = 40_000_000  # buses times instants, which bounds the time and memory to make it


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
