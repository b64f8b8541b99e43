"""A campaign's progress on standard error: a bar in a terminal, else a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout

from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from selfheal.cli.output import err, say
from selfheal.errors import SelfhealError

LINE_EVERY_S = 15


class _Meter:
    def __init__(self, unit: str) -> None:
        columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn()
        self.bar = Progress(*columns, console=err, transient=True, refresh_per_second=4)
        self.begun = False
        self._task, self._unit = self.bar.add_task(""), unit
        self._said_s = time.monotonic()

    def __call__(self, done: int, total: int, failed: int) -> None:
        self.begun = True
        text = f"{done:,} of {total:,} {self._unit}, {failed:,} failed"
        if err.is_terminal:
            self.bar.update(self._task, description=text, completed=done, total=total)
            self.bar.start()
        elif time.monotonic() - self._said_s > LINE_EVERY_S:
            self._said_s = time.monotonic()
            say(text)


@contextmanager
def showing_progress(
    unit: str, advice: str | None = None
) -> Iterator[Callable[[int, int, int], None]]:
    """`advice` is given if the work is cut short."""
    meter = _Meter(unit)
    try:
        with redirect_stdout(sys.stderr):  # a controller's file may print as it is loaded
            yield meter
    except (KeyboardInterrupt, SelfhealError):
        if advice and meter.begun:
            say(advice, "yellow")
        raise
    finally:
        if meter.bar.live.is_started:
            meter.bar.stop()
