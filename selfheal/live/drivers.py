"""Two more ways to drive a simulation: at a watcher's pace, and by an operator's clicks."""

import math
import time
from contextlib import AbstractContextManager

from selfheal.control.hosting.discovery import MANUAL
from selfheal.errors import ControllerTimeout
from selfheal.live.feed import DeskEntry, SentCommand
from selfheal.live.open_pages import OpenPages
from selfheal.live.pace import TICK_S, Pace
from selfheal.runner.drivers import Driver, LockStep
from selfheal.scada.link import Link
from selfheal.scada.messages import Answer, Command, Observation
from selfheal.sim.simulation import Simulation

OVERDUE_S = 1.0  # beyond the longest that a remote switch can take to confirm


class PacedLockStep(LockStep):
    """Lock-step with waits between the instants, for as long as anybody watches."""

    def __init__(
        self, link: Link, pace: Pace, open_pages: OpenPages, alone: AbstractContextManager[object]
    ) -> None:
        """The controller works within `alone`."""
        super().__init__(link)
        self._pace, self._open_pages, self._alone = pace, open_pages, alone

    def drive(self, simulation: Simulation) -> None:
        pace = self._pace
        self._advance(simulation, 0)
        while not simulation.ended:
            pace.next_commands()
            next_s = simulation.next_s
            if not self._open_pages.is_watching:
                pace.paused = False
            elif next_s < math.inf and not pace.approach(next_s):
                continue
            logged = len(simulation.events)
            self._advance(simulation, next_s)
            pace.now_s = simulation.now_s
            if len(simulation.events) > logged:
                pace.note_news()

    def _advance(self, simulation: Simulation, until_s: float) -> None:
        while observation := simulation.advance(until_s):
            with self._alone:
                answer = self._ask(observation)
            simulation.submit(answer)


class Operator(Driver):
    """A person is the controller.

    The latest observation is left unanswered, so that a click can answer it at any time, as in
    real time. That answer sets a timer of 0 s, which brings the observation for the next click.
    """

    def __init__(
        self, pace: Pace, open_pages: OpenPages, desk: list[DeskEntry], timeout_s: float
    ) -> None:
        self._pace, self._open_pages, self._desk, self._timeout_s = (
            pace,
            open_pages,
            desk,
            timeout_s,
        )
        self._held: Observation | None = None  # the unanswered one
        self._is_last = False  # nothing else happens at its instant
        self._due_s = math.inf  # a step ends here, lest a lost command cost hours
        self._awaited: set[str] = set()  # the switches and units that it is for

    def drive(self, simulation: Simulation) -> None:
        pace = self._pace
        self._advance(simulation, 0)
        while (not pace.is_released or pace.is_busy) and not simulation.ended:
            self._await_operator()
            if commands := pace.next_commands():
                self._send(simulation, commands)
            elif pace.approach(next_s := min(simulation.next_s, self._due_s)):
                self._advance(simulation, next_s)
                if next_s >= self._due_s:
                    self._due_s, self._awaited = math.inf, set()
                    pace.note_news()
        # It is logged, so that the accounts run at least until now.
        self._answer(simulation, ())
        self._submit(simulation)
        while observation := simulation.advance():
            self._held = observation
            self._submit(simulation)

    def _await_operator(self) -> None:
        """The clock stands still while nobody is at the desk."""
        since = time.monotonic()
        while not self._open_pages.is_present:
            self._pace.paused = True
            if time.monotonic() - since >= self._timeout_s:
                raise ControllerTimeout(
                    f"the operator had no page open for {self._timeout_s:g} s "
                    "(`controller_timeout_s`)"
                )
            if self._pace.is_released:
                return
            time.sleep(TICK_S)

    def _send(self, simulation: Simulation, commands: list[Command]) -> None:
        sent_s = self._answer(simulation, tuple(commands))
        self._desk.extend(SentCommand(sent_s, command) for command in commands)
        self._awaited.update(command.switch for command in commands)
        settings = simulation.scenario.settings
        trip_s = 2 * (settings.scada.latency_s + settings.scada.jitter_s)
        sync_s = settings.islands.sync_s * any(command.synchronise for command in commands)
        self._due_s = sent_s + trip_s + settings.switching.remote_s + sync_s + OVERDUE_S
        self._pace.note_news()

    def _answer(self, simulation: Simulation, commands: tuple[Command, ...]) -> float:
        """Answers now, and simulates up to the observation that this asks for. Returns its time."""
        now_s = self._pace.now_s
        at_once = self._is_last and self._held and self._held.t_s == now_s
        self._submit(simulation, commands, 0, None if at_once else now_s)
        while not (self._held or simulation.ended):
            self._advance(simulation, simulation.next_s)
        self._pace.now_s = simulation.now_s
        return simulation.now_s

    def _advance(self, simulation: Simulation, until_s: float) -> None:
        while observation := simulation.advance(until_s):
            self._submit(simulation)
            self._held, self._is_last = observation, simulation.next_s > observation.t_s
            self._hear(observation)

    def _submit(
        self,
        simulation: Simulation,
        commands: tuple[Command, ...] = (),
        wake_in_s: float | None = None,
        arrives_s: float | None = None,
    ) -> None:
        held, self._held = self._held, None
        if held and not simulation.ended:
            answer = Answer(
                run=held.run,
                seq=held.seq,
                controller=MANUAL,
                commands=commands,
                wake_in_s=wake_in_s,
            )
            simulation.submit(answer, arrives_s)

    def _hear(self, observation: Observation) -> None:
        self._desk.append(observation)
        if observation.reports:
            self._pace.note_news()
        for report in observation.reports:
            if report.kind == "unit":
                self._awaited.discard(report.unit)
            elif report.kind == "switch" or report.kind == "command_failed":
                self._awaited.discard(report.switch)
        if not self._awaited:
            self._due_s = math.inf
