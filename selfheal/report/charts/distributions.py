"""The cumulative distributions of a stress campaign."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from selfheal.campaign.folder import StressCampaign
from selfheal.campaign.stress.summary import Outcomes
from selfheal.report import palette as p
from selfheal.report.charts.canvas import (
    DASHES,
    FULL,
    NARROW,
    SMALL,
    Picture,
    add_axes,
    is_narrow,
    legend_on_top,
    legend_room,
    new_figure,
)
from selfheal.report.formatting import counted, number, shortened, tick_number
from selfheal.report.measures import percent, variants_of
from selfheal.runner.comparison import BASELINE

MEASURES = {
    "restoration_s": "Restoration time, s (runs with a pick-up)",
    "unserved_kw": "Unserved load before the repair, kW",
}


def distributions(campaign: StressCampaign, narrow: bool = False) -> Picture:
    """Each variant's cumulative distributions. Failed runs are left out, as in the summary."""
    variants = variants_of(campaign.summary)
    has_legend = len(variants) > 1 or campaign.summary.failed
    names = [_legend_name(each, narrow) for each in variants if has_legend]
    top = legend_room(names, NARROW if narrow else FULL)
    picture = new_figure(NARROW, top + 2 * 230) if narrow else new_figure(FULL, top + 270)
    for i, (measure, label) in enumerate(MEASURES.items()):
        if narrow:
            axes = add_axes(picture, 52, top + 230 * i, NARROW - 70, 170)
        else:
            axes = add_axes(picture, 62 + i * (FULL / 2 + 8), top, FULL / 2 - 90, 224)
        samples = [_samples(campaign, each.variant, measure) for each in variants]
        axes.set(xlabel=label, ylabel="Runs at or below, %", ylim=(0, 104))
        _draw_curves(axes, samples, campaign.summary.runs)
    legend_on_top(picture, picture.axes[0].lines, names)
    return picture


def _legend_name(variant: Outcomes, narrow: bool) -> str:
    name = f"{BASELINE}: {variant.controller}" if variant.variant == BASELINE else variant.variant
    if not variant.failed:
        return shortened(name, 40)
    left_out = f"without its {counted(variant.failed, 'failed run')}"
    return shortened(name, 40) + (",\n" if narrow else ", ") + left_out


def _samples(campaign: StressCampaign, variant: str, measure: str) -> np.ndarray:
    rows = (row for row in campaign.rows if row.variant == variant and not row.failed)
    return np.array([value for row in rows if (value := getattr(row, measure)) is not None], float)


def _draw_curves(axes: Axes, samples: list[np.ndarray], runs: int) -> None:
    every = np.concatenate(samples)
    low, high = (every.min(), every.max()) if every.size else (0, 0)
    if low > 0 and high > 20 * low:
        axes.set_xscale("log")
        has_room = high < (100 if is_narrow(axes) else 1000) * low
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if has_room else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
        left, right = low / 1.5, high * 1.5
    else:
        left, right = -0.025 * (high or 1), 1.08 * (high or 1)
        axes.xaxis.set_major_locator(MaxNLocator(4 if is_narrow(axes) else 7, steps=[1, 2, 5, 10]))
    axes.set_xlim(left, right)
    axes.xaxis.set_major_formatter(tick_number)
    for values, colour, dashes in zip(samples, cycle(p.SERIES), cycle(DASHES)):
        levels, counts = np.unique(values, return_counts=True)
        shares = 100 * counts.cumsum() / max(values.size, 1)
        xs, ys = [*levels[:1], *levels, right], [0, *shares, 100]
        curve = (xs, ys) if values.size else ([], [])
        axes.step(*curve, where="post", color=colour, dashes=dashes, lw=2)
    if not every.size:
        axes.text(0.5, 0.5, "No run has one", ha="center", transform=axes.transAxes)
    elif len(samples) == 1:
        _mark_percentiles(axes, every)
        covered = f"{percent(every.size / runs)} of the runs"
        axes.text(0.98, 0.04, covered, ha="right", transform=axes.transAxes, size=SMALL)


def _mark_percentiles(axes: Axes, values: np.ndarray) -> None:
    for pct in (50, 95):
        value = float(np.percentile(values, pct))
        on_right = (axes.transScale + axes.transLimits).transform((value, 0))[0] > 0.7
        axes.plot(value, pct, "o", color=p.INK, ms=5)
        offset, align = ((-8, 3), "right") if on_right else ((8, -11), "left")
        text = f"p{pct}: {number(value)}"
        axes.annotate(text, (value, pct), offset, textcoords="offset points", ha=align, size=SMALL)
