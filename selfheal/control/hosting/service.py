"""Serves a Python controller over a broker: as a process of its own, or in a thread of ours."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from queue import Empty, SimpleQueue

from selfheal.control.hosting.discovery import ControllerFactory
from selfheal.control.hosting.session import ControllerSession
from selfheal.control.hosting.timeouts import STOP_S, interrupt
from selfheal.errors import SelfhealError
from selfheal.restoration.stop import stoppable
from selfheal.scada.address import Address
from selfheal.scada.client import Client, Handlers
from selfheal.scada.messages import Answer, Observation, RunHistory, Status
from selfheal.scada.remote import REPEAT_S, BrokerLink, Local
from selfheal.scada.spool import Spool
from selfheal.scada.wire import MAX_ANSWER_BYTES, Malformed, Sender, from_json, quote, to_json
from selfheal.waiting import take

log = logging.getLogger(__name__)

MAX_RUNS = 64  # kept at once; one that is forgotten and comes back is replayed from its history


@dataclass
class _Run:
    session: ControllerSession | None = None
    answers: Spool = field(default_factory=Spool)  # as sent, by seq
    failure: str | None = None
    asked: tuple[int, float] = (-1, 0.0)  # for history: from which seq, and when


class Service:
    """`serve` does the work in its caller's thread, so paho's is free to keep the line alive."""

    def __init__(self, factory: ControllerFactory, address: Address, channel: str) -> None:
        self.factory = factory
        self.instance = secrets.token_hex(4)
        self._runs: dict[str, _Run] = {}  # the one heard from longest ago comes first
        self._inbox: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._busy_since: float | None = None
        self._idle_since = 0.0
        self._last_read: Callable[[], Observation] | None = None
        self._last_payload = b""
        handlers: Handlers = {
            "observe": self._enqueue_observation,
            "history": lambda payload: self._inbox.put(partial(self._on_history, payload)),
        }
        joined = {topic: partial(self._on_joined, call) for topic, call in handlers.items()}
        self.client = Client(address, channel, handlers, joined)

    def serve(self) -> None:
        """Returns once `stop` has been called."""
        while (work := take(self._inbox)) is not None:
            self._busy_since = time.monotonic()
            work()
            self._idle_since = time.monotonic()
            self._busy_since = None

    def stop(self) -> None:
        self._inbox.put(None)

    def solving_at(self) -> float:
        """When the controller last did work that does not count as silence."""
        if not self.factory.runs_planner:
            return 0.0
        return self._idle_since if self._busy_since is None else time.monotonic()

    def _on_joined(self, handler: Callable[[bytes], None], payload: bytes) -> None:
        """Tells the simulation at once that its parts are understood."""
        self.client.publish_short("status", self._status(state="busy"))
        handler(payload)

    def _enqueue_observation(self, payload: bytes) -> None:
        since = self._busy_since
        if since is not None and time.monotonic() - since > REPEAT_S / 2:
            state = "solving" if self.factory.runs_planner else "busy"
            self.client.publish_short("status", self._status(state=state))
        # A large grid takes seconds to read, so its repeats are neither kept nor read again.
        if self._last_read is None or payload != self._last_payload:
            self._last_read = cache(partial(from_json, Observation, payload))
            self._last_payload = payload
        self._inbox.put(partial(self._read_observation, self._last_read))

    def _read_observation(self, read: Callable[[], Observation]) -> None:
        try:
            observation = read()
        except Malformed as error:
            log.warning("ignored an observation: %s", error)
        else:
            self._on_observation(observation)

    def _on_observation(self, observation: Observation) -> None:
        run = self._runs.pop(observation.run, None) or _Run()
        if observation.done:
            self._finish(run, observation)
            return
        self._runs[observation.run] = run
        if len(self._runs) > MAX_RUNS:
            del self._runs[next(iter(self._runs))]
        if run.failure is not None:
            self._publish_status(state="failed", run=observation.run, reason=run.failure)
        elif observation.seq > len(run.answers):
            self._ask_for_history(run, observation.run)
        elif observation.seq >= 0:
            try:
                self._answer(run, observation)
            except Exception as error:
                self._give_up(observation.run, error)

    def _answer(self, run: _Run, observation: Observation) -> None:
        if observation.seq == len(run.answers):
            answer = self._session_of(run, observation).answer(observation, self.instance)
            run.answers.append(to_json(answer))
        self.client.publish("act", run.answers[observation.seq], MAX_ANSWER_BYTES)

    def _finish(self, run: _Run, observation: Observation) -> None:
        if run.session is not None and run.failure is None and observation.seq == len(run.answers):
            run.session.finish(observation)
            self._note(f"run {quote(observation.run)} is done")

    def _ask_for_history(self, run: _Run, name: str) -> None:
        seq, now = len(run.answers), time.monotonic()
        if seq != run.asked[0] or now - run.asked[1] > REPEAT_S / 2:
            run.asked = (seq, now)
            self._publish_status(state="behind", run=name, seq=seq)

    def _on_history(self, payload: bytes) -> None:
        with suppress(Malformed):
            history = from_json(RunHistory, payload)
            for exchange in history.exchanges if history.instance == self.instance else ():
                observation, answer = exchange.observation, exchange.answer
                run = self._runs.get(observation.run)
                if run is None or run.failure is not None or observation.seq != len(run.answers):
                    continue
                try:
                    self._session_of(run, observation).catch_up(observation, answer)
                except Exception as error:
                    self._give_up(observation.run, error)
                run.answers.append(to_json(answer.model_copy(update={"instance": self.instance})))

    def _session_of(self, run: _Run, observation: Observation) -> ControllerSession:
        if run.session is None:
            if observation.grid is None or observation.settings is None:
                raise SelfhealError("observation 0 has no grid or no settings")
            self._note(f"run {quote(observation.run)} on {quote(observation.grid.name)}")
            run.session = ControllerSession(self.factory, observation)
        return run.session

    def _give_up(self, name: str, error: Exception) -> None:
        """The run is lost, but the service goes on to the next."""
        explained = isinstance(error, SelfhealError)
        reason = str(error) if explained else f"{type(error).__name__}: {error}"
        self._runs[name] = _Run(failure=reason)
        log.error("gave up run %s: %s", quote(name), reason)
        self._publish_status(state="failed", run=name, reason=reason)

    def _note(self, text: str) -> None:
        log.info("%s", text)

    def _publish_status(self, **fields: object) -> None:
        try:
            self.client.publish("status", self._status(**fields))
        except SelfhealError as error:  # the broker refuses even its parts
            log.error("%s", error)

    def _status(self, **fields: object) -> str:
        signed = {"controller": self.factory.name, "instance": self.instance} | fields
        return to_json(Status.model_validate(signed))


class ThreadedLink(Service):
    """Both ends of a channel. It serves its own runs only, whoever else is on the channel."""

    def __init__(
        self, factory: ControllerFactory, address: Address, channel: str, timeout_s: float
    ) -> None:
        super().__init__(factory, address, channel)
        local = Local(Sender(factory.name, self.instance), self.solving_at)
        self.simulation = BrokerLink(address, channel, timeout_s, local)
        self._timeout_s = timeout_s
        self._own_run: str | None = None

    def send(self, observation: Observation) -> None:
        if observation.seq == 0:
            self._own_run = observation.run
        if observation.done:
            # Nothing acknowledges the last observation, and the controller must not miss it.
            seen: SimpleQueue[None] = SimpleQueue()
            self._inbox.put(partial(self._on_observation, observation))
            self._inbox.put(partial(seen.put, None))
            with suppress(Empty):
                take(seen, self._timeout_s)
            self._own_run = None
        self.simulation.send(observation)

    def receive(self, timeout_s: float | None = None) -> Answer | None:
        return self.simulation.receive(timeout_s)

    @contextmanager
    def serving(self) -> Iterator[None]:
        request = threading.Event()

        def serve() -> None:
            with stoppable(request):
                self.serve()

        thread = threading.Thread(target=serve, name="selfheal-controller", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._own_run = None
            request.set()
            self.stop()
            thread.join(STOP_S)
            interrupt(thread)

    def _enqueue_observation(self, payload: bytes) -> None:
        if self._own_run is not None:  # or it is the summary again, which is long
            super()._enqueue_observation(payload)

    def _on_observation(self, observation: Observation) -> None:
        if observation.run == self._own_run:
            super()._on_observation(observation)

    def _give_up(self, name: str, error: Exception) -> None:
        self._runs[name].failure = str(error)
        self.simulation.fail(name, error)

    def _note(self, text: str) -> None:
        """The simulation tells the user about its runs."""
