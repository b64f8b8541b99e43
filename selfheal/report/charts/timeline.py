"""The lanes, the served load and the lowest voltage, over one axis of time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from selfheal.report import palette as p
from selfheal.report.charts.canvas import FULL, Picture, add_axes
from selfheal.report.charts.time_axis import TimeAxis
from selfheal.report.charts.voltage import draw_limits
from selfheal.report.lanes import Bar
from selfheal.report.steps import Step
from selfheal.report.words import clock, figure, span
from selfheal.results.story import Lane
from selfheal.scenario.settings import GridSettings

LEFT, RIGHT, TOP, GAP, BOTTOM = 84, 16, 26, 16, 44
ROW, LOAD_HEIGHT, VOLTAGE_HEIGHT = 21, 92, 80
MOST_ROWS = 4  # in a lane; further bars overlap
LEAST_UNIT, WIDEST = 11, 14_000  # points to a unit of the time axis; points in all
SMALL = 10.5
LETTER = SMALL * 0.54
COLOURS: dict[Lane, str] = {
    "protection": p.PURPLE,
    "SCADA": p.SKY,
    "controller": p.BLUE,
    "switches": p.GREEN,
    "generators": p.ORANGE,
    "crews": p.MUTED,
    "limits": p.VERMILION,
}


class Placed(NamedTuple):
    bar: Bar
    row: int  # within its lane
    left: float  # in points
    right: float
    text_at: float | None  # None if there is no room for its text


class Timeline:
    """`width` is that of the page, or more for a long run."""

    def __init__(
        self, steps: Sequence[Step], bars: Sequence[Bar], grid: GridSettings, widen: bool = False
    ) -> None:
        self.steps, self.grid = steps, grid
        self.axis = TimeAxis([*(s.t_s for s in steps), *(t for b in bars for t in b[1:3])])
        wanted = min(LEFT + RIGHT + self.axis.length * LEAST_UNIT, WIDEST)
        self.width = round(wanted) if widen and wanted > 1.3 * FULL else FULL
        self.inner = self.width - LEFT - RIGHT
        self.lanes = {lane: self._place([b for b in bars if b.lane == lane]) for lane in COLOURS}
        if not self.lanes["limits"]:
            del self.lanes["limits"]
        self.rows = {
            lane: max((each.row for each in placed), default=0) + 1.4
            for lane, placed in self.lanes.items()
        }
        self.lanes_height = ROW * sum(self.rows.values())
        self.height = TOP + self.lanes_height + 2 * GAP + LOAD_HEIGHT + VOLTAGE_HEIGHT + BOTTOM

    def x(self, t_s: float) -> float:
        """Points from the left end of the axis."""
        return 8 + self.axis.at(t_s) / self.axis.length * (self.inner - 8)

    def draw(self, picture: Picture, top: float = 0) -> None:
        top += TOP
        panels = []
        for height in (self.lanes_height, LOAD_HEIGHT, VOLTAGE_HEIGHT):
            axes = add_axes(picture, LEFT, top, self.inner, height)
            axes.set(xlim=(0, self.inner), xticks=[])
            xs = [self.x(t_s) for t_s in self.axis.times_s]
            rules = xs if len(xs) < self.inner / 6 else []
            axes.vlines(
                rules, 0, 1, p.PALE, lw=0.6, zorder=0.6, transform=axes.get_xaxis_transform()
            )
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.yaxis.set_label_coords(-(LEFT - 26) / self.inner, 0.5)
            panels.append(axes)
            top += height + GAP
        self._draw_lanes(panels[0])
        self._draw_gaps(panels[0])
        self._draw_load(panels[1])
        self._draw_voltage(panels[2])
        self._draw_times(panels[2])

    def _place(self, bars: list[Bar]) -> list[Placed]:
        """Each bar goes in the first free row, and its text in it, after it or before it."""
        rows: list[list[Placed]] = [[] for _ in range(MOST_ROWS)]
        for bar in bars:
            left, right = self.x(bar.from_s), self.x(bar.to_s)
            free = (i for i, row in enumerate(rows) if not row or row[-1].right <= left + 1e-6)
            row = next(free, MOST_ROWS - 1)
            rows[row].append(Placed(bar, row, left, right, None))
        return [each for row in rows for each in self._with_text(row)]

    def _with_text(self, row: list[Placed]) -> list[Placed]:
        done, taken_to = [], 0.0
        for i, each in enumerate(row):
            limit = row[i + 1].left if i + 1 < len(row) else self.inner + RIGHT
            text_at = None
            for text in (each.bar.text, each.bar.text.partition(" ")[0]):
                width = len(text) * LETTER
                if width + 4 <= each.right - each.left and each.left >= taken_to - 1e-6:
                    text_at = (each.left + each.right - width) / 2
                elif each.right + width + 8 <= limit and each.right >= taken_to:
                    text_at = each.right + 6
                elif each.left - width - 8 >= taken_to:
                    text_at = each.left - width - 6
                if text_at is not None:
                    each = each._replace(bar=each.bar._replace(text=text), text_at=text_at)
                    taken_to = max(taken_to, text_at + width)
                    break
            taken_to = max(taken_to, each.right)
            done.append(each)
        return done

    def _draw_lanes(self, axes: Axes) -> None:
        top, middles = 0.0, []
        for number, (lane, placed) in enumerate(self.lanes.items()):
            if number % 2 == 0:
                axes.axhspan(top, top + self.rows[lane], color="#f5f6f8", lw=0, zorder=0)
            _draw_bars(axes, placed, COLOURS[lane], top + 0.7)
            middles.append(top + self.rows[lane] / 2)
            top += self.rows[lane]
        axes.set_ylim(top, 0)
        axes.set_yticks(middles, [lane[0].upper() + lane[1:] for lane in self.lanes], color=p.INK)
        axes.tick_params(left=False)
        axes.grid(False)
        axes.spines[:].set_visible(False)

    def _draw_gaps(self, axes: Axes) -> None:
        """How long each stretch is, the longest first where they crowd each other."""
        taken = np.zeros(int(self.inner) + 200, bool)
        for from_s, to_s in sorted(pairwise(self.axis.times_s), key=lambda gap: gap[0] - gap[1]):
            text, middle = span(to_s - from_s), (self.x(from_s) + self.x(to_s)) / 2
            half = len(text) * LETTER / 2 + 1
            room = taken[int(middle - half) + 100 : int(middle + half) + 100]
            if not room.any() and self.x(to_s) - self.x(from_s) > half * 0.8:
                room[:] = True
                axes.text(middle, -0.3, text, ha="center", fontsize=SMALL - 1, color=p.MUTED)

    def _draw_load(self, axes: Axes) -> None:
        xs, served = self._stairs([step.served_kw for step in self.steps])
        total = self.steps[0].served_kw + self.steps[0].dark_kw
        axes.fill_between(xs, served, step="post", color=p.BLUE, alpha=0.13, lw=0)
        axes.step(xs, served, where="post", color=p.BLUE, lw=1.8)
        axes.set(ylim=(-0.02 * total, 1.25 * total or 1), ylabel="Served\nkW")
        axes.yaxis.set_major_formatter(lambda kw, _: figure(kw))
        changes = [i for i in range(len(xs)) if i in (0, len(xs) - 1) or served[i] != served[i - 1]]
        for i, j in pairwise(changes):
            text = f"{figure(self.steps[i].dark_kw)} kW dark"
            if self.steps[i].dark_kw and xs[j] - xs[i] > len(text) * LETTER + 6:
                at = ((xs[i] + xs[j]) / 2, served[i] + 0.06 * total)
                axes.text(*at, text, ha="center", fontsize=SMALL)

    def _draw_voltage(self, axes: Axes) -> None:
        live = [[v for v in step.flow.v_pu if v] if step.flow else [] for step in self.steps]
        xs, lowest = self._stairs([min(each, default=np.nan) for each in live])
        _, highest = self._stairs([max(each, default=np.nan) for each in live])
        # Each level is drawn to the next step, even where that one has no solution.
        ends = np.repeat(xs, 2)[1:-1]
        low, high = np.repeat(lowest[:-1], 2), np.repeat(highest[:-1], 2)
        axes.fill_between(ends, low, high, color=p.INK, alpha=0.09, lw=0)
        axes.plot(ends, low, color=p.INK, lw=1.5)
        draw_limits(axes, self.grid, [*lowest, *highest])
        axes.set_ylabel("Voltages\npu")

    def _draw_times(self, axes: Axes) -> None:
        taken_to, ticks = -LEFT / 2, []
        for t_s in self.axis.times_s:
            x, text = self.x(t_s), clock(t_s)
            half = len(text) * LETTER / 2
            if x - half > taken_to + 8 and x + half < self.inner + RIGHT:
                ticks.append(x)
                taken_to = x + half
                below = axes.get_xaxis_transform()
                axes.text(
                    x, -0.22, text, ha="center", fontsize=SMALL, color=p.MUTED, transform=below
                )
        axes.vlines(
            ticks, -0.06, 0, p.GREY, lw=0.8, clip_on=False, transform=axes.get_xaxis_transform()
        )
        note = (
            "Time, not to scale: each stretch between two events has its length written at the top"
        )
        at = (min(self.inner, FULL - LEFT) / 2, -0.47)
        axes.text(*at, note, ha="center", transform=axes.get_xaxis_transform())

    def _stairs(self, values: list[float]) -> tuple[list[float], list[float]]:
        return [0, *(self.x(step.t_s) for step in self.steps[1:]), self.inner], [
            *values,
            values[-1],
        ]


def _draw_bars(axes: Axes, placed: list[Placed], colour: str, first_row: float) -> None:
    """Work is solid, waiting is pale, and a failure is a cross."""
    for manner, alpha in (("active", 1), ("passive", 0.2), ("failed", 0)):
        spans = [x for x in placed if x.bar.manner == manner and x.right > x.left]
        boxes = [
            [
                (x, first_row + each.row + y)
                for x, y in (
                    (each.left, -0.4),
                    (each.right, -0.4),
                    (each.right, 0.4),
                    (each.left, 0.4),
                )
            ]
            for each in spans
        ]
        if boxes:
            edge = p.WHITE if manner == "active" else colour
            fill = to_rgba(colour, alpha)
            axes.add_collection(PolyCollection(boxes, facecolors=fill, edgecolors=edge, lw=0.7))
    failed = [each for each in placed if each.bar.manner == "failed"]
    instant = [each for each in placed if each.right == each.left and each not in failed]
    for points, marker, fill, size in ((instant, "D", colour, 6), (failed, "X", p.VERMILION, 10)):
        xs, ys = [x.right for x in points], [first_row + x.row for x in points]
        axes.plot(xs, ys, marker, color=fill, mec=p.WHITE, mew=0.7, ms=size)
    for each in placed:
        if each.text_at is not None and each.bar.text:
            text, width = each.bar.text, len(each.bar.text) * LETTER
            on_dark = each.bar.manner == "active" and colour in (p.BLUE, p.MUTED, p.VERMILION)
            if each.left <= each.text_at < each.right:
                x, align, ink = each.text_at + width / 2, "center", p.WHITE if on_dark else p.INK
            elif each.text_at < each.left:
                x, align, ink = each.text_at + width, "right", p.INK
            else:
                x, align, ink = each.text_at, "left", p.INK
            y = first_row + each.row
            axes.text(x, y, text, ha=align, va="center_baseline", fontsize=SMALL, color=ink)
