"""`write_report`: the page of a saved run or campaign."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from selfheal.api.destination import require_own_report, save_report
from selfheal.api.recognition import is_score, study_in
from selfheal.errors import InputError
from selfheal.folders import recover
from selfheal.report.pages import page_of
from selfheal.runner.comparison import read_compared
from selfheal.runner.folder import EVENTS, SCENARIO, Run

if TYPE_CHECKING:
    from selfheal.campaign.folder import ReliabilityStudy, StressCampaign


def write_report(folder: str | Path) -> Path:
    """Writes `report.html` into the folder of a run, campaign, score or study; gives its path.

    It replaces only a page that selfheal wrote.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder")
    recover(folder)
    require_own_report(folder)
    if is_score(folder):
        from selfheal.api.score import load_score
        from selfheal.report.score_page import score_page

        return save_report(folder, score_page(load_score(folder)))
    if study_in(folder):
        from selfheal.api.studies import load_study

        return save_report(folder, load_study(folder)._page())
    return save_report(folder, page_of(_load(folder)))


def _load(folder: Path) -> Run | StressCampaign | ReliabilityStudy:
    design, events = folder / "campaign.json", folder / EVENTS
    # A folder of format 1 may have been one of each kind in turn.
    if design.is_file() and not (
        events.is_file() and events.stat().st_mtime_ns >= design.stat().st_mtime_ns
    ):
        from selfheal.campaign.folder import read_campaign

        return read_campaign(folder)
    if not (folder / SCENARIO).is_file():
        raise InputError(f"{folder}: not a folder that run, stress, reliability or score has saved")
    return read_compared(folder)
