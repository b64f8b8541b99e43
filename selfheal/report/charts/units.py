"""The chart of a run's units: who held an island when, and each one's output and charge."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from selfheal.report import palette as p
from selfheal.report.charts.canvas import DASHES, Picture, is_narrow, legend_on_top
from selfheal.report.charts.supply import draw_times, label_values, span_s, stacked_panels
from selfheal.report.diagram.styles import unit_colours
from selfheal.report.formatting import shortened
from selfheal.results.islands import UnitLevel, holds_island, spans_s, unit_levels
from selfheal.runner.folder import Run

ROW, HEIGHT = 18, 150
MOST_UNITS = len(p.SERIES)


def units_figure(run: Run, narrow: bool = False) -> Picture:
    """Time is to scale, as in the supply curve. Of many units, the most important are drawn."""
    accounts = sorted(run.summary.units, key=lambda u: (not u.starts, u.capacity_kwh is None))
    shown, levels = accounts[:MOST_UNITS], unit_levels(run.scenario.case, run.events)
    colours = unit_colours(run.scenario.case.topology, run.summary.units)
    pens: dict[str, dict[str, Any]] = {
        each.unit: {"color": p.SERIES[colours[each.unit]], "dashes": dashes, "lw": 1.7}
        for each, dashes in zip(shown, cycle(DASHES))
    }
    legend: dict[Line2D | Patch, str] = {Line2D([], [], **pen): n for n, pen in pens.items()}
    if any(each.curtailed_kwh for each in shown):
        legend[Patch(facecolor=p.WHITE, edgecolor=p.MUTED, hatch="////", lw=0)] = "curtailed"
    holders = [each.unit for each in shown if each.starts]
    if holders:
        legend[Patch(color=p.GREY)] = "holds an island"
    stores = [each.unit for each in shown if each.capacity_kwh is not None]
    panels = [
        (_draw_islands, holders, ROW * len(holders)),
        (_draw_outputs, list(pens), HEIGHT),
        (_draw_charges, stores, HEIGHT),
    ]
    panels = [each for each in panels if each[1]]
    labels = [shortened(name, 22) for name in legend.values()]
    picture, stack = stacked_panels([height for *_, height in panels], labels, narrow)
    from_s, to_s = span_s([run])
    for (draw, names, _), axes in zip(panels, stack, strict=True):
        draw(axes, {name: levels[name] for name in names}, pens)
        axes.set(xlim=(from_s, to_s), xticks=[])
    left_out = f"{MOST_UNITS} of {len(accounts):,} units are drawn" * (len(accounts) > MOST_UNITS)
    draw_times(axes, from_s, to_s, run.scenario.epoch, left_out)
    legend_on_top(picture, list(legend), labels)
    return picture


Levels = Mapping[str, Sequence[UnitLevel]]
Pens = Mapping[str, Mapping[str, Any]]


def _draw_islands(axes: Axes, levels: Levels, pens: Pens) -> None:
    for row, (name, own) in enumerate(levels.items()):
        bars = [(from_s, to_s - from_s) for from_s, to_s in spans_s(own, holds_island)]
        axes.broken_barh(bars, (row - 0.3, 0.6), color=pens[name]["color"], lw=0.6)
    axes.set_ylim(len(levels) - 0.5, -0.5)
    axes.set_yticks(
        range(len(levels)), [shortened(name, 9 if is_narrow(axes) else 11) for name in levels]
    )
    axes.tick_params(left=False)
    axes.spines[:].set_visible(False)


def _draw_outputs(axes: Axes, levels: Levels, pens: Pens) -> None:
    axes.axhline(0, color=p.GREY, lw=0.8)
    for name, own in levels.items():
        # Both ends of each level, so that the last before a gap is drawn too.
        times_s = np.repeat([each.t_s for each in own], 2)[1:-1]
        kw, curtailed_kw = np.array([(e.p_kw, e.curtailed_kw) for e in own[:-1]], float).T.repeat(
            2, 1
        )
        axes.plot(times_s, kw, **pens[name], label=name)
        if curtailed_kw.any():
            hatch = {"facecolor": "none", "edgecolor": pens[name]["color"], "hatch": "////"}
            axes.fill_between(times_s, kw, kw + curtailed_kw, curtailed_kw > 0, lw=0, **hatch)
    label_values(axes, "Output, kW")


def _draw_charges(axes: Axes, levels: Levels, pens: Pens) -> None:
    for name, own in levels.items():
        kwh = np.array([each.energy_kwh for each in own], float)
        axes.plot([each.t_s for each in own], kwh, **pens[name], label=name)
    highest = max(axes.dataLim.y1, 1)
    axes.set_ylim(-0.02 * highest, 1.08 * highest)
    label_values(axes, "Charge or fuel, kWh")
