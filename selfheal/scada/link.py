"""What the simulation needs of anything that carries its messages."""

from typing import Protocol

from selfheal.scada.messages import Answer, Observation


class Link(Protocol):
    def send(self, observation: Observation) -> None:
        """Hands over an observation without waiting. The one with `done` needs no answer."""

    def receive(self, timeout_s: float | None = None) -> Answer | None:
        """The answer to the oldest unanswered observation, or None once `timeout_s` has passed.

        With no `timeout_s` it waits for the answer. Either way it raises `SelfhealError` once the
        controller has been silent for longer than the link allows.
        """
