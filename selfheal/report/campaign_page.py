"""What the pages of a stress campaign and of a reliability study share: templates/campaign.html."""

from collections.abc import Iterator
from typing import NamedTuple

from selfheal.campaign.folder import ReliabilityStudy, StressCampaign
from selfheal.grid import Element
from selfheal.report.diagram.styles import Drawing
from selfheal.shell import command_line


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


def saved_runs(result: StressCampaign | ReliabilityStudy) -> Iterator[ListedRun]:
    for each in result.summary.saved:
        command = f"selfheal run {command_line([each.file])} {each.options}".rstrip()
        yield ListedRun(each.run, each.variant, each.why, each.failed, command)
