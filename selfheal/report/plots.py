"""What the results' `.plot()` and `_repr_html_()` call."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite
from typing import TYPE_CHECKING

from selfheal.errors import InputError, did_you_mean
from selfheal.report.charts.canvas import Picture, both_widths, figure_of, styled
from selfheal.report.charts.one_line import diagram_figure
from selfheal.report.charts.panels import pareto_front, voltage_profile
from selfheal.report.charts.supply import supply_figure
from selfheal.report.charts.timeline import Timeline
from selfheal.report.charts.units import units_figure
from selfheal.report.excerpt import FIGURE_INSTANTS, excerpt_of
from selfheal.report.formatting import shortened
from selfheal.report.pages import framed, render
from selfheal.report.run_view import RunView
from selfheal.report.steps import logged_fronts, restored_step, step_at
from selfheal.runner.comparison import side_by_side
from selfheal.scenario.settings import CENTURY_S

if TYPE_CHECKING:
    import pandas as pd
    from pydantic import BaseModel

    from selfheal.campaign.folder import ReliabilityStudy, StressCampaign
    from selfheal.powerflow.results import Floats
    from selfheal.restoration.pareto import ParetoFront
    from selfheal.runner.folder import Run


@styled()
def plot_run(run: Run, kind: str, at_s: float | None) -> Picture:
    """A figure of the run at `at_s` seconds, or by default of the restored grid."""
    require_kind(kind, "overview", "diagram", "timeline", "voltage", "front", "supply", "charge")
    if at_s is not None and not isfinite(at_s):
        raise InputError(f"at_s: {at_s} is not a time")
    if kind == "supply":
        return supply_figure(side_by_side(run))
    if kind == "charge":
        if not run.summary.units:
            raise InputError("kind: no unit of this run was in an island, or used its store")
        return units_figure(run)
    if kind == "front":
        return plot_plan(_front_at(run, at_s))
    excerpt = excerpt_of(run, FIGURE_INSTANTS, at_s)
    view = RunView(excerpt)
    step = view.steps[restored_step(run, view.steps) if at_s is None else step_at(view.steps, at_s)]
    if kind == "timeline":
        return Timeline(excerpt, view.steps).figure()
    if kind == "voltage":
        return figure_of(view.profile(step))
    drawing = view.styler.drawing(step.scene)
    when = excerpt.clock(step.t_s if at_s is None else min(max(at_s, 0), CENTURY_S))
    caption = f"{shortened(run.summary.case, 60)} at {when}: {step.status}"
    if kind == "diagram":
        return diagram_figure(drawing, caption)
    timeline = Timeline(excerpt, view.steps)
    return timeline.figure(diagram_figure(drawing, caption, timeline.height))


def _front_at(run: Run, at_s: float | None) -> ParetoFront:
    """The latest that was planned by then, or else the first."""
    made = deque(() if at_s is None else logged_fronts(run, 0, at_s), maxlen=1)
    for _, front in made or logged_fronts(run, 0, inf):
        return front
    raise InputError("kind: this run has no front, as its controller logged none")


@styled()
def plot_plan(result: ParetoFront, narrow: bool = False) -> Picture:
    return figure_of(pareto_front(result, narrow))


@styled()
def plot_check(buses: pd.DataFrame, limits_pu: Floats, narrow: bool = False) -> Picture:
    now = list(buses["v_pu"])
    return figure_of(voltage_profile(list(buses.index), limits_pu, now, narrow=narrow))


@styled()
def plot_stress(campaign: StressCampaign, kind: str) -> Picture:
    from selfheal.report.charts.distributions import distributions
    from selfheal.report.charts.sweep import sweep_chart
    from selfheal.report.stress_page import critical_elements_map

    require_kind(kind, "distributions", "diagram", "sweep")
    if kind == "sweep":
        return sweep_chart(campaign.summary)
    if kind == "distributions":
        return distributions(campaign)
    drawing, caption, _ = critical_elements_map(campaign)
    return diagram_figure(drawing, caption)


@styled()
def plot_reliability(study: ReliabilityStudy, kind: str) -> Picture:
    from selfheal.report.reliability_page import bus_indices, outage_duration_map, system_indices

    require_kind(kind, "indices", "buses", "diagram")
    if kind != "diagram":
        return (system_indices if kind == "indices" else bus_indices)(study.summary)
    drawing, caption, _ = outage_duration_map(study)
    return diagram_figure(drawing, caption)


def show_plan(result: ParetoFront) -> str:
    page = render(
        "notebook.html", result=result, picture=both_widths(plot_plan, result), is_plan=True
    )
    islands = result.chosen.islands if result.chosen else ()
    rows = len(result.front) + sum(3 + 2 * len(each.stages) for each in islands)
    return framed(page, 470 + 30 * rows + 160 * bool(getattr(result, "binding", ())))


def show_check(result: BaseModel, buses: pd.DataFrame, limits_pu: Floats) -> str:
    profile = both_widths(plot_check, buses, limits_pu)
    return framed(render("notebook.html", result=result, picture=profile, is_plan=False), 540)


def require_kind(kind: str, *kinds: str) -> None:
    if kind not in kinds:
        hint = did_you_mean(str(kind), kinds)
        raise InputError(f"kind: '{kind}' is not one of {', '.join(kinds)}{hint}")
