"""One run: a scenario, a link and a clock, put together."""

import time
import uuid
from collections.abc import Callable, Sequence

from pydantic import JsonValue

from selfheal.events.types import Event
from selfheal.grid import require_radial
from selfheal.results import summarise
from selfheal.runner.result import RunResult
from selfheal.scada.link import Link
from selfheal.scada.messages import Observation
from selfheal.scenario import Scenario
from selfheal.sim import Exchange, LockStep, RealTime, Simulation


class Play:
    """Keeps what has happened so far, so that a run which is cut short can still be saved."""

    def __init__(
        self,
        scenario: Scenario,
        pace: LockStep | RealTime,
        on_event: Callable[[Event], None] | None = None,
    ) -> None:
        self.scenario, self._pace = scenario, pace
        self._simulation = Simulation(scenario, pace, uuid.uuid4().hex[:12], on_event)
        self._started_s = time.perf_counter()

    @property
    def exchanges(self) -> Sequence[Exchange]:
        return self._simulation.centre.exchanges

    def to_the_end(self) -> RunResult:
        self._simulation.play()
        result = self.result()
        self._pace.link.send(
            Observation(
                run=self._simulation.centre.run,
                seq=len(self.exchanges),
                t_s=result.summary.end_s,
                done=True,
                summary=result.summary.model_dump(mode="json"),
            )
        )
        return result

    def result(self) -> RunResult:
        events = tuple(self._simulation.world.events)
        answers = [exchange.answer for exchange in self.exchanges if exchange.answer]
        # The answers hold the plans as they were made, wall-clock times included.
        plans: list[JsonValue] = [answer.plan for answer in answers if answer.plan is not None]
        names = (answer.controller for answer in answers if answer.controller)
        summary = summarise(self.scenario.case, events).model_copy(
            update={
                "plans": tuple(plans),
                "scenario": self.scenario.name,
                "controller": next(names, None),
                "wall_s": round(time.perf_counter() - self._started_s, 3),
                "max_lag_s": self._pace.max_lag_s,
            }
        )
        return RunResult(self.scenario, events, summary)


def play(scenario: Scenario, link: Link) -> RunResult:
    """Plays a scenario that `check_playable` has passed, in lock-step."""
    return Play(scenario, LockStep(link)).to_the_end()


def check_playable(scenario: Scenario, *, builtin: bool) -> None:
    """Finds, before the clock starts, what would spoil a run."""
    topology, controller = scenario.case.topology, scenario.settings.controller
    advice = "mark it normally_open in the case (selfheal convert takes --open SWITCH)"
    require_radial(topology, topology.normal, advice=advice)
    if builtin and controller.solver != "scip":
        from selfheal.restoration.misocp import prepare

        prepare(controller.solver)
