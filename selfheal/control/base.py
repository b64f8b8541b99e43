"""The base of every Python controller."""

from abc import ABC, abstractmethod
from typing import ClassVar

from selfheal.control.belief import Belief
from selfheal.scada.messages import Answer, Observation


class Controller(ABC):
    """Write `act`. Each run gets a new instance, in-process or over MQTT."""

    belief: Belief
    """The grid as reported so far, this observation included. It is set before `act` is called."""

    _runs_planner: ClassVar[bool] = False  # which bounds its own time, so solving is not silence

    @abstractmethod
    def act(self, observation: Observation) -> Answer | None:
        """The answer to one observation. None is an empty answer."""

    def _catch_up(self, observation: Observation, answer: Answer) -> None:
        """Replays an exchange that took place before this instance was started."""
        self.act(observation)
