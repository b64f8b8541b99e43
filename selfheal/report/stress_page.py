"""The page of a stress campaign."""

from collections.abc import Iterator
from typing import NamedTuple

from selfheal.campaign.design import Variant
from selfheal.campaign.folder import StressCampaign
from selfheal.campaign.run_table import RunRow
from selfheal.campaign.stress.summary import CriticalElement
from selfheal.campaign.stress.worst import (
    RANKINGS,
    WorstRun,
    by_unserved_load,
    most_often_failed,
    worst_runs,
)
from selfheal.grid import Element
from selfheal.report import measures
from selfheal.report.campaign_page import HeatMap, ListedRun, saved_runs
from selfheal.report.charts.canvas import both_widths
from selfheal.report.charts.distributions import distributions
from selfheal.report.charts.sweep import sweep_chart
from selfheal.report.diagram.styles import heat_map
from selfheal.report.formatting import counted, number
from selfheal.runner.comparison import BASELINE

MOST_UNSAVED = 10  # failed runs that are listed for a campaign with no folder


class WorstList(NamedTuple):
    heading: str
    runs: list[tuple[WorstRun, str]]  # each with the command that simulates it


def stress_values(campaign: StressCampaign) -> dict[str, object]:
    """The values of templates/stress.html."""
    summary, variants = campaign.summary, campaign.design.variants
    saved, critical = list(saved_runs(campaign)), by_unserved_load(_rows_of(campaign, BASELINE))
    return {
        "summary": summary,
        "design": campaign.design,
        "measures": measures,
        "named": [(each.variant, each) for each in measures.variants_of(summary)],
        "distributions": both_widths(distributions, campaign),
        "sweep": both_widths(sweep_chart, summary) if summary.sweep else None,
        "heat": critical_elements_map(campaign),
        "critical": critical,
        "failing": most_often_failed(critical),
        "listed": [each for each in saved if each.failed] if saved else list(_unsaved(campaign)),
        "worst": {each.name: list(_worst(campaign, each, saved)) for each in variants},
    }


def critical_elements_map(campaign: StressCampaign) -> HeatMap:
    ranked = by_unserved_load(_rows_of(campaign, BASELINE))
    places = {Element(each.kind, each.name): each for each in ranked if each.kind != "switch"}
    # A place whose runs all failed has no figure, and must not look harmless.
    worst_kw = max((each.mean_unserved_kw or 0 for each in places.values()), default=0)
    values = {
        place: worst_kw if each.mean_unserved_kw is None else each.mean_unserved_kw
        for place, each in places.items()
    }
    drawing = heat_map(campaign.case, values, "kW", "none, or not faulted")
    notes = {place: _notes(each) for place, each in places.items()}
    return HeatMap(drawing, "Mean unserved load in the runs with a fault at each element", notes)


def _notes(place: CriticalElement) -> list[str]:
    runs = f"faulted in {counted(place.runs, 'run')}, of which {place.failed:,} failed"
    if place.mean_unserved_kw is None:
        return [runs, "no figure, so it is drawn as the worst"]
    return [runs, f"{number(place.mean_unserved_kw)} kW unserved on average"]


def _rows_of(campaign: StressCampaign, variant: str) -> list[RunRow]:
    return [row for row in campaign.rows if row.variant == variant]


def _worst(
    campaign: StressCampaign, variant: Variant, saved: list[ListedRun]
) -> Iterator[WorstList]:
    """A folder of an earlier release lacks the scenarios of some of these."""
    rows = _rows_of(campaign, variant.name)
    commands = {each.run: each.command for each in saved if each.variant == variant.name}
    for ranking in RANKINGS:
        runs = [
            (each, commands.get(each.row.run) or _python_line(each.row.run, variant))
            for each in worst_runs(rows, ranking)
        ]
        yield WorstList(ranking.heading, runs)


def _unsaved(campaign: StressCampaign) -> Iterator[ListedRun]:
    for variant in campaign.design.variants:
        for row in [row for row in _rows_of(campaign, variant.name) if row.failed][:MOST_UNSAVED]:
            line = _python_line(row.run, variant)
            yield ListedRun(row.run, variant.name, row.cause or "", True, line)


def _python_line(run: int, variant: Variant) -> str:
    """With no scenario file, this simulates a run from the result."""
    scenario = f"result.scenario({run}, {variant.name!r})"
    return f"selfheal.run({scenario}, controller={variant.controller!r})"
