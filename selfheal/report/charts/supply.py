"""The charts of a whole run: its supply curve, and the distribution of its incidents' times."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import cycle
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy.typing import NDArray

from selfheal.report import palette as p
from selfheal.report.charts.canvas import (
    DASHES,
    FULL,
    HALF,
    NARROW,
    Picture,
    add_axes,
    figure_of,
    is_narrow,
    legend_on_top,
    legend_room,
    new_figure,
)
from selfheal.report.formatting import duration, shortened, tick_number
from selfheal.results.fault_table import date_at
from selfheal.results.resilience import SupplyLevel
from selfheal.results.summary import curve_of
from selfheal.runner.folder import Run

LEFT, RIGHT, GAP, BOTTOM = 100, 24, 18, 48
HEIGHTS = {"unserved_kw": 170, "customers_out": 100, "kwh": 100}
LABELS = {"unserved_kw": "Unserved load, kW", "customers_out": "Customers out", "kwh": "kWh so far"}
MOST_LEVELS = 4000  # a longer curve is drawn as its peaks, in BINS equal stretches
BINS = 1000
MOST_POINTS = 500  # of a distribution
ROUND_TIMES = {1: "1 s", 10: "10 s", 60: "1 min", 600: "10 min", 3600: "1 h", 14400: "4 h"}
ROUND_TIMES |= {86400: "1 d", 864000: "10 d", 8640000: "100 d"}
BETWEEN_S = (0.1, 0.2, 0.5, 2, 5, 20, 120, 300, 1800, 7200, 36000, 2 * 86400, 5 * 86400, 30 * 86400)

Values = NDArray[np.float64]


def supply_figure(runs: Mapping[str, Run], narrow: bool = False) -> Picture:
    """Time is to scale, so that the area under the load is the energy not supplied."""
    baseline = next(iter(runs.values()))
    curves = {name: curve_of(each.scenario.case, each.events) for name, each in runs.items()}
    has_customers = baseline.summary.customer_minutes is not None
    figures = ["unserved_kw", "customers_out"][: 1 + has_customers]
    if len(runs) > 1 or len(baseline.summary.incidents) > 1:
        figures.append("kwh")  # over a year an outage is a hairline, and its area cannot be seen
    names = [shortened(name, 40) for name in runs] if len(runs) > 1 else []
    picture, panels = stacked_panels([HEIGHTS[name] for name in figures], names, narrow)
    from_s, to_s = span_s(runs.values())
    is_dense = max(map(len, curves.values())) > MOST_LEVELS
    for figure, axes in zip(figures, panels, strict=True):
        pens = zip(curves.values(), cycle(p.SERIES), cycle(DASHES))
        for i, (curve, colour, dashes) in enumerate(pens):
            times_s, values = _series(curve, figure)
            if is_dense:
                times_s, values = peaks(times_s, values, np.linspace(from_s, to_s, BINS + 1))
            style = "default" if figure == "kwh" else "steps-post"
            pen: dict[str, Any] = {"color": colour, "dashes": dashes, "lw": 1.3}
            axes.plot(times_s, values, ds=style, zorder=3 - i / 100, **pen)  # the baseline on top
            if figure != "kwh":
                axes.fill_between(times_s, values, step="post", color=colour, alpha=0.13, lw=0)
        highest = max(axes.dataLim.y1, 1)
        axes.set(xlim=(from_s, to_s), ylim=(-0.02 * highest, 1.08 * highest), xticks=[])
        label_values(axes, LABELS[figure])
    peak = f"drawn as the peak of each {duration((to_s - from_s) / BINS)}" if is_dense else ""
    draw_times(axes, from_s, to_s, baseline.scenario.epoch, peak)
    legend_on_top(picture, panels[0].lines, names)
    return picture


def stacked_panels(
    heights: Sequence[float], legend: Sequence[str], narrow: bool
) -> tuple[Picture, list[Axes]]:
    """Panels that share a time axis, below the room for a legend."""
    width, left, right = (NARROW, 80, 14) if narrow else (FULL, LEFT, RIGHT)
    tops = legend_room(legend, width) + np.cumsum([0, *(height + GAP for height in heights)])
    picture = new_figure(width, tops[-1] - GAP + BOTTOM + 16 * narrow)
    panels = [
        add_axes(picture, left, top, width - left - right, height)
        for top, height in zip(tops, heights, strict=False)
    ]
    for axes in panels:
        axes.yaxis.set_label_coords(-(left - (16 if narrow else 24)) / (width - left - right), 0.5)
    return picture, panels


def label_values(axes: Axes, label: str) -> None:
    axes.set_ylabel(label)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
    axes.yaxis.set_major_formatter(tick_number)


def _series(curve: Sequence[SupplyLevel], figure: str) -> tuple[Values, Values]:
    times_s = np.array([level.t_s for level in curve], float)
    if figure != "kwh":
        return times_s, np.array([getattr(level, figure) for level in curve], float)
    kw_s = np.diff(times_s) * [level.unserved_kw for level in curve[:-1]]
    return times_s, np.cumsum([0, *kw_s]) / 3600


def peaks(times_s: Values, values: Values, edges_s: Values) -> tuple[Values, Values]:
    """The highest level that holds at any time between each two edges."""
    highest = values[np.maximum(np.searchsorted(times_s, edges_s, side="right") - 1, 0)]
    np.maximum.at(
        highest, np.maximum(np.searchsorted(edges_s, times_s, side="right") - 1, 0), values
    )
    return edges_s, highest


def span_s(runs: Iterable[Run]) -> tuple[float, float]:
    """From the first interruption to the end, with a margin."""
    summaries = [each.summary for each in runs]
    from_s = min((each.incidents[0].start_s for each in summaries if each.incidents), default=0)
    to_s = max(each.end_s for each in summaries)
    margin_s = 0.01 * (to_s - from_s) or 1
    return from_s - margin_s, to_s + margin_s


def draw_times(axes: Axes, from_s: float, to_s: float, epoch: datetime | None, note: str) -> None:
    narrow = is_narrow(axes)
    label = _time_ticks(axes, from_s, to_s, epoch, narrow)
    axes.set_xlabel((";\n" if narrow else "; ").join(filter(None, (label, note))))


def _time_ticks(
    axes: Axes, from_s: float, to_s: float, epoch: datetime | None, narrow: bool
) -> str:
    """The data stay in seconds, and the ticks fall on round times or dates. Returns the label."""
    if epoch is None:
        units = ((3 * 86400, 86400, "days"), (3 * 3600, 3600, "h"), (600, 60, "min"), (0, 1, "s"))
        _, unit_s, unit = next(each for each in units if to_s - from_s >= each[0])
        ticks = MaxNLocator(6 if narrow else 10, steps=[1, 2, 5, 10]).tick_values(
            from_s / unit_s, to_s / unit_s
        )
        shown = [each for each in ticks if max(from_s, 0) <= each * unit_s <= to_s]
        axes.set_xticks([each * unit_s for each in shown], [f"{each:,.10g}" for each in shown])
        return f"Time, {unit}"
    dates: Any = matplotlib.dates  # it has no types, and counts days in UTC
    epoch, locator = (
        epoch.replace(tzinfo=None),
        dates.AutoDateLocator("UTC", 4, 13),
    )
    days = locator.tick_values(date_at(epoch, from_s), date_at(epoch, to_s))
    ticks_s = {day: (day - dates.date2num(epoch)) * 86400 for day in days}
    ticks_s = {day: t_s for day, t_s in ticks_s.items() if from_s <= t_s <= to_s}
    if narrow:
        ticks_s = dict(list(ticks_s.items())[:: len(ticks_s) // 5 + 1])
    formatter = dates.ConciseDateFormatter(locator, "UTC")
    axes.set_xticks(list(ticks_s.values()), formatter.format_ticks(list(ticks_s)))
    return f"Date and time, {formatter.get_offset()}".removesuffix(", ")


def time_distribution(
    runs: Mapping[str, Run], time: str, label: str, narrow: bool = False
) -> Picture:
    """The share of all incidents within each time. It ends below 100 % if some have none."""
    names = [shortened(name, 40) for name in runs] if len(runs) > 1 else []
    width = NARROW if narrow else HALF
    top = legend_room(names, width)
    axes = add_axes(new_figure(width, top + 240), 60, top, width - 76, 194)
    every_s = {n: [getattr(i, time) for i in run.summary.incidents] for n, run in runs.items()}
    known_s = {name: sorted(filter(None, times_s)) for name, times_s in every_s.items()}
    seen_s = [each for times_s in known_s.values() for each in times_s] or [1, 3600]
    low_s, high_s = min(seen_s) / 2, max(seen_s) * 2
    for (name, times_s), colour, dashes in zip(known_s.items(), cycle(p.SERIES), cycle(DASHES)):
        xs = [low_s, *times_s[:: len(times_s) // MOST_POINTS + 1], *times_s[-1:], high_s]
        pct = 100 * np.searchsorted(times_s, xs, side="right") / max(len(every_s[name]), 1)
        axes.step(xs, pct, where="post", color=colour, dashes=dashes, lw=1.8)
    axes.set(xscale="log", xlim=(low_s, high_s), ylim=(-2, 104), xlabel=label)
    axes.set_ylabel("Incidents within it, %")
    ticks: dict[float, str] = {t: text for t, text in ROUND_TIMES.items() if low_s <= t <= high_s}
    if len(ticks) < 3:
        ticks |= {each: duration(each) for each in BETWEEN_S if low_s <= each <= high_s}
    shown = sorted(ticks)[:: len(ticks) // (5 if narrow else 10) + 1]
    axes.set_xticks(shown, [ticks[each] for each in shown])
    axes.xaxis.set_minor_locator(NullLocator())
    legend_on_top(figure_of(axes), axes.lines, names)
    return figure_of(axes)
