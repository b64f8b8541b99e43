"""A run's journal on a broker: its case and its events, for watchers who may join at any time.

The lines on `events` name no run and cannot be asked for again, so they do not serve a watcher.
"""

import logging
import math
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from queue import Empty, SimpleQueue

from pydantic import Field

from selfheal.errors import SelfhealError
from selfheal.events.log import compact, to_line
from selfheal.events.types import AnyEvent, Event
from selfheal.scada.address import Address
from selfheal.scada.client import Client
from selfheal.scada.messages import Grid, Message
from selfheal.scada.wire import Malformed, from_json, to_json
from selfheal.scenario import Scenario, Settings
from selfheal.waiting import take

log = logging.getLogger(__name__)

GATHER_S = 0.05  # the events of this long share a page
BEAT_S = 1.0  # an empty page tells a late watcher of the run
ASK_AGAIN_S = 2.0
SILENT_S = 5.0  # after this a run is taken to be gone
PAGE_BYTES = 500_000
MOST_RUNS = 4  # that a watcher keeps


class JournalHeading(Message):
    """What it takes to draw a run. It tells no more of the future than a controller knows."""

    scenario: str
    grid: Grid
    settings: Settings
    epoch: datetime | None = None


class JournalRequest(Message):
    """On `watch`: asks for the page of `run` that begins with its event `first`."""

    run: str = Field(max_length=100)
    first: int = Field(ge=0)


class JournalPage(JournalRequest):
    """On `journal`. The page that begins with event 0 has the heading."""

    total: int  # the events so far
    events: tuple[AnyEvent, ...] = ()
    heading: JournalHeading | None = None


class JournalWriter:
    """Has a thread and a connection of its own, so that it answers while the run stands still."""

    def __init__(self, address: Address, channel: str, scenario: Scenario) -> None:
        self.events: list[Event] = []  # for the run to append to
        self._run, self._published = secrets.token_hex(6), 0
        self._heading = JournalHeading(
            scenario=scenario.name,
            grid=scenario.case.topology.derived(Grid.of),
            settings=scenario.settings.without_hidden_failures(),
            epoch=scenario.epoch,
        ).model_dump_json()
        self._requests: SimpleQueue[bytes] = SimpleQueue()
        self._client = Client(address, channel, {"watch": self._requests.put})
        self._ended = threading.Event()

    @contextmanager
    def publishing(self) -> Iterator[None]:
        thread = threading.Thread(target=self._publish, name="selfheal-journal", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._ended.set()
            thread.join()

    def _publish(self) -> None:
        try:
            with self._client.connected(0):
                beat_at = 0.0
                while not self._ended.wait(GATHER_S):
                    if self._client.online:  # a watcher asks for what an outage has lost
                        self._catch_up()
                        if self.events and time.monotonic() >= beat_at:
                            self._send(self._published, 0)
                            beat_at = time.monotonic() + BEAT_S
                self._catch_up()
        except SelfhealError as error:  # an access list, say, which must not cost the run
            log.warning("`selfheal watch` cannot follow this run: %s", error)

    def _catch_up(self) -> None:
        total, wanted = len(self.events), set()
        while self._published < total:
            self._published += self._send(self._published)
        for _ in range(self._requests.qsize()):
            with suppress(Malformed):
                request = from_json(JournalRequest, self._requests.get())
                if request.run == self._run and request.first < total:
                    wanted.add(request.first)
        for first in sorted(wanted):
            self._send(first)

    def _send(self, first: int, room: int | None = None) -> int:
        """Publishes a page, and returns how many events it has."""
        total, lines, room = len(self.events), list[str](), PAGE_BYTES if room is None else room
        while room > 0 and first + len(lines) < total:
            lines.append(to_line(self.events[first + len(lines)]))
            room -= len(lines[-1])
        heading = f',"heading":{self._heading}' if lines and not first else ""
        place = f'"run":"{self._run}","first":{first},"total":{total}'
        self._client.publish("journal", f'{{{place},"events":[{",".join(lines)}]{heading}}}')
        return len(lines)


@dataclass(eq=False)
class WatchedRun:
    scenario: Scenario | None = None  # without its faults; None until the heading has come
    events: list[Event] = field(default_factory=list)  # from the first, with no gap
    heard_at: float = 0  # by time.monotonic, as is the next
    asked_at: float = -math.inf
    asked_for: int = -1

    @property
    def has_ended(self) -> bool:
        return bool(self.events) and self.events[-1].event == "end"

    @property
    def is_silent(self) -> bool:
        return not self.has_ended and time.monotonic() - self.heard_at > SILENT_S


class JournalReader:
    """Follows one run after another on a channel. Its work is done in the caller's thread."""

    def __init__(self, address: Address, channel: str) -> None:
        self.current: WatchedRun | None = None
        self._runs: dict[str, WatchedRun] = {}  # the one heard of last comes last
        self._pages: SimpleQueue[bytes] = SimpleQueue()
        self._has_warned = False
        self.client = Client(address, channel, {"journal": self._pages.put})

    def listen(self, timeout_s: float) -> None:
        """Takes in a page, if one comes. A run stays `current` until it has ended or is silent."""
        try:
            self._take_in(from_json(JournalPage, take(self._pages, timeout_s)))
        except Empty:
            pass
        except Malformed as error:
            if not self._has_warned:
                log.warning("ignored a message that is no page of a journal: %s", error)
            self._has_warned = True
        shown = self.current
        if shown is None or shown.has_ended or shown.is_silent:
            since = shown.heard_at if shown else -math.inf
            later = [run for run in self._runs.values() if run.scenario and run.heard_at > since]
            self.current = later[-1] if later else shown

    def _take_in(self, page: JournalPage) -> None:
        if any(event.id != number for number, event in enumerate(page.events, page.first)):
            raise Malformed("its events are not numbered in a row from its first")
        run = self._runs.get(page.run) or WatchedRun()
        if run.has_ended:
            return
        if page.heading and page.events and not page.first and not run.scenario:
            run.scenario = _scenario_of(page.heading)
        if run.scenario and page.first <= len(run.events):
            for event in page.events[len(run.events) - page.first :]:
                compact(event)
                run.events.append(event)
        run.heard_at = now = time.monotonic()
        self._keep(page.run, run)
        lacking = len(run.events)
        if lacking < page.total and (lacking != run.asked_for or now > run.asked_at + ASK_AGAIN_S):
            run.asked_for, run.asked_at = lacking, now
            self.client.publish_short("watch", to_json(JournalRequest(run=page.run, first=lacking)))

    def _keep(self, name: str, run: WatchedRun) -> None:
        self._runs.pop(name, None)
        self._runs[name] = run
        if len(self._runs) > MOST_RUNS:
            del self._runs[next(n for n, each in self._runs.items() if each is not self.current)]


def _scenario_of(heading: JournalHeading) -> Scenario:
    try:
        case = heading.grid.topology.case
    except Exception as error:  # a stranger's tables may fail in any way
        raise Malformed(f"its grid does not hold together ({error!r})") from None
    return Scenario(case, (), heading.settings, name=heading.scenario, epoch=heading.epoch)
