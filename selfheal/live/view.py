"""The two uses of the live view: on a run of this process, and on those that a broker tells of."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import NoReturn

from selfheal.errors import SelfhealError
from selfheal.live.audience import Audience
from selfheal.live.drivers import Operator, PacedLockStep
from selfheal.live.feed import RunFeed
from selfheal.live.pace import TICK_S, Pace
from selfheal.live.server import serving
from selfheal.live.stage import LiveStage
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
        self.stage, self._wait_s = LiveStage(Audience(wait_s), pace), wait_s
        self.feed = RunFeed(scenario, [], [] if pace and pace.for_operator else None)
        self.stage.feed = self.feed

    def served(self, port: int) -> AbstractContextManager[None]:
        return _announced(self.stage, port)

    def await_page(self) -> None:
        """So that a short run is not over before its page has been opened."""
        audience = self.stage.audience
        audience.expect()
        if self._wait_s and not audience.has_come:
            log.info("waiting up to %g s (`live_wait_s`) for the page to open", self._wait_s)
        while audience.is_watching and not audience.has_come:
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
        stage = self.stage
        assert stage.pace is not None
        is_timed = is_local and self.feed.scenario.settings.controller.compute_s == "measured"
        alone = stage.drawing if is_timed else nullcontext()
        return PacedLockStep(link, stage.pace, stage.audience, alone)

    def operator(self, timeout_s: float) -> Driver:
        assert self.stage.pace is not None and self.feed.desk is not None
        return Operator(self.stage.pace, self.stage.audience, self.feed.desk, timeout_s)


def watch_channel(address: Address, channel: str, port: int, wait_s: float) -> NoReturn:
    from selfheal.scada.journal import JournalReader

    stage, reader = LiveStage(Audience(0)), JournalReader(address, channel)
    stage.notice = f"Connecting to the broker at {address}."
    with _announced(stage, port), reader.client.connected(wait_s):
        log.info("watching channel '%s' at %s, until Ctrl-C", channel, address)
        summed_up = None
        while True:
            reader.listen(LISTEN_S)
            if (run := reader.current) and run.scenario:
                if stage.feed is None or stage.feed.events is not run.events:
                    stage.feed = RunFeed(run.scenario, run.events)
                    log.info("showing %s", run.scenario.name)
                if run.has_ended and run is not summed_up:
                    stage.feed.summary, summed_up = _summary_of(stage.feed), run
            if not reader.client.online:
                stage.notice = f"The broker at {address} cannot be reached."
            elif run is None:
                stage.notice = f"Waiting for a run to publish its events on channel '{channel}'."
            else:
                stage.notice = "The run has gone silent before its end." * run.is_silent


def _summary_of(feed: RunFeed) -> Summary | None:
    try:
        return summarise(feed.scenario.case, feed.events)
    except Exception as error:  # a stranger's events may not add up
        log.warning("the run's events give no summary: %r", error)
        return None


@contextmanager
def _announced(stage: LiveStage, port: int) -> Iterator[None]:
    with serving(stage, port) as address:
        # Not logged, as a script or a notebook would not show it.
        print(f"live view: {address}", file=sys.stderr, flush=True)
        yield
