"""The names of a stress campaign's measures, for the terminal and the page alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from selfheal.campaign.stress.summary import CampaignSummary, Outcomes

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
GAPS = (
    "A run's restoration is that of its slowest incident. Its full restoration and the times until "
    "load is back count from its first interruption, so they hold the gaps between incidents."
)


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
