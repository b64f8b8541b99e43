"""What a run hands to its page. The run only appends, so neither side ever waits for the other."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from selfheal.events.types import Event
from selfheal.results import Summary
from selfheal.scada.messages import Command, Observation
from selfheal.scenario import Scenario


class SentCommand(NamedTuple):
    t_s: float
    command: Command


DeskEntry: TypeAlias = Observation | SentCommand  # all that an operator knows


@dataclass(eq=False)
class RunFeed:
    scenario: Scenario
    events: list[Event]
    desk: list[DeskEntry] | None = None  # if there is an operator, who sees only this until the end
    summary: Summary | None = None  # once the run has ended
