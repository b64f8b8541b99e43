"""The page and figures of a reliability study."""

from collections.abc import Sequence
from itertools import cycle
from math import ceil

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfheal.campaign.folder import ReliabilityStudy
from selfheal.campaign.reliability.indices import BusIndices, Indices, ReliabilitySummary
from selfheal.campaign.statistics import Estimate
from selfheal.grid import Element
from selfheal.report import palette as p
from selfheal.report.campaign_page import HeatMap, saved_runs
from selfheal.report.charts.canvas import (
    FULL,
    NARROW,
    SMALL,
    Picture,
    add_axes,
    both_widths,
    legend_on_top,
    legend_room,
    new_figure,
    text_width,
)
from selfheal.report.diagram.styles import heat_map
from selfheal.report.formatting import number, shortened, tick_number
from selfheal.report.index_words import INDICES, SIDES_NOTE, automation_gain

BUS_WIDTH = 34  # of the figure, for each bus that it shows

_WITH = {"color": p.BLUE, "marker": "o", "label": "self-healing"}
_MANUAL = {"color": p.ORANGE, "marker": "^", "label": "manual only"}
_WITHOUT = {"color": p.MUTED, "marker": "s", "mfc": p.WHITE, "label": "no switching"}


def reliability_values(study: ReliabilityStudy) -> dict[str, object]:
    """The values of templates/reliability.html."""
    return {
        "summary": study.summary,
        "design": study.design,
        "INDICES": _indices_of(study.summary),
        "gain": automation_gain(study.summary),
        "SIDES_NOTE": SIDES_NOTE,
        "system": both_widths(system_indices, study.summary),
        "buses": both_widths(bus_indices, study.summary),
        "heat": outage_duration_map(study),
        "listed": list(saved_runs(study)),
    }


def outage_duration_map(study: ReliabilityStudy) -> HeatMap:
    buses = {Element("bus", bus.bus): bus for bus in study.summary.buses}
    values = {element: bus.saidi_h.mean or 0 for element, bus in buses.items()}
    notes = {
        element: [f"{number(bus.saifi.mean)} interruptions and {number(bus.saidi_h.mean)} h a year"]
        for element, bus in buses.items()
    }
    drawing = heat_map(study.case, values, "h", "none, or no load")
    return HeatMap(drawing, "Hours without supply a year at each bus, with self-healing", notes)


def _indices_of(summary: ReliabilitySummary) -> dict[str, tuple[str, str]]:
    """Without MAIFI_E, if the study was saved before it was measured."""
    lacks = summary.maifi_e.mean is None and summary.maifi.mean is not None
    return {index: words for index, words in INDICES.items() if not (lacks and index == "maifi_e")}


def _sides(place: ReliabilitySummary | BusIndices) -> list[tuple[Indices, dict[str, str]]]:
    """Each with its style. An older study has no manual side."""
    sides = (place, _WITH), (place.manual_only, _MANUAL), (place.without_self_healing, _WITHOUT)
    return [(indices, style) for indices, style in sides if indices is not None]


def system_indices(summary: ReliabilitySummary, narrow: bool = False) -> Picture:
    """The IEEE 1366 indices with their 95 % intervals: with self-healing, by hand and without."""
    names, sides = _indices_of(summary), _sides(summary)
    across, width, height = (1, NARROW, 150) if narrow else (3, FULL / 3, 200)
    picture = new_figure(across * width, ceil(len(names) / across) * height)
    for i, (index, (name, unit)) in enumerate(names.items()):
        row, column = divmod(i, across)
        axes = add_axes(picture, 44 + column * width, 30 + row * height, width - 50, height - 66)
        estimates = [getattr(indices, index) for indices, _ in sides]
        for x, (estimate, (_, style)) in enumerate(zip(estimates, sides, strict=True)):
            _draw_estimates(axes, [x], [estimate], style)
            if estimate.mean is not None:
                text, at = number(estimate.mean), (x, estimate.mean)
                axes.annotate(text, at, (8, 2), textcoords="offset points")
        title = f"{name}, {unit}"
        axes.set_title(title, size="medium", weight="bold", loc="left", x=-0.13, pad=12)
        axes.set_xticks(range(len(sides)), [style["label"] for _, style in sides], size=SMALL)
        axes.set(xlim=(-0.45, len(sides) - 0.35))
        _from_zero(axes, estimates)
    return picture


def bus_indices(summary: ReliabilitySummary, narrow: bool = False) -> Picture:
    """SAIDI at the buses that are longest without supply."""
    width = NARROW if narrow else FULL
    buses = sorted(summary.buses, key=lambda bus: -(bus.saidi_h.mean or 0))[: width // BUS_WIDTH]
    names = [shortened(bus.bus, 14) for bus in buses]
    longest = max(map(text_width, names), default=0)
    upright = (longest + 8) * len(buses) > width - 100
    labels = [style["label"] for _, style in _sides(summary)]
    labels += [shortened(each.variant, 28) for each in summary.comparisons]
    top = legend_room(labels, width)
    picture = new_figure(width, top + 260 + upright * longest)
    axes, xs = add_axes(picture, 62, top, width - 78, 210), range(len(buses))
    drawn: list[Estimate] = []
    for i, side in enumerate(zip(*map(_sides, buses), strict=True)):
        drawn += (estimates := [indices.saidi_h for indices, _ in side])
        _draw_estimates(axes, [x + 0.2 * (i - 1) for x in xs], estimates, side[0][1])
    axes.set_xticks(xs, names, rotation=90 * upright, size=SMALL)
    axes.set(xlim=(-0.7, len(buses) - 0.3), xlabel="Bus", ylabel="Hours without supply a year")
    colours = cycle(colour for colour in p.SERIES if colour not in (p.BLUE, p.ORANGE))
    for i, marker in zip(range(len(summary.comparisons)), cycle("DvPX")):
        style = {"color": next(colours), "marker": marker}
        drawn += (estimates := [bus.comparisons[i].saidi_h for bus in buses])
        _draw_estimates(axes, xs, estimates, style)
    _from_zero(axes, drawn)
    legend_on_top(picture, [line for line in axes.lines if line.get_marker() != "_"], labels)
    return picture


def _draw_estimates(
    axes: Axes, xs: Sequence[float], estimates: Sequence[Estimate], style: dict[str, str]
) -> None:
    means = [float("nan") if each.mean is None else each.mean for each in estimates]
    axes.plot(xs, means, ls="", ms=7, mew=1.4, clip_on=False, zorder=3)[0].set(**style)
    for x, each in zip(xs, estimates, strict=True):
        low, high = each.ci95
        if low is not None and high is not None and high > low:
            axes.plot([x, x], [low, high], "_-", color=style["color"], lw=1.4, mew=1.4)


def _from_zero(axes: Axes, estimates: Sequence[Estimate]) -> None:
    top = max((each.ci95[1] or each.mean or 0 for each in estimates), default=0)
    axes.set_ylim(0, 1.12 * top or 1)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(tick_number)
