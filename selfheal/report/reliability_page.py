"""The page and figures of a reliability study."""

from collections.abc import Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from selfheal.campaign.folder import ReliabilityStudy
from selfheal.campaign.reliability.indices import BusIndices, Indices, ReliabilitySummary
from selfheal.campaign.statistics import Estimate
from selfheal.grid import Element
from selfheal.report import palette as p
from selfheal.report.campaign_page import HeatMap, saved_runs
from selfheal.report.charts.canvas import FULL, Picture, add_axes, legend_above, new_figure
from selfheal.report.diagram.styles import heat_map
from selfheal.report.formatting import number, shortened
from selfheal.report.index_words import INDICES, SIDES_NOTE, automation_gain

MOST_BUSES = 32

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
        "system": system_indices(study.summary),
        "buses": bus_indices(study.summary),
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


def system_indices(summary: ReliabilitySummary) -> Picture:
    """The IEEE 1366 indices with their 95 % intervals: with self-healing, by hand and without."""
    picture, width, height = new_figure(FULL, 400), FULL / 3, 200
    sides = _sides(summary)
    for i, (index, (name, unit)) in enumerate(_indices_of(summary).items()):
        axes = add_axes(picture, 56 + i % 3 * width, 30 + i // 3 * height, width - 72, 128)
        estimates = [getattr(indices, index) for indices, _ in sides]
        for x, (estimate, (_, style)) in enumerate(zip(estimates, sides, strict=True)):
            _draw_estimates(axes, [x], [estimate], style)
            if estimate.mean is not None:
                text, at = number(estimate.mean), (x, estimate.mean)
                axes.annotate(text, at, (8, 2), textcoords="offset points")
        axes.set_title(f"{name}, {unit}", size="medium", weight="bold", loc="left", x=-0.1)
        axes.set_xticks(range(len(sides)), [style["label"] for _, style in sides])
        axes.set(xlim=(-0.4, len(sides) - 0.4))
        _from_zero(axes, estimates)
    return picture


def bus_indices(summary: ReliabilitySummary) -> Picture:
    """SAIDI at the buses that are longest without supply."""
    buses = sorted(summary.buses, key=lambda bus: -(bus.saidi_h.mean or 0))[:MOST_BUSES]
    names = [shortened(bus.bus, 14) for bus in buses]
    slanted = max(map(len, names), default=0) * 7 * len(buses) > FULL - 120
    picture = new_figure(FULL, 340 if slanted else 285)
    axes, xs = add_axes(picture, 62, 30, FULL - 78, 210), range(len(buses))
    drawn: list[Estimate] = []
    for i, side in enumerate(zip(*map(_sides, buses), strict=True)):
        drawn += (estimates := [indices.saidi_h for indices, _ in side])
        _draw_estimates(axes, [x + 0.2 * (i - 1) for x in xs], estimates, side[0][1])
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(xs, names, minor=False, **slant)
    axes.set(xlim=(-0.7, len(buses) - 0.3), xlabel="Bus", ylabel="Hours without supply a year")
    colours = cycle(colour for colour in p.SERIES if colour not in (p.BLUE, p.ORANGE))
    for i, variant in enumerate(summary.comparisons):
        style = {"color": next(colours), "marker": "D", "label": shortened(variant.variant, 28)}
        drawn += (estimates := [bus.comparisons[i].saidi_h for bus in buses])
        _draw_estimates(axes, xs, estimates, style)
    _from_zero(axes, drawn)
    legend_above(axes)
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
    axes.yaxis.set_major_formatter(lambda value, _: number(value))
