"""The page and figures of a stress campaign."""

from collections.abc import Iterator
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from selfheal.campaign.design import BASELINE
from selfheal.campaign.export import worst_of
from selfheal.campaign.folder import ReliabilityStudy, StressCampaign
from selfheal.campaign.stress.summary import Outcomes, critical_elements
from selfheal.grid import Element
from selfheal.report import measures
from selfheal.report import palette as p
from selfheal.report.charts.canvas import FULL, SMALL, Picture, add_axes, new_figure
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
        "listed": list(saved_runs(campaign) if campaign.summary.saved else _unsaved(campaign)),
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


def saved_runs(result: StressCampaign | ReliabilityStudy) -> Iterator[ListedRun]:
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
