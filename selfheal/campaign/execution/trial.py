"""Runs one trial (a sample of faults under one variant) after another, and audits each."""

import copy
import pickle
from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

from selfheal.campaign.run_table import FailureKind
from selfheal.control.base import Controller
from selfheal.control.hosting.discovery import (
    ControllerChoice,
    format_user_error,
    is_default,
    is_external,
)
from selfheal.errors import ControllerTimeout, SelfhealError
from selfheal.events.types import CommandFailed, Event
from selfheal.grid import Bus, Case, Topology
from selfheal.grid.automation import made_remote
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines.search import prepare
from selfheal.results import Summary
from selfheal.runner.connection import check_connection, connect
from selfheal.runner.drivers import LockStep
from selfheal.runner.session import Session
from selfheal.scada.link import Link
from selfheal.scenario import Fault, Scenario, Settings

LONGEST_CAUSE = 500
REMEMBERED_BYTES = 10_000_000  # of outcomes, in each worker


class VariantSpec(NamedTuple):
    """A controller and its settings. Every variant of a campaign runs the same samples."""

    name: str
    controller: ControllerChoice
    settings: Settings
    broker: str = "none"


class Execution(NamedTuple):
    """Where trials run, and their time-outs. A resumed campaign may change any of it."""

    broker: str
    channel: str
    controller_timeout_s: float
    run_timeout_s: float
    workers: int | None
    scheduler: str | None


@dataclass(frozen=True)
class Job:
    """A campaign's case, variants and time-outs, sent to each worker, which reads no file."""

    version: str
    case: Case
    variants: tuple[VariantSpec, ...]
    execution: Execution
    further_cases: tuple[Case, ...] = ()
    task: Callable[[Case, int], Any] | None = None  # a study's, called in place of a simulation

    @property
    def cases(self) -> tuple[Case, ...]:
        return self.case, *self.further_cases

    def scenario(self, trial: "Trial") -> Scenario:
        settings = trial.settings or self.variants[trial.variant].settings
        case = self.cases[trial.case]
        if trial.remote:
            case = case.topology.derived(_with_remote)(trial.remote)
        return Scenario(case, trial.faults, settings, trial.seed, f"run-{trial.number}")


def _with_remote(topology: Topology) -> Callable[[frozenset[str]], Case]:
    """Trials with the same switches come together, and share the caches of their case."""
    return lru_cache(2)(partial(made_remote, topology.case))


class Trial(NamedTuple):
    number: int  # of the run or the year
    variant: int
    faults: tuple[Fault, ...]
    seed: int
    settings: Settings | None = None  # in place of the variant's
    case: int = 0  # its place among the job's
    keeps_log: bool = False
    remote: frozenset[str] = frozenset()  # manual switches of that case that are remote in it


class Outcome(NamedTuple):
    summary: Summary | None  # without its plans and name; None if the run did not reach its end
    failure: FailureKind | None = None
    cause: str | None = None
    stuck: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()  # if the trial keeps its log, or was cut short
    stopped_s: float | None = None  # on the clock, if it was cut short
    value: Any = None  # of the job's task


class KnownOutcomes:
    """The outcomes of the latest trials that would end the same under any seed."""

    def __init__(self) -> None:
        self._pickled: OrderedDict[object, bytes] = OrderedDict()  # a fifth of the objects' size
        self._bytes = 0

    def get(self, trial: Trial) -> Outcome | None:
        if (pickled := self._pickled.get(key := self._key(trial))) is None:
            return None
        self._pickled.move_to_end(key)
        outcome: Outcome = pickle.loads(pickled)
        return outcome

    def add(self, trial: Trial, outcome: Outcome) -> None:
        pickled = self._pickled[self._key(trial)] = pickle.dumps(outcome)
        self._bytes += len(pickled)
        while self._bytes > REMEMBERED_BYTES:
            self._bytes -= len(self._pickled.popitem(last=False)[1])

    @staticmethod
    def _key(trial: Trial) -> object:
        return trial._replace(number=0, faults=(), seed=0), repr(trial.faults)


