"""The two half-width charts: the voltage profile, and the Pareto front of restoration plans."""

from collections.abc import Iterable, Sequence
from math import isnan
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from selfheal.powerflow.results import Floats
from selfheal.report import palette as p
from selfheal.report.charts.canvas import SMALL, legend_above, panel
from selfheal.report.formatting import number, shortened
from selfheal.restoration.pareto import ParetoFront

Voltages = Sequence[float] | None  # in pu by bus, 0 if de-energised; None with no solution


def draw_limits(axes: Axes, limits_pu: Floats, voltages_pu: Iterable[float]) -> None:
    """Draws the two rows of limits, and scales the axis to the voltages and any limit near them.

    A limit that differs from bus to bus is a stair, with bus i at x = i.
    """
    seen = [v for v in voltages_pu if not isnan(v)] or [1]
    low = min(*seen, max(limits_pu[0].min(), min(seen) - 0.25))
    high = max(*seen, min(limits_pu[1].max(), max(seen) + 0.25))
    for row, label in zip(limits_pu, ("limits", None), strict=True):
        style: dict[str, Any] = {"color": p.VERMILION, "lw": 1.1, "dashes": (5, 3), "label": label}
        if (row == row[0]).all():
            axes.axhline(row[0], **style)
        else:
            axes.plot(_edges(len(row)), row.repeat(2), **style)
    axes.set_ylim(low - 0.09 * (high - low), high + 0.09 * (high - low))


def _edges(buses: int) -> Floats:
    """The left and right of each bus's step in a stair."""
    return np.arange(buses + 1, dtype=float).repeat(2)[1:-1] - 0.5


def dot_size(buses: int) -> float:
    return float(np.clip(38 / buses**0.5, 2.4, 6.5))


def voltage_profile(
    buses: Sequence[str],
    limits_pu: Floats,
    now: Voltages,
    run: Sequence[Voltages] = (),
    is_whole: bool = True,
) -> Axes:
    """A dot for each bus `now`. `run` has the states of a run or a part, the normal one first."""
    axes, xs = panel(), np.arange(len(buses))
    states = np.array([[0] * len(buses) if v_pu is None else v_pu for v_pu in (*run, now)], float)
    states[~(states > 0)] = np.nan
    lowest, highest = np.fmin.reduce(states), np.fmax.reduce(states)
    dots = dot_size(len(buses))
    axes.plot(xs, states[-1], "o", color=p.BLUE, ms=dots, mew=0, zorder=3, label="energised bus")
    if run:
        edges = _edges(len(buses))
        axes.plot(edges, states[0].repeat(2), color=p.MUTED, lw=1, label="normal")
        band = lowest.repeat(2), highest.repeat(2)
        label = "range in the run" if is_whole else "range in this part"
        axes.fill_between(edges, *band, color=p.PALE, lw=0, label=label)
    draw_limits(axes, limits_pu, [*lowest, *highest])
    names = [shortened(name, 12) for name in buses]
    ticks = xs[:: len(buses) // min(17, 55 // (max(map(len, names)) + 1)) + 1]
    axes.set_xticks(ticks, [names[i] for i in ticks])
    axes.set(xlim=(-1, len(buses)), xlabel="Bus", ylabel="Voltage, pu")
    axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    legend_above(axes)
    return axes


def pareto_front(result: ParetoFront) -> Axes:
    """Priorities spread the costs over decades, so the scale is logarithmic above the smallest."""
    axes, plans = panel(), result.front
    axes.set(xlabel="Switch operations", ylabel="Weighted unserved load, %")
    if any(plan.islands for plan in plans):
        axes.set(xlabel="Operations of switches and units", ylabel="Mean weighted unserved, %")
    if not plans:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "No plan is feasible", ha="center", transform=axes.transAxes)
        return axes
    xs = [plan.operations for plan in plans]
    ys = [plan.weighted_unserved_pct for plan in plans]
    _scale(axes, ys)
    axes.step(xs, ys, where="post", color=p.GREY, lw=1.2)
    for proven, label, fill in ((True, "proven best", p.BLUE), (False, "best found", p.WHITE)):
        points = [(x, y) for x, y, plan in zip(xs, ys, plans, strict=True) if plan.proven == proven]
        if points:
            at_x, at_y = zip(*points, strict=True)
            axes.plot(at_x, at_y, "o", color=p.BLUE, mfc=fill, mew=1.5, ms=8, label=label)
    if held := [(x, y) for x, y, plan in zip(xs, ys, plans, strict=True) if plan.islands]:
        at_x, at_y = zip(*held, strict=True)
        axes.plot(at_x, at_y, "s", color=p.YELLOW, mew=0, ms=17, zorder=1.9, label="with islands")
    if (chosen := result.chosen) is not None:
        at = chosen.operations, chosen.weighted_unserved_pct
        axes.plot(*at, "D", mfc="none", mec=p.INK, mew=1.5, ms=14, label="chosen")
    for plan in plans:
        at, text = (plan.operations, plan.weighted_unserved_pct), f"{number(plan.unserved_kw)} kW"
        axes.annotate(text, at, (10, 8), textcoords="offset points", size=SMALL, color=p.MUTED)
    reach = max(max(xs) - min(xs), 2)
    axes.set_xlim(min(xs) - 0.08 * reach, min(xs) + 1.16 * reach)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(axes)
    return axes


def _scale(axes: Axes, costs_pct: list[float]) -> None:
    top = max(costs_pct) or 1
    least = min((cost for cost in costs_pct if cost > 0), default=top)
    if top > 30 * least:
        decades = [10.0**power for power in range(-6, 3)]
        knee = max((decade for decade in decades if decade <= least), default=decades[0])
        axes.set_yscale("symlog", linthresh=knee, linscale=0.6)
        axes.set_yticks([0, *(decade for decade in decades if decade >= knee)])
        axes.yaxis.set_minor_locator(NullLocator())
        axes.set_ylim(-0.45 * knee, 3 * top)
    else:
        axes.set_ylim(-0.08 * top, 1.18 * top)
    axes.yaxis.set_major_formatter(lambda pct, _: f"{pct:g}")
