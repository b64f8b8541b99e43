"""The timeline: what each part of the system was doing, the load served and the voltages.

So that milliseconds and hours can both be read, an interval of dt seconds between two events is
1 + log10(1 + dt / KNEE_S) units long: 1.05 for a switch's 40 ms, and 5.68 for a 4 h repair.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from selfheal.events import types as ev
from selfheal.report import palette as p
from selfheal.report.charts.canvas import FULL, SMALL, Picture, add_axes, new_figure, text_width
from selfheal.report.charts.panels import draw_limits
from selfheal.report.excerpt import Excerpt
from selfheal.report.formatting import duration, listed, number, shortened
from selfheal.report.steps import RunStep, failure_reason
from selfheal.results.crews import crew_order, crew_work
from selfheal.results.islands import (
    TRIPS,
    holds_island,
    recharges,
    routine_reports,
    spans_s,
    unit_levels,
)
from selfheal.results.narrative import UNIT_OPS

LEFT, RIGHT, TOP, GAP, BOTTOM = 124, 16, 44, 16, 48
ROW, LOAD_HEIGHT, VOLTAGE_HEIGHT = 20, 92, 84
KNEE_S = 0.3
UNIT, WIDEST = 12, 12_000  # points to a unit in a long run; points in all
MOST_ROWS = 4  # further bars overlap
TEXT_ROWS = 2  # a lane grows to so many rows to make room for text
PAD = 7  # between a bar and its text
MOST_CREWS = 12  # with a lane of their own
WORK = {"patrol": "patrol behind {}", "fuse": "renew fuse {}"}  # other tasks are verbs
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

BarStyle: TypeAlias = Literal["active", "passive", "failed"]


class Bar(NamedTuple):
    lane: str  # a key of LANES, or a crew
    from_s: float
    to_s: float
    text: str  # with {} for the elements, until like bars are merged
    style: BarStyle = "active"


def bars_of(excerpt: Excerpt) -> list[Bar]:
    """Like things that begin and end together share a bar. None goes beyond the excerpt."""
    elements: dict[Bar, dict[str, None]] = {}
    parts = _finished(excerpt), _unfinished(excerpt.events), _crews(excerpt), _violations(excerpt)
    for bar, element in chain(*parts, _units(excerpt)):
        bar = bar._replace(from_s=max(bar.from_s, excerpt.from_s))
        elements.setdefault(bar, {})[shortened(element, 24)] = None
    names = {bar: listed(list(each), 4) for bar, each in elements.items()}
    bars = (bar._replace(text=bar.text.replace("{}", text, 1)) for bar, text in names.items())
    return sorted(bars, key=lambda bar: (bar.from_s, -bar.to_s))


def _finished(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    tripped_s: dict[str, float] = {}
    routine = routine_reports(excerpt.events)
    for event in (each for each in excerpt.events if each.id not in routine):
        if isinstance(event, ev.GeneratorTrip):
            tripped_s[event.element] = event.t_s
        if isinstance(event, ev.GeneratorReconnect):
            from_s = tripped_s.get(event.element, excerpt.from_s)
            yield Bar("Generators", from_s, event.t_s, "offline at {}", "passive"), event.element
        cause = event if event.after is None else excerpt.run.events[event.after]
        for bar in _ending_in(event, cause):
            yield bar, event.element


def _ending_in(event: ev.Event, cause: ev.Event) -> Iterator[Bar]:
    t_s = event.t_s
    match event:
        case ev.FaultStruck():
            yield Bar("Protection", t_s, t_s, "fault {}", "failed")
        case ev.Trip():
            yield Bar("Protection", event.since_s, t_s, "trip {}")
        case ev.Reclose():
            yield Bar("Protection", cause.t_s, t_s, "reclose {}", "passive")
        case ev.Reported():
            # A poll's reply repeats old indications with their first times.
            from_s = cause.t_s if isinstance(cause, ev.Polled) else event.sent_s
            yield Bar("SCADA reports", from_s, t_s, "")
        case ev.CommandDropped():
            yield Bar("SCADA commands", t_s, t_s, f"{{}} {failure_reason(event)}", "failed")
        case ev.CommandSent() if isinstance(cause, ev.Answered) and not cause.compute_s:
            yield Bar("Controller", t_s, t_s, "")
        case ev.Answered(compute_s=compute_s, observed_s=observed_s) if compute_s:
            if event.woken_by == "timer" and isinstance(cause, ev.Answered):
                yield Bar("Controller", cause.t_s, observed_s, "wait", "passive")
            yield Bar("Controller", observed_s, round(observed_s + compute_s, 6), "compute")
        case ev.Close(by="new_fuse"):
            yield Bar("Switches", t_s, t_s, "new fuse {}")
        case ev.UnitStart():
            yield Bar("SCADA commands", cause.t_s, event.arrived_s, "")
            yield Bar("Islands", event.arrived_s, t_s, "start {}", "passive")
        case ev.UnitStop(cause="command"):
            yield Bar("SCADA commands", cause.t_s, t_s, "")
        case ev.UnitStop(cause=why) if why in TRIPS:
            yield Bar("Islands", t_s, t_s, f"trip {{}}: {why.replace('_', ' ')}", "failed")
        case ev.Worked():
            if isinstance(cause, ev.CommandSent):
                yield Bar("SCADA commands", cause.t_s, event.arrived_s, "")
            if isinstance(event, ev.CommandFailed):
                lane = "Islands" if event.op in UNIT_OPS else "Switches"
                yield Bar(lane, event.arrived_s, t_s, "{} failed", "failed")
            elif isinstance(event, ev.Open | ev.Close):
                by_hand = " by hand" if event.by == "crew" else ""
                is_in_step = isinstance(event, ev.Close) and event.synchronised
                verb = "synchronise" if is_in_step else event.event
                yield Bar("Switches", event.arrived_s, t_s, f"{verb} {{}}{by_hand}")
        case ev.Patrolled(crew=None) if not isinstance(cause, ev.CrewSent):
            yield Bar("Crews", cause.t_s, t_s, "patrol", "passive")
        case ev.Repair() if not isinstance(cause, ev.CrewSent | ev.Patrolled):
            yield Bar("Crews", cause.t_s, t_s, "repair {} as recorded")


def _unfinished(events: Sequence[ev.Event]) -> Iterator[tuple[Bar, str]]:
    """Generators that are still off when the log ends."""
    latest = {
        e.element: e for e in events if isinstance(e, ev.GeneratorTrip | ev.GeneratorReconnect)
    }
    for bus, event in latest.items():
        if isinstance(event, ev.GeneratorTrip):
            yield Bar("Generators", event.t_s, events[-1].t_s, "offline at {}", "passive"), bus


def _units(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    """While each holds an island, and while it recharges from the grid."""
    run = excerpt.run
    for name, levels in unit_levels(run.scenario.case, run.events).items():
        for from_s, to_s in spans_s(levels, holds_island):
            if from_s <= excerpt.to_s and to_s >= excerpt.from_s:
                yield Bar("Islands", from_s, min(to_s, excerpt.to_s), "island of {}"), name
        for from_s, to_s in spans_s(levels, recharges):
            if from_s <= excerpt.to_s and to_s >= excerpt.from_s:
                yield (
                    Bar("Islands", from_s, min(to_s, excerpt.to_s), "recharge {}", "passive"),
                    name,
                )


def _crews(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    lanes: dict[str, str] = {}
    for work in crew_work(excerpt.run.scenario, excerpt.run.events):
        done_s = excerpt.run.events[-1].t_s if work.done_s is None else work.done_s
        if work.sent_s > excerpt.to_s or done_s < excerpt.from_s:
            continue
        own = work.crew.capitalize() if len(lanes) < MOST_CREWS else "Crews"
        lane, to_s = lanes.setdefault(work.crew, own), min(done_s, excerpt.to_s)
        arrived_s = to_s if work.arrived_s is None else min(work.arrived_s, to_s)
        if arrived_s > max(work.sent_s, excerpt.from_s):
            yield Bar(lane, work.sent_s, arrived_s, "travel", "passive"), work.element
        if arrived_s == work.arrived_s:
            text = WORK.get(work.task, f"{work.task} {{}}")
            if work.outcome == "stuck":
                yield Bar(lane, arrived_s, to_s, "{} failed", "failed"), work.element
            elif work.outcome == "done" and to_s == done_s:
                yield Bar(lane, arrived_s, to_s, text), work.element
            else:
                yield Bar(lane, arrived_s, to_s, f"{text}, unfinished", "passive"), work.element


def _lanes_of(bars: list[Bar]) -> list[str]:
    used = {bar.lane for bar in bars}
    lanes = [lane for lane in LANES if lane != "Islands" or lane in used]
    crews, at = sorted(used - LANES.keys(), key=crew_order), lanes.index("Crews")
    lanes[at : at + 1] = crews if crews and "Crews" not in used else [*crews, "Crews"]
    return lanes


def _violations(excerpt: Excerpt) -> Iterator[tuple[Bar, str]]:
    for each in excerpt.run.summary.violations:
        to_s = excerpt.to_s if each.to_s is None else min(each.to_s, excerpt.to_s)
        if each.from_s > excerpt.to_s or to_s < excerpt.from_s:
            continue
        text = f"{each.kind.replace('_', ' ')} at {{}}"
        style: BarStyle = "passive" if each.inherited else "active"
        yield Bar("Limits", each.from_s, to_s, text, style), each.element


class PlacedBar(NamedTuple):
    """Lengths are in points."""

    bar: Bar
    left: float
    right: float
    row: int = 0
    side: Literal["inside", "after", "before"] | None = None  # of its text, if there is room

    @property
    def reach(self) -> float:
        """How far it goes with its text after it, if that does not fit inside."""
        width = text_width(self.bar.text)
        fits = not width or width + 4 <= self.right - self.left
        return self.right if fits else self.right + width + 2 * PAD


def _arrange(bars: list[PlacedBar], width: float) -> list[PlacedBar]:
    """Puts each bar of a lane in the first row where it clears the last one, with its text."""
    rows: list[list[PlacedBar]] = [[] for _ in range(MOST_ROWS)]
    for each in bars:
        clear = (i for i in range(TEXT_ROWS) if not rows[i] or rows[i][-1].reach <= each.left)
        free = (i for i, row in enumerate(rows) if not row or row[-1].right <= each.left)
        row = next(clear, next(free, MOST_ROWS - 1))
        rows[row].append(each._replace(row=row))
    return [each for row in rows for each in _with_text(row, width)]


def _with_text(row: list[PlacedBar], end: float) -> list[PlacedBar]:
    """Where a whole text does not fit, its first word may."""
    done, taken_to = [], 0.0
    for i, each in enumerate(row):
        next_left = row[i + 1].left if i + 1 < len(row) else end
        for text in filter(None, (each.bar.text, each.bar.text.partition(" ")[0])):
            width, bar = text_width(text), each.bar._replace(text=text)
            if width + 4 <= each.right - each.left and each.left >= taken_to:
                each = each._replace(bar=bar, side="inside")
            elif each.right + width + PAD + 2 <= next_left and each.right >= taken_to:
                each = each._replace(bar=bar, side="after")
                taken_to = each.right + width + PAD
            elif each.left - width - PAD - 2 >= taken_to:
                each = each._replace(bar=bar, side="before")
            if each.side:
                break
        taken_to = max(taken_to, each.right)
        done.append(each)
    return done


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
            x, align = {
                "inside": ((each.left + each.right) / 2, "center"),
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
        wanted = min(LEFT + RIGHT + units[-1] * UNIT, WIDEST)
        self.width = round(wanted) if widen and wanted > 1.5 * FULL else FULL
        self._inner = self.width - LEFT - RIGHT
        self._xs = units[:-1] / units[-1] * self._inner
        self._lanes, self._rows = {}, {}
        for lane in _lanes_of(bars):
            own = [PlacedBar(b, self.x(b.from_s), self.x(b.to_s)) for b in bars if b.lane == lane]
            self._lanes[lane] = _arrange(own, self.width - LEFT)
            self._rows[lane] = max((each.row for each in self._lanes[lane]), default=0) + 1.3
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
                    y = -0.25 - 0.65 * i
                    axes.text(middle, y, text, ha="center", size=SMALL - 1, color=p.MUTED)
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
        axes.yaxis.set_major_formatter(lambda kw, _: number(kw))
        changes = np.flatnonzero(np.diff([step.unserved_kw for step in steps])) + 1
        for i, j in pairwise([0, *changes, len(steps)]):
            left, right, unserved_kw = xs[2 * i], xs[2 * j - 1], steps[i].unserved_kw
            texts = (f"{number(unserved_kw)} kW{more}" for more in (" unserved", ""))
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
        axes.text((FULL - LEFT) / 2, -0.48, note, ha="center", transform=below)

    def _stairs(self, values: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """Both ends of each step's level."""
        edges = [0, *(self.x(step.t_s) for step in self._steps[1:]), self._inner]
        return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)
