"""The page and figures of the N-1 study."""

from collections import defaultdict

from selfheal.grid import Case, Element
from selfheal.report import contingency_tables as tables
from selfheal.report import palette as p
from selfheal.report.campaign_page import HeatMap
from selfheal.report.charts.canvas import (
    FULL,
    NARROW,
    SMALL,
    Picture,
    add_axes,
    both_widths,
    new_figure,
    styled,
    text_width,
)
from selfheal.report.charts.one_line import diagram_figure
from selfheal.report.diagram.styles import heat_map
from selfheal.report.formatting import number, shortened, tick_number
from selfheal.report.pages import render
from selfheal.report.plots import require_kind
from selfheal.restoration.reasons import REASONS
from selfheal.studies.contingency.table import ContingencyTable

MOST_BARS, MOST_LISTED, MOST_ZONES = 15, 25, 1000
COLOURS = (p.GREY, p.SKY, p.ORANGE, p.YELLOW, p.PURPLE, p.GREEN)
HATCHES = ("", "..", "//", "xx", "||", "--")  # so that colour is not the only sign


@styled()
def contingency_page(result: ContingencyTable, case: Case) -> str:
    zones = defaultdict(list)
    for row in result.rows:
        zones[row.zone].append(row)
    worst = result.worst_rows()
    return render(
        "contingency.html",
        result=result,
        tables=tables,
        worst=worst,
        zones=sorted(zones.values(), key=lambda rows: -rows[0].unserved_kw),
        bars=both_widths(reasons_chart, result) if worst else None,
        heat=unserved_map(result, case),
        most_listed=MOST_LISTED,
        most_zones=MOST_ZONES,
    )


@styled()
def plot_contingency(result: ContingencyTable, case: Case, kind: str) -> Picture:
    require_kind(kind, "reasons", "diagram")
    if kind == "reasons":
        return reasons_chart(result)
    heat = unserved_map(result, case)
    return diagram_figure(heat.drawing, heat.caption)


def reasons_chart(result: ContingencyTable, narrow: bool = False) -> Picture:
    """A bar for each of the worst zones, split by reason."""
    rows = result.worst_rows()[:MOST_BARS]
    names = [shortened(row.branch, 19 if narrow else 40) for row in rows]
    width, left = NARROW if narrow else FULL, max(map(text_width, names), default=0) + 14
    top, height, places = 62 if narrow else 28, 24 * max(len(rows), 2), range(len(rows))
    figure = new_figure(width, top + height + 46)
    axes, starts = add_axes(figure, left, top, width - left - 22, height), [0.0] * len(rows)
    for reason, colour, hatch in zip(REASONS, COLOURS, HATCHES, strict=True):
        if any(shares := [row.reasons[reason] for row in rows]):
            label = reason.replace("_", " ")
            axes.barh(
                places, shares, 0.7, starts, label=label, color=colour, hatch=hatch, ec=p.INK, lw=0
            )
            starts = [start + share for start, share in zip(starts, shares, strict=True)]
    axes.set_yticks(places, names, fontsize=SMALL)
    axes.set(xlabel="Unserved load, kW", ylim=(max(len(rows), 2) - 0.4, -0.6))
    axes.set_xlim(0, 1.03 * max(starts, default=1))
    axes.locator_params(axis="x", nbins=3 if narrow else 10)
    axes.xaxis.set_major_formatter(tick_number)
    axes.grid(visible=False, axis="y")
    axes.grid(visible=True, axis="x")
    if rows:
        figure.legend(ncols=2 if narrow else 6, loc="upper left", borderaxespad=0.3)
    else:
        axes.text(0.5, 0.5, "Every fault is fully restored", ha="center", transform=axes.transAxes)
    return figure


def unserved_map(result: ContingencyTable, case: Case) -> HeatMap:
    rows = {Element("branch", row.branch): row for row in result.rows}
    notes = {
        element: [
            f"a fault trips {row.device}, and interrupts {number(row.interrupted_kw)} kW",
            *(f"{number(e.unserved_kw)} kW stays out: {e.detail}" for e in row.binding),
        ]
        for element, row in rows.items()
    }
    values = {element: row.unserved_kw for element, row in rows.items()}
    drawing = heat_map(case, values, "kW", "all restored")
    return HeatMap(drawing, "Unserved load after a fault on each branch", notes)
