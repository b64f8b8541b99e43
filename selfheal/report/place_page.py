"""The page and figures of the placement study."""

from matplotlib.ticker import MaxNLocator

from selfheal.grid import Case, Element
from selfheal.report import palette as p
from selfheal.report import place_tables as tables
from selfheal.report.campaign_page import HeatMap
from selfheal.report.charts.canvas import (
    FULL,
    HALF,
    NARROW,
    Picture,
    add_axes,
    both_widths,
    new_figure,
    styled,
)
from selfheal.report.charts.one_line import diagram_figure
from selfheal.report.diagram.styles import LegendEntry, heat_map
from selfheal.report.diagram.symbols import SYMBOLS
from selfheal.report.formatting import number, tick_number
from selfheal.report.index_words import INDICES
from selfheal.report.pages import render
from selfheal.report.plots import require_kind
from selfheal.studies.placement.document import BusGain, Objective, Placement

MOST_BUSES = 1000
LEAST_GAIN = 1e-3  # as a share of a bus's own figure: less is drawn as none
PLOT_HEIGHT, ROW_HEIGHT = 190, 275


@styled()
def place_page(result: Placement, case: Case) -> str:
    return render(
        "place.html",
        result=result,
        tables=tables,
        INDICES=INDICES,
        curve=both_widths(curve_chart, result),
        heat=gain_map(result, case),
        buses=sorted(result.buses, key=lambda bus: -_gain(bus, result.objective)),
        most_buses=MOST_BUSES,
    )


@styled()
def plot_place(result: Placement, case: Case, kind: str) -> Picture:
    require_kind(kind, "curve", "diagram")
    if kind == "curve":
        return curve_chart(result)
    heat = gain_map(result, case)
    return diagram_figure(heat.drawing, heat.caption)


def curve_chart(result: Placement, narrow: bool = False) -> Picture:
    """The objective against the budget, and what each further step of the budget buys."""
    name, unit = tables.NAMES[result.objective]
    budgets = [point.budget for point in result.curve]
    values = [tables.objective_of(result, point) for point in result.curve]
    gains = [point.further_gain for point in result.curve]
    figure = new_figure(NARROW, 2 * ROW_HEIGHT) if narrow else new_figure(FULL, ROW_HEIGHT)
    width = (NARROW if narrow else HALF) - 84
    level = add_axes(figure, 58, 32, width, PLOT_HEIGHT)
    steps = add_axes(
        figure, *((58, 32 + ROW_HEIGHT) if narrow else (HALF + 78, 32)), width, PLOT_HEIGHT
    )

    level.plot(budgets, values, "o-", color=p.BLUE, lw=2, ms=5, clip_on=False)
    for i, side in ((0, "left"), (-1, "right")):
        at = budgets[i], values[i]
        level.annotate(number(values[i]), at, (0, 9), textcoords="offset points", ha=side)
    step = budgets[1] if len(budgets) > 1 else 1
    steps.bar(budgets[1:], gains[1:], 0.7 * step, color=p.BLUE)
    for axes, title, top in (
        (level, f"{name}, {unit} a year", max(values)),
        (steps, "Gain of each further step", max(gains)),
    ):
        axes.set_title(title, size="medium", weight="bold", loc="left", pad=10)
        axes.set_xlabel("Budget" if tables.has_costs(result) else "Budget, switches")
        axes.set(xlim=(-0.5 * step, budgets[-1] + 0.5 * step), ylim=(0, 1.15 * top or 1))
        ticks = MaxNLocator(4 if narrow else 8, integer=step % 1 == 0, min_n_ticks=1)
        axes.xaxis.set_major_locator(ticks)
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(tick_number)
    return figure


def gain_map(result: Placement, case: Case) -> HeatMap:
    """The chosen switches, and how far each bus's own figure falls."""
    name, unit = tables.NAMES[result.objective]
    buses = {Element("bus", bus.bus): bus for bus in result.buses}
    gains = {element: _gain(bus, result.objective) for element, bus in buses.items()}
    drawing = heat_map(case, gains, unit, "no gain, a loss, or no load")
    for i, mark in enumerate(drawing.geometry.marks):
        if mark.kind == "switch" and mark.name in result.switches:
            drawing.style.symbols[i] = "chosen"
    if result.switches:
        drawing.legend.insert(0, LegendEntry(SYMBOLS["chosen"].meaning, symbol="chosen"))
    notes = {
        element: [
            f"{number(bus.saidi_before_h)} h a year before, {number(bus.saidi_h)} h after",
            f"{number(bus.saifi_before)} interruptions before, {number(bus.saifi)} after",
        ]
        for element, bus in buses.items()
    }
    return HeatMap(drawing, f"The switches to automate, and the fall in {name} at each bus", notes)


def _gain(bus: BusGain, objective: Objective) -> float:
    before, after = {
        "saidi": (bus.saidi_before_h, bus.saidi_h),
        "saifi": (bus.saifi_before, bus.saifi),
        "ens": (bus.ens_before_mwh, bus.ens_mwh),
    }[objective]
    return before - after if abs(before - after) > LEAST_GAIN * before else 0
