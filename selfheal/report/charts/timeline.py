"""The lanes, the served load and the voltages, over one axis of time.

So that milliseconds and hours can both be read, each stretch between two events gets a length
that grows with the logarithm of its duration.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfheal.powerflow.limits import Limits
from selfheal.report import palette as p
from selfheal.report.charts.bars import Placed, arrange, draw_bars
from selfheal.report.charts.canvas import FULL, SMALL, Picture, add_axes, new_figure, text_width
from selfheal.report.charts.voltage import draw_limits
from selfheal.report.lanes import Bar, Lane
from selfheal.report.steps import Step
from selfheal.report.words import clock, figure, span

LEFT, RIGHT, TOP, GAP, BOTTOM = 124, 16, 44, 16, 48
ROW, LOAD_HEIGHT, VOLTAGE_HEIGHT = 20, 92, 84
KNEE_S = 0.3  # a stretch is one unit long, and one more for each tenfold of this
UNIT, WIDEST = 12, 12_000  # points to a unit in a long run; points in all
COLOURS: dict[Lane, str] = {
    "Protection": p.PURPLE,
    "SCADA reports": p.SKY,
    "Controller": p.BLUE,
    "SCADA commands": p.SKY,
    "Switches": p.GREEN,
    "Generators": p.ORANGE,
    "Crews": p.MUTED,
    "Limits": p.VERMILION,
}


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

    def __init__(
        self, steps: Sequence[Step], bars: Sequence[Bar], limits: Limits, widen: bool = False
    ) -> None:
        self._steps, self._limits = steps, limits
        ends_s = (t_s for bar in bars for t_s in (bar.from_s, bar.to_s))
        self._times_s = np.unique(np.round([*(step.t_s for step in steps), *ends_s], 6))
        # The states before the first event and after the last one get some room too.
        units = np.cumsum([0.5, *(1 + np.log10(1 + np.diff(self._times_s) / KNEE_S)), 2])
        wanted = min(LEFT + RIGHT + units[-1] * UNIT, WIDEST)
        self.width = round(wanted) if widen and wanted > 1.5 * FULL else FULL
        self._inner = self.width - LEFT - RIGHT
        self._xs = units[:-1] / units[-1] * self._inner
        self._lanes = {
            lane: arrange(
                [self._placed(bar) for bar in bars if bar.lane == lane], self.width - LEFT
            )
            for lane in COLOURS
        }
        self._rows = {
            lane: max((each.row for each in placed), default=0) + 1.3
            for lane, placed in self._lanes.items()
        }
        self._heights = (ROW * sum(self._rows.values()), LOAD_HEIGHT, VOLTAGE_HEIGHT)
        self.height = TOP + sum(self._heights) + 2 * GAP + BOTTOM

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
        self._draw_stretches(lanes)
        self._draw_load(load)
        self._draw_voltages(voltages)
        self._draw_times(voltages)
        return picture

    def _placed(self, bar: Bar) -> Placed:
        return Placed(bar, self.x(bar.from_s), self.x(bar.to_s))

    def _draw_lanes(self, axes: Axes) -> None:
        top, middles = 0.0, []
        for number, (lane, placed) in enumerate(self._lanes.items()):
            if number % 2 == 0:
                axes.axhspan(top, top + self._rows[lane], color=p.WASH, lw=0, zorder=0)
            draw_bars(axes, placed, COLOURS[lane], top + 0.65)
            middles.append(top + self._rows[lane] / 2)
            top += self._rows[lane]
        axes.set_ylim(top, 0)
        axes.set_yticks(middles, list(self._lanes), color=p.INK)
        axes.tick_params(left=False)
        axes.grid(False)
        axes.spines[:].set_visible(False)

    def _draw_stretches(self, axes: Axes) -> None:
        """How long each is, in three rows. Where they are crowded, the longest come first."""
        rows = [_TextRow(self._inner) for _ in range(3)]
        for from_s, to_s in sorted(pairwise(self._times_s), key=lambda ends: ends[0] - ends[1]):
            left, right, text = self.x(from_s), self.x(to_s), span(to_s - from_s)
            middle = (left + right) / 2
            for i, row in enumerate(rows):
                if right - left > 7 and row.claim(middle, text, gap=4):
                    y = -0.25 - 0.65 * i
                    axes.text(middle, y, text, ha="center", size=SMALL - 1, color=p.MUTED)
                    break

    def _draw_load(self, axes: Axes) -> None:
        steps = self._steps
        xs, served = self._stairs([step.served_kw for step in steps])
        total = steps[0].served_kw + steps[0].dark_kw or 1
        axes.fill_between(xs, served, color=p.BLUE, alpha=0.13, lw=0)
        axes.plot(xs, served, color=p.BLUE, lw=1.8)
        axes.set(ylim=(-0.02 * total, 1.25 * total), ylabel="Load served,\nkW nominal")
        axes.yaxis.set_major_formatter(lambda kw, _: figure(kw))
        changes = [i for i in range(1, len(steps)) if steps[i].dark_kw != steps[i - 1].dark_kw]
        for i, j in pairwise([0, *changes, len(steps)]):
            left, right, text = xs[2 * i], xs[2 * j - 1], f"{figure(steps[i].dark_kw)} kW dark"
            if steps[i].dark_kw and right - left > text_width(text) + 6:
                y = steps[i].served_kw + 0.06 * total
                axes.text((left + right) / 2, y, text, ha="center", size=SMALL)

    def _draw_voltages(self, axes: Axes) -> None:
        ranges = [step.v_range_pu or (np.nan, np.nan) for step in self._steps]
        xs, lowest = self._stairs([low for low, _ in ranges])
        _, highest = self._stairs([high for _, high in ranges])
        axes.fill_between(xs, lowest, highest, color=p.INK, alpha=0.09, lw=0)
        axes.plot(xs, lowest, color=p.INK, lw=1.5)
        draw_limits(axes, self._limits, [*lowest, *highest])
        axes.set_ylabel("Voltage range,\npu")

    def _draw_times(self, axes: Axes) -> None:
        """Where they are crowded, changes of supply come first, then other changes of the grid."""
        pairs = list(pairwise(self._steps))
        times_s = [now.t_s for last, now in pairs if now.dark_kw != last.dark_kw]
        times_s += [now.t_s for last, now in pairs if now.scene != last.scene]
        below, room, ticks = axes.get_xaxis_transform(), _TextRow(self._inner), []
        for t_s in (*times_s, *self._times_s):
            x, text = self.x(t_s), clock(t_s)
            if x + text_width(text) / 2 < self._inner + RIGHT and room.claim(x, text, gap=8):
                ticks.append(x)
                axes.text(x, -0.21, text, ha="center", size=SMALL, color=p.MUTED, transform=below)
        axes.vlines(ticks, -0.06, 0, p.GREY, lw=0.8, clip_on=False, transform=below)
        note = "Time, not to scale: the length of each stretch between events is written at the top"
        axes.text((FULL - LEFT) / 2, -0.48, note, ha="center", transform=below)

    def _stairs(self, values: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of each step's level."""
        edges = [0, *(self.x(step.t_s) for step in self._steps[1:]), self._inner]
        return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)
