"""The reliability indices in words, for the terminal and the pages alike."""

from __future__ import annotations

from typing import TYPE_CHECKING

from selfheal.report.formatting import number

if TYPE_CHECKING:
    from selfheal.campaign.reliability.indices import ReliabilitySummary

INDICES = {
    "saifi": ("SAIFI", "interruptions a year"),
    "saidi_h": ("SAIDI", "hours a year"),
    "caidi_h": ("CAIDI", "hours an interruption"),
    "maifi": ("MAIFI", "momentary ones a year"),
    "maifi_e": ("MAIFI_E", "momentary events a year"),
    "ens_mwh": ("Energy not supplied", "MWh a year"),
}
SIDES_NOTE = (
    "Manual only: breakers and reclosers as they are, and every other switch worked by hand. "
    "Without switching: protection and repairs alone. By automation: self-healing minus manual "
    "only."
)


def automation_gain(summary: ReliabilitySummary) -> str:
    """What remote switches do to SAIDI, apart from what crews would do by hand."""
    if summary.manual_only is None:
        return (
            "This study was saved before manual switching was measured by itself, so its change "
            "holds the crews' work as well as automation's."
        )
    healed, manual = summary.saidi_h.mean, summary.manual_only.saidi_h.mean
    without = summary.without_self_healing.saidi_h.mean
    if healed is None or manual is None or without is None:
        return "Every sample failed, so nothing is known of what automation gains."
    return (
        f"Automation {change_in('SAIDI', manual, healed, ' h')}. "
        f"Switching by hand {change_in('it', without, manual, ' h')}."
    )


def change_in(index: str, before: float, after: float, unit: str = "") -> str:
    """As in "lowers SAIDI by 25 %, from 2 to 1.5 h a year"."""
    was, now = number(before, 4), number(after, 4)
    if was == now:
        return f"leaves {index} at {now}{unit} a year"
    share = f" by {number(100 * abs(after - before) / before)} %," if before else ""
    verb = "lowers" if after < before else "raises"
    return f"{verb} {index}{share} from {was} to {now}{unit} a year"
