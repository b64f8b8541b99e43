"""The voltage profile, bus by bus, with its limits."""

from collections.abc import Iterable, Sequence
from math import isnan

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfheal.report import palette as p
from selfheal.report.charts.canvas import legend_above, panel
from selfheal.report.steps import Step
from selfheal.report.words import shortened
from selfheal.scenario import Scenario
from selfheal.scenario.settings import GridSettings


def draw_limits(axes: Axes, grid: GridSettings, voltages_pu: Iterable[float]) -> None:
    """Draws both limits, and scales the axis to hold the voltages and any limit near them."""
    seen = [v for v in voltages_pu if not isnan(v)] or [1]
    low = min(*seen, max(grid.v_min_pu, min(seen) - 0.25))
    high = max(*seen, min(grid.v_max_pu, max(seen) + 0.25))
    for limit_pu, label in ((grid.v_min_pu, "limits"), (grid.v_max_pu, None)):
        axes.axhline(limit_pu, color=p.VERMILION, lw=1.1, dashes=(5, 3), label=label)
    axes.set_ylim(low - 0.09 * (high - low), high + 0.09 * (high - low))


def dot_size(buses: int) -> float:
    return float(np.clip(38 / buses**0.5, 2.4, 6.5))


def voltage_profile(scenario: Scenario, steps: Sequence[Step], shown: Step | None) -> Axes:
    """With no step to show, the page's script draws the dots."""
    buses = scenario.case.buses
    axes, xs = panel(), np.arange(len(buses))
    before = _live(steps[0], len(buses))
    lowest = highest = before
    for step in steps:
        v_pu = _live(step, len(buses))
        lowest, highest = np.fmin(lowest, v_pu), np.fmax(highest, v_pu)
    now = _live(shown, len(buses))
    axes.plot(xs, now, "o", color=p.BLUE, ms=dot_size(len(buses)), mew=0, zorder=3, label="now")
    edges = np.arange(len(buses) + 1).repeat(2)[1:-1] - 0.5
    axes.plot(edges, before.repeat(2), color=p.MUTED, lw=1, label="normal")
    axes.fill_between(
        edges, lowest.repeat(2), highest.repeat(2), color=p.PALE, lw=0, label="range in the run"
    )
    draw_limits(axes, scenario.settings.grid, [*lowest, *highest])
    names = [shortened(bus.name, 12) for bus in buses]
    ticks = xs[:: len(buses) // min(17, 55 // (max(map(len, names)) + 1)) + 1]
    axes.set_xticks(ticks, [names[i] for i in ticks])
    axes.set(xlim=(-1, len(buses)), xlabel="Bus", ylabel="Voltage, pu")
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    legend_above(axes)
    return axes


def _live(step: Step | None, buses: int) -> np.ndarray:
    v_pu = np.array(step.flow.v_pu) if step and step.flow else np.zeros(buses)
    return np.where(v_pu > 0, v_pu, np.nan)
