"""The two half-width charts: the voltage profile, and the Pareto front of restoration plans."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from math import isnan
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import Bbox

from selfheal.powerflow.results import Floats
from selfheal.report import palette as p
from selfheal.report.charts.canvas import SMALL, figure_of, legend_above, panel, place, text_width
from selfheal.report.formatting import number, shortened
from selfheal.restoration.pareto import ParetoFront

Voltages = Sequence[float] | None  # in pu by bus, 0 if de-energised; None with no solution

MOST_STAIRS = 500  # further buses share a step, as a chart has no more pixels
LABEL_HEIGHT = SMALL + 2
MARKER = 7  # half the room that a plan's point takes
# Where a label may go: the direction from its point, in the order of preference. Down is positive.
SIDES = (1j, 1 - 1j, -1j, 1 + 0j, -1 + 1j, -1 + 0j, 1 + 1j, -1 - 1j)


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
    narrow: bool = False,
) -> Axes:
    """A dot for each bus `now`. `run` has the states of a run or a part, the normal one first."""
    axes, xs = panel(narrow), np.arange(len(buses))
    states = np.array([[0] * len(buses) if v_pu is None else v_pu for v_pu in (*run, now)], float)
    states[~(states > 0)] = np.nan
    lowest, highest = np.fmin.reduce(states), np.fmax.reduce(states)
    dots = dot_size(len(buses))
    axes.plot(xs, states[-1], "o", color=p.BLUE, ms=dots, mew=0, zorder=3, label="energised bus")
    if run:
        firsts = xs[:: -(-len(buses) // MOST_STAIRS)]
        edges = np.append(firsts, len(buses)).repeat(2)[1:-1] - 0.5
        normal = [each.reduceat(states[0], firsts) for each in (np.fmax, np.fmin)]
        axes.plot(edges, np.ravel(normal, "F"), color=p.MUTED, lw=1, label="normal")
        band = np.fmin.reduceat(lowest, firsts), np.fmax.reduceat(highest, firsts)
        label = "range in the run" if is_whole else "range in this part"
        axes.fill_between(edges, *np.repeat(band, 2, axis=1), color=p.PALE, lw=0, label=label)
    draw_limits(axes, limits_pu, [np.fmin.reduce(lowest), np.fmax.reduce(highest)])
    longest = min(max(map(len, buses)), 12)
    ticks = xs[:: len(buses) // min(17, (30 if narrow else 55) // (longest + 1)) + 1]
    axes.set_xticks(ticks, [shortened(buses[i], 12) for i in ticks])
    axes.set(xlim=(-1, len(buses)), xlabel="Bus", ylabel="Voltage, pu")
    axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    legend_above(axes)
    return axes


def pareto_front(result: ParetoFront, narrow: bool = False) -> Axes:
    """Priorities spread the costs over decades, so the scale is logarithmic above the smallest."""
    axes, plans = panel(narrow), result.front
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
    reach = max(max(xs) - min(xs), 2)
    axes.set_xlim(min(xs) - 0.08 * reach, min(xs) + 1.16 * reach)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _label_plans(axes, result)
    legend_above(axes)
    return axes


def _label_plans(axes: Axes, result: ParetoFront) -> None:
    """Each plan's unserved load, clear of every point and label. The chosen plan has first choice.

    A label that has no room is left to the table of plans.
    """
    at = [(plan.operations, plan.weighted_unserved_pct) for plan in result.front]
    points = [place(axes, *each) for each in at]
    taken = [_box(point, 2 * MARKER, 2 * MARKER) for point in points]
    left, bottom, _, top = axes.get_position().extents
    whole_x, whole_y = figure_of(axes).get_size_inches() * 72
    room = Bbox.from_extents(left * whole_x, (1 - top) * whole_y, whole_x, (1 - bottom) * whole_y)
    for i in sorted(range(len(at)), key=lambda i: i != result.selected):
        text = f"{number(result.front[i].unserved_kw)} kW"
        width = text_width(text) + 4
        for offset, leader in _label_places(points, i, width):
            box = _box(points[i] + offset, width, LABEL_HEIGHT)
            boxes = [box, leader] if leader else [box]
            is_inside = room.contains(*box.min) and room.contains(*box.max)
            if is_inside and not any(each.count_overlaps(taken) for each in boxes):
                taken += boxes
                _write(axes, text, at[i], offset, 0.5 - offset.real / width if leader else None)
                break


def _label_places(
    points: list[complex], i: int, width: float
) -> Iterator[tuple[complex, Bbox | None]]:
    """The offsets of a label from point i, best first, and the room that a line to it takes.

    With no line, it is nearer to its own point than to any other.
    """
    gap_x, gap_y = MARKER + 1 + width / 2, MARKER + 1 + LABEL_HEIGHT / 2
    for side in SIDES:
        offset = complex(side.real * gap_x, side.imag * gap_y)
        if np.abs(np.subtract(points, points[i] + offset)).argmin() == i:
            yield offset, None
    for rows, down, right in product(range(1, 7), (1, -1), (-1, 1)):
        length = rows * (LABEL_HEIGHT + 1)
        # From a marker's height away, as a close neighbour's marker may lie over its start.
        leader = _box(points[i] + down * (1.5 * MARKER + length / 2) * 1j, 2, length - MARKER)
        yield complex(right * (width / 2 - 6), down * (gap_y + length)), leader


def _box(middle: complex, width: float, height: float) -> Bbox:
    return Bbox.from_bounds(middle.real - width / 2, middle.imag - height / 2, width, height)


def _write(
    axes: Axes, text: str, at: tuple[int, float], offset: complex, leader_at: float | None
) -> None:
    """A line to the point leaves the text at `leader_at` of its width."""
    line = {"arrowstyle": "-", "color": p.MUTED, "lw": 0.6, "shrinkA": 0, "shrinkB": 5}
    axes.annotate(
        text,
        at,
        (offset.real, -offset.imag),
        textcoords="offset points",
        ha="center",
        va="center_baseline",
        size=SMALL,
        color=p.MUTED,
        bbox={"facecolor": p.WHITE, "lw": 0, "pad": 0},  # over the stair between the plans
        arrowprops=None if leader_at is None else line | {"relpos": (leader_at, 0.5)},
    )


def _scale(axes: Axes, costs_pct: list[float]) -> None:
    top = max(costs_pct) or 1
    least = min((cost for cost in costs_pct if cost > 0), default=top)
    if top > 30 * least:
        decades = [10.0**power for power in range(-6, 3)]
        knee = max((decade for decade in decades if decade <= least), default=decades[0])
        axes.set_yscale("symlog", linthresh=knee, linscale=0.6)
        axes.set_yticks([0, *(decade for decade in decades if decade >= knee)])
        axes.yaxis.set_minor_locator(NullLocator())
        axes.set_ylim(-0.45 * knee, 6 * top)
    else:
        axes.set_ylim(-0.08 * top, 1.18 * top)
    axes.yaxis.set_major_formatter(lambda pct, _: f"{pct:g}")
