"""Live runs for the tests: in a thread with a stand-in for the page, or as the command."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from selfheal.events.log import to_line
from selfheal.live.pace import Pace
from selfheal.live.requests import REQUESTS
from selfheal.live.view import LiveView
from selfheal.runner.connection import connect
from selfheal.runner.session import Session
from selfheal.scenario import load_scenario
from tests.report.runs import QUICK
from tests.scada.rig import PATIENCE_S, Process, wait_until
from tests.support import SELFHEAL

FLAGS = [word for setting in QUICK for word in ("--set", setting)]
FAULT = "ieee33-fault-2-19"


def log_of(run):
    return [to_line(event) for event in run.events]


class StandIn:
    """Does what a page does, with no server between."""

    def __init__(self, view, outcome):
        self.source, self.pace, self.outcome = view.source, view.source.pace, outcome
        self.messages, self.frame = [], {}

    def ask(self, do, **fields):
        self.source.take(self, REQUESTS.validate_python({"do": do, **fields}))

    def command(self, op, switch, **fields):
        self.ask("command", command={"op": op, "switch": switch, **fields})

    def look(self):
        self.frame |= (frame := self.source.frame_for(self))
        if "opening" in frame:
            self.messages = []
        if "messages" in frame:
            self.messages[frame["messages"]["first"] :] = frame["messages"]["rows"]
        return [text for _, _, text in self.messages]

    def settle(self):
        wait_until(lambda: self.outcome.done() or not self.pace.is_busy)

    def step(self):
        before_s = self.pace.now_s
        self.ask("step")
        wait_until(lambda: self.outcome.done() or self.pace.now_s > before_s)
        self.settle()
        return self.pace.now_s

    def step_to(self, text):
        while not any(text in each for each in self.look()):
            assert not self.outcome.done()
            self.step()

    def result(self):
        return self.outcome.result(PATIENCE_S)


@contextmanager
def attended(scenario, *overrides, manual=False, folder=None):
    """A paused run, and the stand-in that has paused it."""
    scenario = load_scenario(scenario, [*QUICK, *overrides])
    view = LiveView(scenario, Pace(1, for_operator=manual), 0)
    page = StandIn(view, None)
    view.source.open_pages.join(page)
    view.source.open_pages.note_drawn(page, True)
    page.ask("pause")
    with connect("builtin", "none") as connection, ThreadPoolExecutor(1) as pool:
        driver = view.operator(PATIENCE_S) if manual else view.paced(connection.link, True)
        page.outcome = pool.submit(
            view.show, Session(scenario, driver, view.feed.events.append), folder
        )
        try:
            wait_until(lambda: page.outcome.done() or view.feed.desk or len(view.feed.events) > 1)
            yield page
        finally:
            page.ask("end")
            page.ask("speed", speed=None)
            page.ask("play")


@contextmanager
def command(*arguments):
    """The command in the background. Its `address` is that of its page."""
    with Process(*SELFHEAL, *arguments) as process:
        process.wait_for("live view: ")
        process.address = re.search(r"live view: (\S+)", process.said)[1]
        yield process
