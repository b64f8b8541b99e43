"""`selfheal report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from selfheal.cli.output import show


def report(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A folder that `run --out` or `stress --out` wrote.")
    ],
) -> None:
    """Write DIR/report.html, one page that works offline."""
    from selfheal.report import write_report

    show(str(write_report(folder)))
