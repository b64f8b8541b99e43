"""When a policy is asked, and what its action sends. The environment and the wrapper share it."""

from math import inf
from operator import index
from typing import Any

from selfheal.control.belief import Belief
from selfheal.control.commands import CommandTracker
from selfheal.errors import InputError
from selfheal.gym.encoding import Arrays, BeliefEncoder, Mask
from selfheal.scada.messages import Answer, Command, Observation
from selfheal.scenario.settings import CENTURY_S

WAIT = 0


class PolicyTurns:
    """For each observation: `update`, ask the policy if that says so, and send the `answer`."""

    def __init__(self, belief: Belief) -> None:
        self._belief, self._encoder = belief, BeliefEncoder(belief)
        self._switches = list(belief.topology.switches.values())
        self._pending: dict[str, tuple[str, CommandTracker]] = {}  # by switch, with the op
        self._timers_s: list[float] = []
        self._is_due = False  # a turn
        self._has_plan = False  # for the faults that are known now
        stated = belief.settings.controller.compute_s
        self._plan_s = 0.0 if stated == "measured" else stated  # no run may depend on the clock

    def update(self, observation: Observation) -> bool:
        """Whether it is the policy's turn. The belief must have had the observation already."""
        if observation.reports:
            self._is_due = True
            if self._encoder.update(observation):
                self._has_plan = False
        is_under_way = False
        for name, (_, tracker) in list(self._pending.items()):
            tracker.acknowledge(observation.reports)
            tracker.mark_unresponsive(observation.t_s)
            if not (tracker.busy or tracker.silent):
                del self._pending[name]
            # A crew or a silent RTU may take hours, in which the policy has other work.
            is_under_way |= tracker.busy and not tracker.with_crew
        return self._is_due and not is_under_way

    def view(self) -> tuple[Arrays, Mask]:
        ops = {name: op for name, (op, _) in self._pending.items()}
        silent = frozenset(name for name, (_, tracker) in self._pending.items() if tracker.silent)
        return self._encoder.encode(ops, silent)

    def answer(self, action: int | None) -> Answer | None:
        """With the polls of overdue commands. `action` is None if the policy was not asked."""
        if action is None and not self._pending:
            return None
        now_s, commands, deadline_s = self._belief.now_s, list[Command](), inf
        order = None if action is None else self._order(action)
        if action is not None:
            self._is_due = order is not None  # its outcome, even if that is silence
        is_plan = order is not None and not self._has_plan
        self._has_plan |= is_plan
        compute_s = self._plan_s * is_plan
        for name, (_, tracker) in self._pending.items():
            if own := [order] if order and order.switch == name else tracker.poll_overdue(now_s):
                tracker.sent(own, now_s + compute_s)
                commands += own
            deadline_s = min(deadline_s, tracker.deadline_s)
        wake_in_s = self._timer_for(deadline_s)
        if not commands and wake_in_s is None:
            return None
        return Answer(
            commands=tuple(commands),
            wake_in_s=wake_in_s,
            compute_s=compute_s,
            plan="policy" if is_plan else None,
        )

    def _timer_for(self, deadline_s: float) -> float | None:
        """None if one is running for it already, or it is beyond the clock."""
        now_s = self._belief.now_s
        if deadline_s in self._timers_s or deadline_s - now_s > CENTURY_S:
            return None
        self._timers_s = [deadline_s, *(t_s for t_s in self._timers_s if t_s > now_s)]
        return deadline_s - now_s

    def _order(self, action: int) -> Command | None:
        """None for waiting, which is also all that a fuse or a busy switch allows."""
        belief, switch = self._belief, self._switches[action - 1]
        if action == WAIT or switch.kind == "fuse" or switch.name in self._pending:
            return None
        op = "close" if switch.name in belief.state else "open"
        self._pending[switch.name] = op, CommandTracker(belief.topology, belief.settings)
        self._encoder.count_work(switch.name)
        return Command(op=op, switch=switch.name)


def checked_action(action: Any, switches: int) -> int:
    try:
        if 0 <= (number := index(action)) <= switches:
            return number
    except TypeError:
        pass
    raise InputError(f"an action is a whole number from 0 (wait) to {switches}, not {action!r}")
