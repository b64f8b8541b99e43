"""The words for a stress campaign and its measures, for the terminal and the page alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

from selfheal.report.formatting import counted, listed

if TYPE_CHECKING:
    from selfheal.campaign.design import Sampling
    from selfheal.campaign.stress.summary import CampaignSummary, CriticalElement, Outcomes
    from selfheal.campaign.stress.worst import WorstRun

BY_RUN = {
    "restoration_s": "restoration, s",
    "full_restoration_s": "full restoration, s",
    "unserved_kw": "unserved, kW",
    "weighted_unserved_pct": "weighted, %",
    "energy_not_supplied_kwh": "not supplied, kWh",
    "energy_served_by_islands_kwh": "by islands, kWh",
    "operations": "switch operations",
    "depth_kw": "most out, kW",
    "depth_customers": "most customers out",
    "restored_50_s": "50 % back, s",
    "restored_90_s": "90 % back, s",
    "restored_100_s": "100 % back, s",
    "area_kwh": "curve area, kWh",
}
BY_INCIDENT = {
    "incident_restoration_s": "restoration, s",
    "incident_full_restoration_s": "full restoration, s",
}
MOST_NAMED = 5  # of a run's faults, or of the runs that tie with it
GAPS = (
    "A run's restoration is that of its slowest incident. Its full restoration and the times until "
    "load is back count from its first interruption, so they hold the gaps between incidents."
)


def sampled(sampling: Sampling) -> str:
    fewest, most = sampling.faults
    if sampling.every:
        what = "every single fault" if sampling.every == "single" else "every pair of faults"
    else:
        what = f"{fewest}{f'-{most}' if most > fewest else ''} random fault{'s' * (most > 1)}"
        what += "" if sampling.weight == "uniform" else f" weighted by {sampling.weight}"
        what += " in a storm" if sampling.storm_hops else ""
    when = f" within {sampling.window_s:g} s" if sampling.window_s else " at once"
    return what + (when if most > 1 else "")


def faults_of(worst: WorstRun) -> str:
    return listed([fault.replace(":", " ", 1) for fault in worst.row.faults], MOST_NAMED)


def ties_of(worst: WorstRun) -> str:
    if not worst.ties:
        return ""
    numbers = listed([str(run) for run in worst.ties], MOST_NAMED)
    return f"a tie with {counted(len(worst.ties), 'other run')}: {numbers}"


def element_label(each: CriticalElement) -> str:
    return f"{'stuck' if each.kind == 'switch' else 'fault on'} {each.kind} {each.name}"


def run_measures(summary: CampaignSummary) -> dict[str, str]:
    """Without those that the campaign predates, nor customers or islands in a case with none."""
    spreads = {measure: getattr(summary, measure) for measure in BY_RUN}
    if not any(each.depth_customers and each.depth_customers.n for each in variants_of(summary)):
        spreads["depth_customers"] = None
    return {measure: BY_RUN[measure] for measure, spread in spreads.items() if spread is not None}


def leading_measures(summary: CampaignSummary) -> dict[str, str]:
    """Those that a sweep shows. The full restoration is one that holds no gap between incidents."""
    full = {"full_restoration_s": BY_RUN["full_restoration_s"]}
    if has_several_incidents(summary):
        full = {"incident_full_restoration_s": "full restoration by incident, s"}
    rest = ("unserved_kw", "energy_not_supplied_kwh", "operations")
    return {"restoration_s": BY_RUN["restoration_s"], **full, **{m: BY_RUN[m] for m in rest}}


def has_several_incidents(summary: CampaignSummary) -> bool:
    """If no run has, the figures by incident are those by run."""
    return any(each.several_incidents and each.incidents for each in variants_of(summary))


def variants_of(summary: CampaignSummary) -> list[Outcomes]:
    return [summary, *summary.comparisons]


def percent(share: float | None) -> str:
    """Never rounded to all or to none: 9,999 runs of 10,000 are 99.9 %."""
    if share is None:
        return "\N{EN DASH}"
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    return f"{min(max(100 * share, 0.1), 99.9):.1f} %"


def value_label(value: float | str) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
