"""A sweep's figures against the value of its setting."""

from collections.abc import Sequence
from math import nan
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from selfheal.campaign.statistics import Distribution
from selfheal.campaign.stress.summary import CampaignSummary, Comparison
from selfheal.errors import InputError
from selfheal.report import palette as p
from selfheal.report.charts.canvas import FULL, NARROW, Picture, add_axes, legend_above, new_figure
from selfheal.report.formatting import number, shortened, tick_number
from selfheal.report.measures import leading_measures, value_label

PANELS, HEIGHT = 6, 170
_FIGURES: dict[str, dict[str, Any]] = {
    "p50": {"color": p.BLUE, "marker": "o", "label": "median"},
    "mean": {"color": p.GREEN, "marker": "D", "ms": 4.5, "label": "mean"},
    "p95": {"color": p.PURPLE, "marker": "^", "label": "p95"},
}


def sweep_chart(summary: CampaignSummary, narrow: bool = False) -> Picture:
    """A panel for each leading measure, and one for the share of the runs that they cover."""
    if summary.sweep is None:
        raise InputError("kind: this campaign has no sweep, as it was run without `sweep`")
    points, measures = summary.swept(), leading_measures(summary)
    is_numeric = not any(isinstance(value, str) for value, _ in points)
    if is_numeric:
        points.sort(key=lambda point: point[0])
    labels = [shortened(value_label(value), 16) for value, _ in points]
    xs = [float(value) if is_numeric else i for i, (value, _) in enumerate(points)]
    variants = [each for _, each in points]
    whole, columns = (NARROW, 1) if narrow else (FULL, 3)
    width = whole / columns - 92
    slanted = not is_numeric and max(map(len, labels)) * 7 * len(labels) > width
    row_height = HEIGHT + (150 if slanted else 88)
    picture = new_figure(whole, PANELS // columns * row_height + 10 * narrow)
    top, line = 34 + 10 * narrow, "solid" if is_numeric else ""
    panels = [
        add_axes(picture, 76 + column * whole / columns, top + row * row_height, width, HEIGHT)
        for row, column in (divmod(i, columns) for i in range(PANELS))
    ]
    for axes, (measure, label) in zip(panels, measures.items(), strict=False):
        _draw_measure(axes, xs, [getattr(each, measure) for each in variants], line)
        axes.set_ylabel(label[0].upper() + label[1:])
    _draw_shares(panels[-1], xs, variants, list(measures)[1], line)
    for axes in panels:
        axes.set_xlabel(shortened(summary.sweep.key, 40))
        if is_numeric:
            _numeric_axis(axes, xs)
        else:
            slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
            axes.set_xticks(xs, labels, minor=False, **slant)
            axes.set_xlim(-0.5, len(xs) - 0.5)
    legend_above(panels[0])
    legend_above(panels[-1])
    return picture


def _draw_measure(axes: Axes, xs: Sequence[float], spreads: list[Distribution], line: str) -> None:
    """The median and the mean have their 95 % intervals. That of p95 is mostly open-ended."""
    for name, style in _FIGURES.items():
        ys = [each.average.mean if name == "mean" else getattr(each, name) for each in spreads]
        axes.plot(
            xs, [nan if y is None else y for y in ys], ls=line, lw=1.6, clip_on=False, **style
        )
        for x, each in zip(xs, spreads, strict=True):
            low, high = {"p50": each.ci95.get("p50"), "mean": each.average.ci95}.get(name) or (0, 0)
            if low is not None and high is not None and high > low:
                axes.plot([x, x], [low, high], "_-", color=style["color"], lw=1, alpha=0.6)
    if not any(each.n for each in spreads):
        axes.text(0.5, 0.5, "No run has one", ha="center", transform=axes.transAxes)
    axes.set_ylim(0, 1.08 * max(axes.dataLim.y1, 0) or 1)
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(tick_number)


def _draw_shares(
    axes: Axes, xs: Sequence[float], variants: list[Comparison], full: str, line: str
) -> None:
    """A value at which the hard runs fail, or get no pick-up, would otherwise look fast."""
    for measure, label, colour, marker, size in (
        ("unserved_kw", "not failed", p.MUTED, "s", 9),
        (full, "all back", p.ORANGE, "D", 5.5),
        ("restoration_s", "pick-up", p.INK, "o", 3.5),
    ):
        shares = [100 * (getattr(each, measure).share or 0) for each in variants]
        style = {
            "color": colour,
            "marker": marker,
            "ms": size,
            "mfc": "none" if size > 8 else colour,
        }
        axes.plot(xs, shares, ls=line, lw=1.2, clip_on=False, label=label)[0].set(**style)
    axes.set(ylabel="Runs covered, %", ylim=(0, 108))


def _numeric_axis(axes: Axes, xs: Sequence[float]) -> None:
    if xs[0] > 0 and xs[-1] > 30 * xs[0]:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    elif all(x.is_integer() for x in xs):
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(lambda value, _: number(value, 4))
