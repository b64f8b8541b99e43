"""The two uses of the live view: on a run of this process, and on those that a broker tells of."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import NoReturn

from selfheal.errors import SelfhealError
from selfheal.live.drivers import Operator, PacedLockStep
from selfheal.live.feed import RunFeed
from selfheal.live.frame_source import FrameSource
from selfheal.live.open_pages import OpenPages
from selfheal.live.pace import TICK_S, Pace
from selfheal.live.server import serving
from selfheal.results import Summary, summarise
from selfheal.runner.drivers import Driver
from selfheal.runner.folder import Run
from selfheal.runner.session import Session
from selfheal.scada.address import Address
from selfheal.scada.link import Link
from selfheal.scenario import Scenario

log = logging.getLogger(__name__)

LISTEN_S = 0.2


class LiveView:
    """Of one run, whose events go into `feed`."""

    def __init__(self, scenario: Scenario, pace: Pace | None, wait_s: float) -> None:
        self.source, self._wait_s = FrameSource(OpenPages(wait_s), pace), wait_s
        self.feed = RunFeed(scenario, [], [] if pace and pace.for_operator else None)
        self.source.feed = self.feed

    def served(self, port: int) -> AbstractContextManager[None]:
        return _announced(self.source, port)

    def await_page(self) -> None:
        """So that a short run is not over before its page has been opened."""
        open_pages = self.source.open_pages
        open_pages.expect()
        if self._wait_s and not open_pages.has_come:
            log.info("waiting up to %g s (`live_wait_s`) for the page to open", self._wait_s)
        while open_pages.is_watching and not open_pages.has_come:
            time.sleep(TICK_S)

    def show(self, session: Session, folder: Path | None) -> Run:
        """Runs it, and lets the pages see how it has ended."""
        try:
            run = session.run(folder)
        except (SelfhealError, KeyboardInterrupt):
            self.feed.summary = session.result().summary
            raise
        self.feed.summary = run.summary
        return run

    def paced(self, link: Link, is_local: bool) -> Driver:
        """`is_local`: the controller is in this process, where drawing would slow it."""
        source = self.source
        assert source.pace is not None
        is_timed = is_local and self.feed.scenario.settings.controller.compute_s == "measured"
        alone = source.drawing if is_timed else nullcontext()
        return PacedLockStep(link, source.pace, source.open_pages, alone)

    def operator(self, timeout_s: float) -> Driver:
        assert self.source.pace is not None and self.feed.desk is not None
        return Operator(self.source.pace, self.source.open_pages, self.feed.desk, timeout_s)


def watch_channel(address: Address, channel: str, port: int, wait_s: float) -> NoReturn:
    from selfheal.scada.journal import JournalReader

    source, reader = FrameSource(OpenPages(0)), JournalReader(address, channel)
    source.notice = f"Connecting to the broker at {address}."
    with _announced(source, port), reader.client.connected(wait_s):
        log.info("watching channel '%s' at %s, until Ctrl-C", channel, address)
        summed_up = None
        while True:
            reader.listen(LISTEN_S)
            if (run := reader.current) and run.scenario:
                if source.feed is None or source.feed.events is not run.events:
                    source.feed = RunFeed(run.scenario, run.events)
                    log.info("showing %s", run.scenario.name)
                if run.has_ended and run is not summed_up:
                    source.feed.summary, summed_up = _summary_of(source.feed), run
            if not reader.client.online:
                source.notice = f"The broker at {address} cannot be reached."
            elif run is None:
                source.notice = f"Waiting for a run to publish its events on channel '{channel}'."
            else:
                source.notice = "The run has gone silent before its end." * run.is_silent


def _summary_of(feed: RunFeed) -> Summary | None:
    try:
        return summarise(feed.scenario.case, feed.events)
    except Exception as error:  # a stranger's events may not add up
        log.warning("the run's events give no summary: %r", error)
        return None


@contextmanager
def _announced(source: FrameSource, port: int) -> Iterator[None]:
    with serving(source, port) as address:
        # Not logged, as a script or a notebook would not show it.
        print(f"live view: {address}", file=sys.stderr, flush=True)
        yield
