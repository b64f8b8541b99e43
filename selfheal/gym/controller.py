"""A policy as a controller, to run, score or serve."""

from collections.abc import Callable
from typing import SupportsIndex

from selfheal.control.base import Controller
from selfheal.errors import InputError
from selfheal.gym.encoding import Arrays, GridLayout, Mask
from selfheal.gym.turns import PolicyTurns, checked_action
from selfheal.scada.messages import Answer, Observation


class PolicyController(Controller):
    """Asks a policy when the environment would, and shows it the same arrays.

    Pass `policy(observation, mask)`, or write `choose` in a subclass.
    """

    layout: GridLayout
    """Of the grid of this run. It is set before `choose` is called."""

    def __init__(self, policy: Callable[[Arrays, Mask], SupportsIndex] | None = None) -> None:
        if not callable(policy) and type(self).choose is PolicyController.choose:
            raise InputError(
                f"`policy`: it must be a function of an observation and a mask, not {policy!r}; "
                "or write `choose` in a subclass"
            )
        self._policy = policy

    def choose(self, observation: Arrays, mask: Mask) -> SupportsIndex:
        """The action: 0 waits, and i + 1 works `layout.switches[i]`."""
        assert self._policy is not None
        return self._policy(observation, mask)

    def act(self, observation: Observation) -> Answer | None:
        if observation.seq == 0:
            self.layout = GridLayout.of(self.belief.topology)
            self._turns = PolicyTurns(self.belief)
        if observation.done:
            return None
        if not self._turns.update(observation):
            return self._turns.answer(None)
        action = self.choose(*self._turns.view())
        return self._turns.answer(checked_action(action, len(self.layout.switches)))
