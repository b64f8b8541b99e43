"""The simulation's record of one run over a broker: which answers count, and whose they are."""

import json
import logging
from collections import defaultdict, deque
from dataclasses import dataclass

from selfheal.errors import SelfhealError
from selfheal.scada.messages import Answer
from selfheal.scada.spool import Spool
from selfheal.scada.wire import Received, Sender, from_json, quote, to_json

log = logging.getLogger(__name__)

HISTORY_PART_BYTES = 500_000
MAX_WARNINGS = 5
ALIKE_CHARACTERS = 40


@dataclass
class Entry:
    payload: str  # the observation
    received: Received | None = None


class AnswerRegister:
    """A run belongs to the first controller that answers, its `holder`.

    A `holder` that is given from the start is never replaced, so no history is kept for it.
    """

    def __init__(self, run: str, holder: Sender | None = None) -> None:
        self.run = run
        self.holder = holder
        self.entries: deque[Entry] = deque()  # from seq `delivered` on
        # What the simulation has taken, by seq.
        self._observations = Spool() if holder is None else None
        self._answers = Spool()
        self._senders: list[Sender] = []
        self.disputed: set[int] = set()  # got two answers that may be from two controllers
        self.last_ignored = ""
        self._rivals: set[Sender] = set()
        self._taken_from: dict[Sender, Sender] = {}  # each to itself, so that it is held once
        self._warned: dict[str, set[str]] = defaultdict(set)

    @property
    def delivered(self) -> int:
        """How many answers the simulation has taken."""
        return len(self._senders)

    @property
    def sent(self) -> int:
        return self.delivered + len(self.entries)

    @property
    def waiting(self) -> bool:
        return bool(self.entries)

    @property
    def ready(self) -> Answer | None:
        """The answer that the simulation needs next, if it has come."""
        received = self.entries[0].received if self.waiting else None
        return received.answer if received else None

    def deliver(self) -> None:
        """The simulation takes the answer that is `ready`."""
        entry = self.entries.popleft()
        assert entry.received is not None
        if self._observations is not None:
            self._observations.append(entry.payload)
        self._answers.append(to_json(entry.received.answer))
        self._senders.append(self._taken_from[entry.received.sender])

    def unanswered(self) -> list[str]:
        return [entry.payload for entry in self.entries if not entry.received]

    def enter(self, received: Received) -> bool:
        """Files an answer. True if it is new, and the holder's."""
        answer, sender = received.answer, received.sender
        if answer.run != self.run:
            self.ignore(f"it has the wrong run, {quote(answer.run)}; this is {quote(self.run)}")
        elif not 0 <= answer.seq < self.sent:
            self.ignore(f"it has the wrong seq, {answer.seq}: no such observation has been sent")
        elif first := self._first_answer(answer.seq):
            self._compare(first, received)
        elif self._may_be_holder(sender):
            if self.holder is None or sender.controller:
                self.holder = sender
            self.entries[answer.seq - self.delivered].received = received
            self._taken_from.setdefault(sender, sender)
            for flaw in received.flaws:
                self._warn(f"the controller sent a malformed command: {flaw}")
            return True
        else:
            self.reject(sender)
        return False

    def hand_over(self, successor: Sender) -> None:
        """Gives the run to a restarted controller, which goes on from the last answer taken."""
        self.holder = successor
        for entry in self.entries:
            entry.received = None

    def history(self, instance: str, start: int) -> str | None:
        """The JSON of a `History` from seq `start` on, or None if there is nothing to tell."""
        exchanges: list[str] = []
        size = 0
        for seq in range(max(start, 0), self.delivered):
            if self._observations is None or size > HISTORY_PART_BYTES:
                break
            observation, answer = self._observations[seq], self._answers[seq]
            exchanges.append(f'{{"observation":{observation},"answer":{answer}}}')
            size += len(exchanges[-1])
        if not exchanges:
            return None
        listed = ",".join(exchanges)
        return f'{{"instance":{json.dumps(instance)},"exchanges":[{listed}]}}'

    def reject(self, rival: Sender) -> None:
        self._rivals.add(rival)
        self.last_ignored = f"it came from {rival}, and the run belongs to {self.holder}"
        self._warn(
            f"two controllers share the channel: this run belongs to {self.holder}, "
            f"and {rival} is ignored"
        )

    def ignore(self, cause: str) -> None:
        self.last_ignored = cause
        self._warn(f"ignored an answer: {cause}")

    def _warn(self, text: str) -> None:
        """Says each thing once, and few things that begin alike, lest a flood hide the rest."""
        alike = self._warned[text[:ALIKE_CHARACTERS]]
        if text not in alike and len(alike) < MAX_WARNINGS:
            alike.add(text)
            log.warning("%s%s", text, " (no more of these)" if len(alike) == MAX_WARNINGS else "")

    def _first_answer(self, seq: int) -> Received | None:
        if seq >= self.delivered:
            return self.entries[seq - self.delivered].received
        return Received(from_json(Answer, self._answers[seq]), self._senders[seq])

    def _may_be_holder(self, sender: Sender) -> bool:
        holder = self.holder
        if holder is None or sender == holder:
            return True
        # A controller may give its name in some answers only.
        same_process = sender.instance == holder.instance
        unnamed = sender.controller is None or holder.controller is None
        return same_process and unnamed and sender not in self._rivals

    def _compare(self, first: Received, second: Received) -> None:
        """A second answer to one observation: a repeat, or the sign of a second controller."""
        seq = first.answer.seq
        if second.sender != first.sender:
            if second.sender in self._taken_from and second.sender.instance is None:
                raise self._mixed(seq)
            if second.sender != self.holder:
                self.reject(second.sender)
        elif second.answer != first.answer:
            if first.sender.instance is None:
                self.disputed.add(seq)
                # One choice between two controllers mixes nothing, but a second might. An answer
                # to an observation that is already settled may only have a mistaken seq.
                if len(self.disputed) > 1 and seq >= self.delivered:
                    raise self._mixed(seq)
            self.ignore(
                f"there is already a different one for seq {seq}; is the seq wrong, "
                "or do two controllers share the channel?"
            )

    def _mixed(self, seq: int) -> SelfhealError:
        return SelfhealError(
            f"observation {seq} got different answers that cannot be told apart. If two "
            "controllers share the channel, give each its own `channel`, or its name in every "
            "answer, as 'controller'. If there is one, it must answer a repeat as it did at first"
        )
