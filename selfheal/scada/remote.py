"""The simulation's end of a channel on a broker."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import Empty, SimpleQueue

from selfheal.errors import ControllerTimeout, SelfhealError
from selfheal.scada.address import Address, Topic, topic_name
from selfheal.scada.answer_register import AnswerRegister, Entry
from selfheal.scada.client import Client
from selfheal.scada.messages import Answer, Observation, Status
from selfheal.scada.wire import Malformed, Sender, from_json, read_answer, to_json
from selfheal.waiting import take

log = logging.getLogger(__name__)

REPEAT_S = 1.0
GONE_S = 2.5  # a controller that lets two repeats pass unremarked may be replaced
DOUBT_S = 0.5  # how long to listen for a second answer, once there is reason to expect one
JOIN_S = 15.0  # for a controller to show that it can join parts
READ_BYTES_PER_S = 1e7  # a large observation is repeated that much later
MAX_REASON_CHARACTERS = 2000


@dataclass(frozen=True)
class Local:
    """A controller that this process serves: no other may have its runs."""

    sender: Sender
    solving_at: Callable[[], float]  # when it last did work that is not silence


class BrokerLink:
    """A `Link` for one run after another. All its work is done in the caller's thread."""

    def __init__(
        self, address: Address, channel: str, timeout_s: float, local: Local | None = None
    ) -> None:
        self._timeout_s = timeout_s
        self._local = local
        self._inbox: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._register = AnswerRegister("")
        self._past_runs: deque[str] = deque(maxlen=100)  # late answers to these are no mistake
        self._progress_at = self._alive_at = self._repeat_at = 0.0  # by time.monotonic
        self._reading_s = 0.0  # what is allowed for the size of the unanswered observations
        self._joins = local is not None  # the controller has shown that it can join parts
        self._unjoined: tuple[str, float] | None = None  # else: what went in parts, and when
        self.client = Client(
            address,
            channel,
            {
                "act": lambda payload: self._inbox.put(partial(self._on_answer, payload)),
                "status": lambda payload: self._inbox.put(partial(self._on_status, payload)),
            },
            {"act": lambda payload: self._inbox.put(partial(self._on_answer, payload, True))},
        )

    def send(self, observation: Observation) -> None:
        if observation.seq == 0:
            self._past_runs.append(self._register.run)
            self._register = AnswerRegister(
                observation.run, self._local.sender if self._local else None
            )
            self._unjoined = None
        payload = to_json(observation)
        if observation.done:
            self._catch_up_on_inbox()
            self._publish("observe", "the last observation, with the summary,", payload)
            self.client.flush()
            if self._unjoined:
                log.warning("%s; only a controller that joins parts gets it", self._unjoined[0])
            return
        self._publish("observe", f"observation {observation.seq}", payload)
        if not self._register.waiting:
            self._reading_s = len(payload) / READ_BYTES_PER_S
            self._progress_at = self._alive_at = time.monotonic()
            self._repeat_at = self._progress_at + REPEAT_S + self._reading_s
        self._register.entries.append(Entry(payload))

    def receive(self, timeout_s: float | None = None) -> Answer | None:
        register = self._register
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        self._catch_up_on_inbox()
        while (answer := register.ready) is None:
            due = self._repeat_unanswered() if register.waiting else time.monotonic() + REPEAT_S
            if time.monotonic() >= deadline:
                return None
            self._listen(min(deadline, due))
        if register.disputed and timeout_s is None:
            until = time.monotonic() + DOUBT_S
            while time.monotonic() < until:
                self._listen(until)
        register.deliver()
        return answer

    def fail(self, run: str, error: BaseException) -> None:
        """Makes `receive` raise an error of the local controller. Any thread may call it."""

        def report() -> None:
            if run == self._register.run:
                raise error

        self._inbox.put(report)

    def _publish(self, topic: Topic, what: str, payload: str) -> None:
        self.client.publish(topic, payload)
        if self._joins or self._unjoined:
            return
        if (size := len(payload.encode())) >= self.client.limit.refused:
            self._unjoined = (self.client.too_large(what, size), time.monotonic())

    def _listen(self, until: float) -> None:
        try:
            handle = take(self._inbox, until - time.monotonic())
        except Empty:
            return
        handle()
        self._catch_up_on_inbox()

    def _catch_up_on_inbox(self) -> None:
        # Only what is there now, so that a flood cannot hold off the time-out.
        for _ in range(self._inbox.qsize()):
            self._inbox.get()()

    def _repeat_unanswered(self) -> float:
        """Repeats what is unanswered, or gives up. Returns when to do so next."""
        now = time.monotonic()
        if self._local:
            self._progress_at = max(self._progress_at, self._local.solving_at())
        if self._unjoined and not self.client.online:
            self._unjoined = (self._unjoined[0], now)
        elif self._unjoined:
            self._await_joining(*self._unjoined)
        if now >= self._progress_at + self._timeout_s:
            raise ControllerTimeout(self._explain_silence())
        if now >= self._repeat_at:
            if self.client.online:
                for payload in self._register.unanswered():
                    self._publish("observe", "an observation", payload)
            self._repeat_at = time.monotonic() + REPEAT_S + self._reading_s
        return min(self._repeat_at, self._progress_at + self._timeout_s)

    def _await_joining(self, too_large: str, sent_at: float) -> None:
        """Nothing tells a controller that cannot join parts from one that has yet to start."""
        now = time.monotonic()
        if now >= min(sent_at + JOIN_S + self._reading_s, self._progress_at + self._timeout_s):
            raise SelfhealError(
                f"{too_large}. It was sent in parts at {self.client.address}, and no controller "
                f"joined them in {now - sent_at:.0f} s. Raise the limit, or first start a "
                "controller that joins parts, as `selfheal agent` does (see docs/protocol.md)"
            )

    def _explain_silence(self) -> str:
        register, client = self._register, self.client
        text = (
            f"the controller was silent for {self._timeout_s:g} s (`controller_timeout_s`): "
            f"no answer to observation {register.delivered}"
        )
        if not client.online:
            return f"{text}; the broker at {client.address} cannot be reached"
        if register.last_ignored:
            return f"{text}; an answer was ignored because {register.last_ignored}"
        if client.limit.refused < math.inf:
            size = int(client.limit.refused)
            return f"{text}; if it is over {client.limit.setting(size)}, it must be sent in parts"
        if register.holder is None:
            topic = topic_name(client.channel, "observe")
            return f"{text}; is a controller subscribed to {topic} at {client.address}?"
        return text

    def _on_answer(self, payload: bytes, joined: bool = False) -> None:
        try:
            received = read_answer(payload, joined)
        except Malformed as error:
            self._register.ignore(str(error))
            return
        run = received.answer.run
        late = run != self._register.run and run != "" and run in self._past_runs
        if not late and self._register.enter(received):
            self._progress_at = self._alive_at = time.monotonic()
            if not self._register.unanswered():
                self._note_joining()

    def _note_joining(self) -> None:
        if self._unjoined:
            self._joins, self._unjoined = True, None

    def _on_status(self, payload: bytes) -> None:
        with suppress(Malformed):
            status = from_json(Status, payload)
            if status.run in (None, self._register.run):
                self._handle_status(status, Sender(status.controller, status.instance))

    def _handle_status(self, status: Status, sender: Sender) -> None:
        register = self._register
        if status.state == "behind" and sender != register.holder:
            self._consider_successor(status, sender)
        if register.holder not in (None, sender) or self._local:
            return
        self._alive_at = time.monotonic()
        if status.state in ("busy", "solving"):
            self._note_joining()
        if status.state == "solving":
            self._progress_at = self._alive_at
        elif status.state == "failed" and status.run is not None:
            raise SelfhealError(status.reason[:MAX_REASON_CHARACTERS] or f"{sender} gave up")
        elif status.state == "behind" and (
            history := register.history(status.instance, status.seq)
        ):
            self._publish("history", "the history", history)
            self._repeat_at = self._alive_at

    def _consider_successor(self, status: Status, sender: Sender) -> None:
        """Only the holder's namesake may take over, from the start, and once the holder is gone."""
        register = self._register
        if register.holder is None:
            return
        if self._local or status.seq != 0 or sender.controller != register.holder.controller:
            register.reject(sender)
        elif register.waiting and time.monotonic() - self._alive_at >= GONE_S + 2 * self._reading_s:
            log.info("%s takes over the run at observation %d", sender, register.delivered)
            register.hand_over(sender)
            self._progress_at = time.monotonic()