class TrialRunner:
    def __init__(self, job: Job) -> None:
        self.job = job
        self._connection, self.known = ExitStack(), KnownOutcomes()
        self._brokered: Link | None = None
        self._channel, self._timeout_s = job.execution.channel, job.execution.controller_timeout_s
        self._factories = [
            check_connection(each.controller, each.broker, self._channel, self._timeout_s)[0]
            for each in job.variants
        ]
        for case in job.cases:
            warm_up(case)

    def run(self, trial: Trial) -> Outcome:
        """Raises only if the campaign cannot go on, as when there is no broker."""
        if self.job.task:
            return Outcome(None, value=self.job.task(self.job.case, trial.number))
        variant = self.job.variants[trial.variant]
        if variant.broker == "none":
            if known := self.known.get(trial):
                return known
            with ExitStack() as stack:
                return self._simulate(trial, self._connect(variant, stack))
        self._brokered = self._brokered or self._connect(variant, self._connection)
        outcome = self._simulate(trial, self._brokered)
        if outcome.summary is None and not is_external(variant.controller):
            self.disconnect()  # the controller's thread may still be busy
        return outcome

    def disconnect(self) -> None:
        self._connection.close()
        self._brokered = None

    def _connect(self, variant: VariantSpec, stack: ExitStack) -> Link:
        controller, broker = variant.controller, variant.broker
        if isinstance(controller, Controller):
            controller = copy.deepcopy(controller)  # no run may see what another has left in it
        opened = connect(controller, broker, channel=self._channel, timeout_s=self._timeout_s)
        return stack.enter_context(opened).link

    def _simulate(self, trial: Trial, link: Link) -> Outcome:
        variant = self.job.variants[trial.variant]
        settings = trial.settings or variant.settings
        if (factory := self._factories[trial.variant]) and not factory.needs_scans:
            settings = _without_scans(settings)
        events: list[Event] = []
        scenario = self.job.scenario(trial._replace(settings=settings))
        session = Session(scenario, LockStep(link), events.append)
        try:
            summary = session.run().summary.model_copy(update={"plans": (), "scenario": ""})
        except Exception as error:
            if is_external(variant.controller) and not session.was_answered:
                raise  # nobody is there, and every other run would wait for them too
            explained = isinstance(error, SelfhealError)
            cause = str(error) if explained else format_user_error(error, None)
            kind: FailureKind = "hung" if isinstance(error, ControllerTimeout) else "crashed"
            return Outcome(
                None, kind, _one_line(cause), _stuck(events), tuple(events), session.now_s
            )
        outcome = _audited(summary, _stuck(events))._replace(
            events=tuple(events) if trial.keeps_log else ()
        )
        if _is_repeatable(variant, settings) and not session.used_seed:
            self.known.add(trial, outcome)
        return outcome


def _is_repeatable(variant: VariantSpec, settings: Settings) -> bool:
    """Whether the controller is known to read no clock and to draw no random number."""
    planner = settings.controller
    is_builtin = is_default(variant.controller) and variant.broker == "none"
    return is_builtin and planner.engine == "search" and planner.compute_s != "measured"


def _audited(summary: Summary, stuck: tuple[str, ...]) -> Outcome:
    for first in summary.audit[:1]:
        cause = f"at {first.t_s:.2f} s, {first.element}: {first.detail}"
        return Outcome(summary, first.rule, _one_line(cause), stuck)
    for load in summary.unrestored:
        if load.cause == "stranded":
            return Outcome(summary, "stranded", _one_line(str(load)), stuck)
    return Outcome(summary, stuck=stuck)


def warm_up(case: Case | None = None) -> None:
    """Compiles the kernels, or loads them, so that no run is charged with that time."""
    prepare()
    topology = Case("one bus", (Bus(name="1", kv=1, source_pu=1),), ()).topology
    NetworkModel.of(topology).sweep.newton.solve(topology.normal, Conditions())
    if case and case.is_three_phase:
        model, normal = NetworkModel.of(case.topology), case.topology.normal
        model.solve(normal, Conditions())
        model.unbalanced.live_phases(normal)


@lru_cache(maxsize=16)
def _without_scans(settings: Settings) -> Settings:
    """Without the scans of measurements, which take time to make."""
    scada = settings.scada.model_copy(update={"measurements": False})
    return settings.model_copy(update={"scada": scada})


def _stuck(events: list[Event]) -> tuple[str, ...]:
    refusals = (event for event in events if type(event) is CommandFailed)
    return tuple(sorted({event.element for event in refusals if event.reason == "stuck"}))


def _one_line(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return " ".join(printable.split())[:LONGEST_CAUSE].rstrip()
