"""The pages and figures of a stress campaign and of a reliability study."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from selfheal.campaign.design import BASELINE
from selfheal.campaign.export import worst_of
from selfheal.campaign.folder import ReliabilityStudy, StressCampaign
from selfheal.campaign.reliability.indices import ReliabilitySummary
from selfheal.campaign.statistics import Estimate
from selfheal.campaign.stress.summary import Outcomes, critical_elements
from selfheal.grid import Element
from selfheal.report import measures
from selfheal.report import palette as p
from selfheal.report.charts.canvas import FULL, SMALL, Picture, add_axes, legend_above, new_figure
from selfheal.report.charts.sweep import sweep_chart
from selfheal.report.diagram.styles import Drawing, heat_map
from selfheal.report.formatting import counted, number, shortened
from selfheal.report.measures import percent
from selfheal.shell import command_line

MOST_UNSAVED = 10  # failed runs that are listed for a campaign with no folder
DASHES = ("solid", (0, (4, 1.6)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)))
MEASURES = {
    "restoration_s": "Restoration time, s (runs with a pick-up)",
    "unserved_kw": "Unserved load before the repair, kW",
}
INDICES = {
    "saifi": ("SAIFI", "interruptions a year"),
    "saidi_h": ("SAIDI", "hours a year"),
    "caidi_h": ("CAIDI", "hours an interruption"),
    "maifi": ("MAIFI", "momentary ones a year"),
    "maifi_e": ("MAIFI_E", "momentary events a year"),
    "ens_mwh": ("Energy not supplied", "MWh a year"),
}
MOST_BUSES = 32

_WITH = {"color": p.BLUE, "marker": "o", "label": "with self-healing"}
_WITHOUT = {"color": p.MUTED, "marker": "s", "mfc": p.WHITE, "label": "without"}


class HeatMap(NamedTuple):
    drawing: Drawing
    caption: str
    notes: dict[Element, list[str]]  # for the tooltips


class ListedRun(NamedTuple):
    """A failed or a bad run, and the command that simulates it again."""

    run: int
    variant: str
    why: str
    failed: bool
    command: str


def stress_values(campaign: StressCampaign) -> dict[str, object]:
    """The values of templates/stress.html."""
    return {
        "summary": campaign.summary,
        "design": campaign.design,
        "measures": measures,
        "named": [(each.variant, each) for each in measures.variants_of(campaign.summary)],
        "distributions": distributions(campaign),
        "sweep": sweep_chart(campaign.summary) if campaign.summary.sweep else None,
        "heat": critical_elements_map(campaign),
        "listed": list(_saved(campaign) if campaign.summary.saved else _unsaved(campaign)),
    }


def reliability_values(study: ReliabilityStudy) -> dict[str, object]:
    """The values of templates/reliability.html."""
    return {
        "summary": study.summary,
        "design": study.design,
        "INDICES": _indices_of(study.summary),
        "system": system_indices(study.summary),
        "buses": bus_indices(study.summary),
        "heat": outage_duration_map(study),
        "listed": list(_saved(study)),
    }


def critical_elements_map(campaign: StressCampaign) -> HeatMap:
    elements = {
        Element(each.kind, each.name): each
        for each in critical_elements(campaign.rows[:: len(campaign.design.variants)])
        if each.kind != "switch"
    }
    # An element whose runs all failed has no figure, and must not look harmless.
    worst_kw = max((each.mean_unserved_kw or 0 for each in elements.values()), default=0)
    values = {
        element: worst_kw if each.mean_unserved_kw is None else each.mean_unserved_kw
        for element, each in elements.items()
    }
    notes = {
        element: [
            f"faulted in {counted(each.runs, 'run')}: {each.bad:,} bad, {each.failed:,} failed",
            f"{number(each.mean_unserved_kw)} kW unserved on average",
        ]
        for element, each in elements.items()
    }
    drawing = heat_map(campaign.case, values, "kW", "none, or not faulted")
    return HeatMap(drawing, "Mean unserved load in the runs with a fault at each element", notes)


def outage_duration_map(study: ReliabilityStudy) -> HeatMap:
    buses = {Element("bus", bus.bus): bus for bus in study.summary.buses}
    values = {element: bus.saidi_h.mean or 0 for element, bus in buses.items()}
    notes = {
        element: [f"{number(bus.saifi.mean)} interruptions and {number(bus.saidi_h.mean)} h a year"]
        for element, bus in buses.items()
    }
    drawing = heat_map(study.case, values, "h", "none, or no load")
    return HeatMap(drawing, "Hours without supply a year at each bus, with self-healing", notes)


def _saved(result: StressCampaign | ReliabilityStudy) -> Iterator[ListedRun]:
    for each in result.summary.saved:
        command = f"selfheal run {command_line([each.file])} {each.options}".rstrip()
        yield ListedRun(each.run, each.variant, each.why, each.failed, command)


def _unsaved(campaign: StressCampaign) -> Iterator[ListedRun]:
    """With no scenario files, a line of Python simulates a run from the result."""
    for variant in campaign.design.variants:
        rows = [row for row in campaign.rows if row.variant == variant.name]
        failed = {row.run: row.cause or "" for row in rows if row.failed}
        reasons = dict(list(failed.items())[:MOST_UNSAVED]) | worst_of(rows)
        for run, why in reasons.items():
            scenario = f"result.scenario({run}, {variant.name!r})"
            command = f"selfheal.run({scenario}, controller={variant.controller!r})"
            yield ListedRun(run, variant.name, why, run in failed, command)


def distributions(campaign: StressCampaign) -> Picture:
    """Each variant's cumulative distributions. Failed runs are left out, as in the summary."""
    variants = campaign.design.variants
    names = [_legend_name(each) for each in (campaign.summary, *campaign.summary.comparisons)]
    has_legend = len(names) > 1 or campaign.summary.failed
    top = 16 + (20 * ((len(names) + 1) // 2) if has_legend else 0)
    picture = new_figure(FULL, top + 270)
    for column, (measure, label) in enumerate(MEASURES.items()):
        axes = add_axes(picture, 62 + column * (FULL / 2 + 8), top, FULL / 2 - 90, 224)
        samples = [_samples(campaign, variant.name, measure) for variant in variants]
        axes.set(xlabel=label, ylabel="Runs at or below, %", ylim=(0, 104))
        _draw_curves(axes, samples, campaign.summary.runs)
    if has_legend:
        handles = picture.axes[0].lines[: len(names)]
        picture.legend(handles, names, ncols=2, loc="upper center", handlelength=2.6)
    return picture


def _legend_name(variant: Outcomes) -> str:
    name = f"{BASELINE}: {variant.controller}" if variant.variant == BASELINE else variant.variant
    left_out = f", without its {counted(variant.failed, 'failed run')}" if variant.failed else ""
    return shortened(name, 44) + left_out


def _samples(campaign: StressCampaign, variant: str, measure: str) -> np.ndarray:
    rows = (row for row in campaign.rows if row.variant == variant and not row.failed)
    return np.array([value for row in rows if (value := getattr(row, measure)) is not None], float)


def _draw_curves(axes: Axes, samples: list[np.ndarray], runs: int) -> None:
    every = np.concatenate(samples)
    low, high = (every.min(), every.max()) if every.size else (0, 0)
    if low > 0 and high > 20 * low:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        left, right = low / 1.5, high * 1.5
    else:
        left, right = -0.025 * (high or 1), 1.08 * (high or 1)
    axes.set_xlim(left, right)
    axes.xaxis.set_major_formatter(lambda value, _: number(value))
    for values, colour, dashes in zip(samples, cycle(p.SERIES), cycle(DASHES)):
        levels, counts = np.unique(values, return_counts=True)
        shares = 100 * counts.cumsum() / max(values.size, 1)
        xs, ys = [*levels[:1], *levels, right], [0, *shares, 100]
        curve = (xs, ys) if values.size else ([], [])
        axes.step(*curve, where="post", color=colour, ls=dashes, lw=2)
    if not every.size:
        axes.text(0.5, 0.5, "No run has one", ha="center", transform=axes.transAxes)
    elif len(samples) == 1:
        _mark_percentiles(axes, every)
        covered = f"{percent(every.size / runs)} of the runs"
        axes.text(0.98, 0.04, covered, ha="right", transform=axes.transAxes, size=SMALL)


def _mark_percentiles(axes: Axes, values: np.ndarray) -> None:
    for pct in (50, 95):
        value = float(np.percentile(values, pct))
        on_right = (axes.transScale + axes.transLimits).transform((value, 0))[0] > 0.8
        axes.plot(value, pct, "o", color=p.INK, ms=5)
        offset, align = ((-8, 3), "right") if on_right else ((8, -11), "left")
        text = f"p{pct}: {number(value)}"
        axes.annotate(text, (value, pct), offset, textcoords="offset points", ha=align, size=SMALL)


def _indices_of(summary: ReliabilitySummary) -> dict[str, tuple[str, str]]:
    """Without MAIFI_E, if the study was saved before it was measured."""
    lacks = summary.maifi_e.mean is None and summary.maifi.mean is not None
    return {index: words for index, words in INDICES.items() if not (lacks and index == "maifi_e")}


def system_indices(summary: ReliabilitySummary) -> Picture:
    """The IEEE 1366 indices with their 95 % intervals, with self-healing and without."""
    indices = _indices_of(summary)
    picture, width = new_figure(FULL, 250), FULL / len(indices)
    for column, (index, (name, unit)) in enumerate(indices.items()):
        axes = add_axes(picture, 58 + column * width, 30, width - 74, 192)
        pair = getattr(summary, index), getattr(summary.without_self_healing, index)
        for x, (estimate, style) in enumerate(zip(pair, (_WITH, _WITHOUT), strict=True)):
            _draw_estimates(axes, [x], [estimate], style)
            if estimate.mean is not None:
                text, at = number(estimate.mean), (x, estimate.mean)
                axes.annotate(text, at, (8, 2), textcoords="offset points")
        axes.set_title(name, size="medium", weight="bold", loc="left", x=-0.3)
        axes.set_xticks([0, 1], ["with", "without"])
        axes.set(xlim=(-0.4, 1.75), ylabel=unit)
        _from_zero(axes, pair)
    return picture


def bus_indices(summary: ReliabilitySummary) -> Picture:
    """SAIDI at the buses that are longest without supply."""
    buses = sorted(summary.buses, key=lambda bus: -(bus.saidi_h.mean or 0))[:MOST_BUSES]
    names = [shortened(bus.bus, 14) for bus in buses]
    slanted = max(map(len, names), default=0) * 7 * len(buses) > FULL - 120
    picture = new_figure(FULL, 340 if slanted else 285)
    axes, xs = add_axes(picture, 62, 30, FULL - 78, 210), range(len(buses))
    with_healing = [bus.saidi_h for bus in buses]
    without = [bus.without_self_healing.saidi_h for bus in buses]
    _draw_estimates(axes, [x - 0.14 for x in xs], with_healing, _WITH)
    _draw_estimates(axes, [x + 0.14 for x in xs], without, _WITHOUT)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(xs, names, minor=False, **slant)
    axes.set(xlim=(-0.7, len(buses) - 0.3), xlabel="Bus", ylabel="Hours without supply a year")
    drawn = [*with_healing, *without]
    colours = cycle(colour for colour in p.SERIES if colour != _WITH["color"])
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
