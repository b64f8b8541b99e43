"""One run from start to folder: a scenario, its simulation and a driver."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path

from selfheal.errors import SelfhealError
from selfheal.events.log import compact, read_lines, require_same, stream_events
from selfheal.events.types import Event
from selfheal.results import summarise
from selfheal.runner.drivers import Driver, Replay
from selfheal.runner.folder import (
    EVENTS,
    SCENARIO,
    Run,
    message_log,
    read_recording,
    read_summary,
    save_inputs,
    save_outputs,
)
from selfheal.scada.messages import Observation
from selfheal.scenario import Scenario, load_scenario
from selfheal.sim.simulation import Simulation

log = logging.getLogger(__name__)


class Session:
    """Keeps what has happened so far, so that a run which is cut short can still be saved."""

    def __init__(
        self,
        scenario: Scenario,
        driver: Driver,
        on_event: Callable[[Event], None] | None = None,
        warnings: tuple[str, ...] = (),
    ) -> None:
        self.scenario, self._driver, self._warnings = scenario, driver, warnings
        self._simulation = Simulation(scenario, partial(_take, on_event), driver.factor)
        self._started_s = time.perf_counter()

    @property
    def was_answered(self) -> bool:
        return self._simulation.centre.answers > 0

    @property
    def now_s(self) -> float:
        return self._simulation.now_s

    @property
    def used_seed(self) -> bool:
        """If not, any other seed would have given the same run."""
        return self._simulation.context.has_drawn

    def run(self, folder: Path | None = None) -> Run:
        """Simulates to the end, and saves the run in `folder`, or as much of it as there is."""
        if folder is None:
            return self._drive()
        save_inputs(self.scenario, folder)
        try:
            with self._recording(folder):
                result = self._drive()
        except BaseException:
            save_outputs(self.result(), folder)
            log.warning("the run was cut short; its log so far is in %s", folder)
            raise
        save_outputs(result, folder)
        return result

    def result(self) -> Run:
        events, centre = tuple(self._simulation.events), self._simulation.centre
        summary = summarise(self.scenario.case, events).model_copy(
            update={
                "plans": tuple(centre.plans),
                "scenario": self.scenario.name,
                "controller": centre.controller,
                "wall_s": round(time.perf_counter() - self._started_s, 3),
                "max_lag_s": self._driver.max_lag_s,
                "warnings": self._warnings,
            }
        )
        return Run(self.scenario, events, summary)

    @contextmanager
    def _recording(self, folder: Path) -> Iterator[None]:
        centre = self._simulation.centre
        with message_log(folder) as centre.record:
            try:
                yield
            finally:
                for unanswered in centre.open_exchanges:
                    centre.record(unanswered)

    def _drive(self) -> Run:
        with self._simulation as simulation:
            self._driver.drive(simulation)
        result = self.result()
        last = Observation.model_construct(  # validation would copy the summary once more
            run=simulation.centre.run,
            seq=simulation.centre.observations,
            t_s=result.summary.end_s,
            done=True,
        )
        # The warnings name the user's files, which are not for a broker.
        summary = result.summary.model_dump(mode="json", exclude={"warnings"})
        self._driver.finish(last.model_copy(update={"summary": summary}))
        return result


def _take(on_event: Callable[[Event], None] | None, event: Event) -> None:
    compact(event)
    if on_event:
        on_event(event)


def replay_run(folder: Path, target: Path | None) -> Run:
    """Simulates the run in `folder` again, and requires the same events.

    The saved log is read a line at a time, and never held beside the new one.
    """
    why_cut_short, warnings = attrgetter("stopped", "warnings")(read_summary(folder))
    scenario = load_scenario(folder / SCENARIO)
    saved_events = sum(1 for _ in stream_events(folder / EVENTS))
    session = Session(scenario, Replay(read_recording(folder), why_cut_short), warnings=warnings)
    try:
        result = session.run(target)
    except SelfhealError:
        # A difference may be why the answers ran out.
        require_same(session.result().events[:-1], read_lines(folder / EVENTS), EVENTS)
        raise
    require_same(result.events, read_lines(folder / EVENTS), EVENTS)
    if saved_events > len(result.events):
        raise SelfhealError(f"{folder / EVENTS} goes on after its end")
    return result
