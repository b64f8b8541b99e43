"""Whole pages: saved in a result's folder, or shown in a notebook."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from selfheal.errors import InputError
from selfheal.report.templating import framed
from selfheal.runner import RunResult, load_run

if TYPE_CHECKING:
    from selfheal.campaign import CampaignResult, ReliabilityResult


def write_report(folder: str | Path) -> Path:
    """Writes `report.html` into the folder of a run or a campaign, and returns its path."""
    folder = Path(folder)
    path = folder / "report.html"
    path.write_text(_page_of(_load(folder)), encoding="utf-8", errors="replace", newline="\n")
    return path


def show_page(result: RunResult | CampaignResult | ReliabilityResult) -> str:
    return framed(_page_of(result))


def _load(folder: Path) -> RunResult | CampaignResult | ReliabilityResult:
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder")
    # With --force, a folder may have been one of each kind in turn.
    marks = [
        path for name in ("scenario.yaml", "campaign.json") if (path := folder / name).is_file()
    ]
    if not marks:
        raise InputError(f"{folder}: not a folder that run, stress or reliability wrote with --out")
    if max(marks, key=lambda path: path.stat().st_mtime_ns).name == "scenario.yaml":
        return load_run(folder)
    from selfheal.campaign import load_campaign

    return load_campaign(folder)


def _page_of(result: RunResult | CampaignResult | ReliabilityResult) -> str:
    """A run's page imports nothing of campaigns, which would slow every `run --out`."""
    if isinstance(result, RunResult):
        from selfheal.report.run_page import run_page

        return run_page(result)
    from selfheal.campaign import CampaignResult
    from selfheal.report.campaign_page import reliability_page, stress_page

    return stress_page(result) if isinstance(result, CampaignResult) else reliability_page(result)
