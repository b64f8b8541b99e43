"""The timeline: what each part of the system was doing, the load served and the voltages.

So that milliseconds and hours can both be read, an interval of dt seconds between two events is
1 + log10(1 + dt / KNEE_S) units long: 1.05 for a switch's 40 ms, and 5.68 for a 4 h repair.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import inf
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from selfheal.report import palette as p
from selfheal.report.charts.canvas import FULL, SMALL, Picture, add_axes, new_figure, text_width
from selfheal.report.charts.panels import draw_limits
from selfheal.report.charts.timeline_bars import Bar, bars_of
from selfheal.report.excerpt import Excerpt
from selfheal.report.formatting import counted, duration, number, tick_number
from selfheal.report.steps import RunStep
from selfheal.results.crews import crew_order

LEFT, RIGHT, TOP, GAP, BOTTOM = 124, 16, 48, 16, 48
ROW, LOAD_HEIGHT, VOLTAGE_HEIGHT = 18, 92, 84
KNEE_S = 0.3
UNIT, WIDEST = 12, 24_000  # points to a unit in a long run; points in all
PAGE_ROWS, FIGURE_ROWS = 32, 10  # of a lane; further bars share one more, with no text
SPARE_ROWS = 12  # a page's timeline is widened rather than take more rows than this for its texts
PAD = 7  # between a bar and its text
MOST_INSET = 120  # of a text inside a long bar, whose middle may be scrolled out of view
DEEP_COLOURS = (p.BLUE, p.GREEN, p.MUTED, p.VERMILION)  # that take white text

LANES = {
    "Protection": p.PURPLE,
    "SCADA reports": p.SKY,
    "Controller": p.BLUE,
    "SCADA commands": p.SKY,
    "Switches": p.GREEN,
    "Generators": p.ORANGE,
    "Islands": p.YELLOW,  # only in a run that has any
    "Crews": p.MUTED,  # after a lane for each crew: the rest, and repairs as recorded
    "Limits": p.VERMILION,
}


def _lanes_of(bars: list[Bar]) -> list[str]:
    used = {bar.lane for bar in bars}
    lanes = [lane for lane in LANES if lane != "Islands" or lane in used]
    crews, at = sorted(used - LANES.keys(), key=crew_order), lanes.index("Crews")
    lanes[at : at + 1] = crews if crews and "Crews" not in used else [*crews, "Crews"]
    return lanes


class PlacedBar(NamedTuple):
    """Lengths are in points."""

    bar: Bar
    left: float
    right: float
    row: int = 0
    side: Literal["inside", "after", "before"] | None = None  # of its text, if there is room


def _arrange(bars: list[PlacedBar], end: float, most_rows: int) -> list[PlacedBar]:
    """Puts each bar of a lane in the first row that has room for it and for its whole text."""
    taken_to, placed = [-inf] * most_rows, []
    for each in bars:
        ways = list(_ways(each, end))
        free = ((row, way) for row in range(most_rows) for way in ways if taken_to[row] <= way[1])
        if found := next(free, None):
            row, (each, _, taken_to[row]) = found
        placed.append(each._replace(row=row if found else most_rows))
    return placed


def _ways(bar: PlacedBar, end: float) -> Iterator[tuple[PlacedBar, float, float]]:
    """The bar with its text at each side where that can go, and from where to where they reach."""
    width = text_width(bar.bar.text)
    if not width:
        yield bar, bar.left, bar.right
    elif width + 4 <= bar.right - bar.left:
        yield bar._replace(side="inside"), bar.left, bar.right
    else:
        if bar.right + PAD + width <= end:
            yield bar._replace(side="after"), bar.left, bar.right + width + 2.5 * PAD
        elif bar.left - PAD - width >= 0:
            yield bar._replace(side="before"), bar.left - width - 2.5 * PAD, bar.right


def _rows_of(placed: list[PlacedBar]) -> float:
    return max((each.row for each in placed), default=0) + 1.3


def _draw_bars(axes: Axes, placed: list[PlacedBar], colour: str, first_row: float) -> None:
    """Work is solid, waiting is pale, an instant is a diamond and a failure is a cross."""
    for style, fill, edge in (
        ("active", to_rgba(colour), p.WHITE),
        ("passive", to_rgba(colour, 0.2), colour),
        ("failed", to_rgba(p.WHITE), p.VERMILION),
    ):
        spans = [each for each in placed if each.bar.style == style and each.right > each.left]
        boxes = [_box(each, first_row) for each in spans]
        axes.add_collection(PolyCollection(boxes, facecolors=[fill], edgecolors=edge, lw=0.7))
    failed = [each for each in placed if each.bar.style == "failed"]
    instant = [each for each in placed if each.right == each.left and each.bar.style != "failed"]
    for points, marker, ink, size in ((instant, "D", colour, 6), (failed, "X", p.VERMILION, 10)):
        xs, ys = [each.right for each in points], [first_row + each.row for each in points]
        axes.plot(xs, ys, marker, color=ink, mec=p.WHITE, mew=0.7, ms=size)
    for each in placed:
        if each.side is not None:
            inset = min(each.right - each.left, 2 * MOST_INSET + text_width(each.bar.text)) / 2
            x, align = {
                "inside": (each.left + inset, "center"),
                "after": (each.right + PAD, "left"),
                "before": (each.left - PAD, "right"),
            }[each.side]
            on_deep = (
                each.side == "inside" and each.bar.style == "active" and colour in DEEP_COLOURS
            )
            y, ink = first_row + each.row, p.WHITE if on_deep else p.INK
            axes.text(x, y, each.bar.text, ha=align, va="center_baseline", size=SMALL, color=ink)


def _box(bar: PlacedBar, first_row: float) -> list[tuple[float, float]]:
    top, bottom = first_row + bar.row - 0.4, first_row + bar.row + 0.4
    return [(bar.left, top), (bar.right, top), (bar.right, bottom), (bar.left, bottom)]


class _TextRow:
    """A line for centred texts, of which none may touch another."""

    def __init__(self, width: int) -> None:
        self._taken = np.zeros(LEFT + width + RIGHT, bool)

    def claim(self, middle: float, text: str, gap: float) -> bool:
        half = (text_width(text) + gap) / 2
        room = self._taken[LEFT + int(middle - half) : LEFT + int(middle + half)]
        if room.any():
            return False
        room[:] = True
        return True


class Timeline:
    """With `widen`, a long run gets more than the width of the page."""

    def __init__(self, excerpt: Excerpt, steps: Sequence[RunStep], widen: bool = False) -> None:
        self._excerpt, self._steps, bars = excerpt, steps, bars_of(excerpt)
        run = excerpt.run
        v_min_pu, v_max_pu = run.scenario.settings.grid.limits.by_bus(run.scenario.case.buses)
        # The range is over all buses, so it is drawn against the widest of their limits.
        self._limits_pu = np.array([[v_min_pu.min()], [v_max_pu.max()]])
        ends_s = (t_s for bar in bars for t_s in (bar.from_s, bar.to_s))
        self._times_s = np.unique(np.round([*(step.t_s for step in steps), *ends_s], 6))
        # The states before the first event and after the last one get some room too.
        units = np.cumsum([0.5, *(1 + np.log10(1 + np.diff(self._times_s) / KNEE_S)), 2])
        self._shares, most_rows = units[:-1] / units[-1], PAGE_ROWS if widen else FIGURE_ROWS
        width = float(FULL)
        if widen:
            wanted = LEFT + RIGHT + units[-1] * UNIT
            width = min(wanted, WIDEST) if wanted > 1.5 * FULL else FULL
            fewest_rows = self._lay_out(bars, WIDEST, most_rows)
            while (
                width < WIDEST and self._lay_out(bars, width, most_rows) > fewest_rows + SPARE_ROWS
            ):
                width = min(1.5 * width, WIDEST)
        self._lay_out(bars, width, most_rows)
        self._heights = (ROW * sum(self._rows.values()), LOAD_HEIGHT, VOLTAGE_HEIGHT)
        self.height = TOP + sum(self._heights) + 2 * GAP + BOTTOM

    def _lay_out(self, bars: list[Bar], width: float, most_rows: int) -> float:
        """Gives the rows that the lanes then take."""
        self.width = round(width)
        self._inner = self.width - LEFT - RIGHT
        self._xs = self._shares * self._inner
        lanes: dict[str, list[PlacedBar]] = {lane: [] for lane in _lanes_of(bars)}
        for bar in bars:
            lanes[bar.lane].append(PlacedBar(bar, self.x(bar.from_s), self.x(bar.to_s)))
        end = self.width - LEFT
        self._lanes = {lane: _arrange(own, end, most_rows) for lane, own in lanes.items()}
        self._rows = {lane: _rows_of(placed) for lane, placed in self._lanes.items()}
        return sum(self._rows.values())

    def x(self, t_s: float) -> float:
        """Points from the left end of the axis."""
        return float(np.interp(t_s, self._times_s, self._xs))

    def figure(self, picture: Picture | None = None) -> Picture:
        """A figure of its own, or the bottom of one that has room for it."""
        picture = picture or new_figure(self.width, self.height)
        top = picture.get_figheight() * 72 - self.height + TOP
        panels = []
        for height in self._heights:
            axes = add_axes(picture, LEFT, top, self._inner, height)
            axes.set(xlim=(0, self._inner), xticks=[])
            if len(self._xs) < self._inner / 6:
                whole = axes.get_xaxis_transform()
                axes.vlines(self._xs, 0, 1, p.PALE, lw=0.6, zorder=0.6, transform=whole)
            axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.yaxis.set_label_coords(-68 / self._inner, 0.5)
            panels.append(axes)
            top += height + GAP
        lanes, load, voltages = panels
        self._draw_lanes(lanes)
        self._draw_durations(lanes)
        self._draw_load(load)
        self._draw_voltages(voltages)
        self._draw_times(voltages)
        return picture

    def _draw_lanes(self, axes: Axes) -> None:
        top, middles = 0.0, []
        for i, (lane, placed) in enumerate(self._lanes.items()):
            if i % 2 == 0:
                axes.axhspan(top, top + self._rows[lane], color=p.WASH, lw=0, zorder=0)
            _draw_bars(axes, placed, LANES.get(lane, p.MUTED), top + 0.65)
            middles.append(top + self._rows[lane] / 2)
            top += self._rows[lane]
        axes.set_ylim(top, 0)
        axes.set_yticks(middles, list(self._lanes), color=p.INK)
        axes.tick_params(left=False)
        axes.grid(False)
        axes.spines[:].set_visible(False)

    def _draw_durations(self, axes: Axes) -> None:
        """The intervals between events, in three rows. If they are crowded, the longest win."""
        rows = [_TextRow(self._inner) for _ in range(3)]
        for from_s, to_s in sorted(pairwise(self._times_s), key=lambda ends: ends[0] - ends[1]):
            left, right, text = self.x(from_s), self.x(to_s), duration(to_s - from_s)
            middle = (left + right) / 2
            for i, row in enumerate(rows):
                if right - left > 7 and row.claim(middle, text, gap=4):
                    y = -0.3 - 0.75 * i
                    axes.text(middle, y, text, ha="center", size=SMALL, color=p.MUTED)
                    break

    def _draw_load(self, axes: Axes) -> None:
        steps = self._steps
        xs, served = self._stairs([step.served_kw for step in steps])
        total = steps[0].served_kw + steps[0].unserved_kw or 1
        axes.fill_between(xs, served, color=p.BLUE, alpha=0.13, lw=0)
        axes.plot(xs, served, color=p.BLUE, lw=1.8)
        if any(islands_kw := [step.islands_kw for step in steps]):
            _, islands = self._stairs(islands_kw)
            axes.fill_between(xs, islands, color=LANES["Islands"], alpha=0.55, lw=0)
            middle = np.mean(xs[[islands.argmax(), len(xs) - 1 - islands[::-1].argmax()]])
            if np.interp(middle, xs, islands) > 0.2 * total:
                axes.text(middle, 0.05 * total, "by islands", ha="center", size=SMALL)
        axes.set(ylim=(-0.02 * total, 1.25 * total), ylabel="Load served,\nkW nominal")
        axes.yaxis.set_major_formatter(tick_number)
        changes = np.flatnonzero(np.diff([step.unserved_kw for step in steps])) + 1
        for i, j in pairwise([0, *changes, len(steps)]):
            left, right, unserved_kw = xs[2 * i], xs[2 * j - 1], steps[i].unserved_kw
            # A bare figure would be read as the load served, which the axis gives.
            texts = (f"{number(unserved_kw)} kW {word}" for word in ("unserved", "out"))
            text = next((each for each in texts if right - left > text_width(each) + 6), None)
            if unserved_kw and text:
                y = steps[i].served_kw + 0.06 * total
                axes.text((left + right) / 2, y, text, ha="center", size=SMALL)

    def _draw_voltages(self, axes: Axes) -> None:
        ranges = [step.v_range_pu or (np.nan, np.nan) for step in self._steps]
        xs, lowest = self._stairs([low for low, _ in ranges])
        _, highest = self._stairs([high for _, high in ranges])
        axes.fill_between(xs, lowest, highest, color=p.INK, alpha=0.09, lw=0)
        axes.plot(xs, lowest, color=p.INK, lw=1.5)
        draw_limits(axes, self._limits_pu, [*lowest, *highest])
        axes.set_ylabel("Voltage range,\npu")

    def _draw_times(self, axes: Axes) -> None:
        """Where they are crowded, changes of supply come first, then other changes of the grid."""
        pairs = list(pairwise(self._steps))
        times_s = [now.t_s for last, now in pairs if now.unserved_kw != last.unserved_kw]
        times_s += [now.t_s for last, now in pairs if now.scene != last.scene]
        below, room, ticks = axes.get_xaxis_transform(), _TextRow(self._inner), []
        for t_s in (*times_s, *self._times_s):
            x, text = self.x(t_s), self._excerpt.clock(t_s)
            if x + text_width(text) / 2 < self._inner + RIGHT and room.claim(x, text, gap=8):
                ticks.append(x)
                axes.text(x, -0.21, text, ha="center", size=SMALL, color=p.MUTED, transform=below)
        axes.vlines(ticks, -0.06, 0, p.GREY, lw=0.8, clip_on=False, transform=below)
        note = "Time, not to scale: the length of each stretch between events is written at the top"
        if not self._excerpt.is_whole:
            note = f"Part of the run, {self._excerpt.span}. Time is not to scale"
        placed = (each for lane in self._lanes.values() for each in lane)
        if unnamed := sum(bool(each.bar.text) and each.side is None for each in placed):
            note += f"; no room for the text of {counted(unnamed, 'bar')}"
        axes.text((FULL - LEFT) / 2, -0.48, note, ha="center", transform=below)

    def _stairs(self, values: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of each step's level."""
        edges = [0, *(self.x(step.t_s) for step in self._steps[1:]), self._inner]
        return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)
