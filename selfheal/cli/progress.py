"""The progress bar of a long command."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

from selfheal.cli.output import err, say
from selfheal.errors import SelfhealError

if TYPE_CHECKING:
    from selfheal.campaign.execution.pool import OnProgress

LINE_EVERY_S = 15


@contextmanager
def showing_progress(
    unit: str, advice: str | None = None, can_fail: bool = True
) -> Iterator[OnProgress]:
    """A bar in a terminal, else a line now and then. `advice` is given if the work is cut short."""
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=err, transient=True, refresh_per_second=4)
    task, begun, said_s = bar.add_task(""), False, time.monotonic()

    def on_progress(done: int, total: int, failed: int) -> None:
        nonlocal begun, said_s
        begun, text = True, f"{done:,} of {total:,} {unit}" + f", {failed:,} failed" * can_fail
        if err.is_terminal:
            bar.update(task, description=text, completed=done, total=total)
            bar.start()
        elif time.monotonic() - said_s > LINE_EVERY_S:
            said_s = time.monotonic()
            say(text)

    try:
        with redirect_stdout(sys.stderr):  # a controller's file may print as it is loaded
            yield on_progress
    except (KeyboardInterrupt, SelfhealError):
        if advice and begun:
            say(advice, "yellow")
        raise
    finally:
        if bar.live.is_started:
            bar.stop()
