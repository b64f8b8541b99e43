"""How the clock and the controller keep time with each other."""

import time
from collections import deque
from collections.abc import Mapping
from functools import partial
from math import inf

from selfheal.scada.link import Link
from selfheal.sim.centre import Centre, Exchange
from selfheal.sim.world import TICKS_PER_S, Phase

LONGEST_WAIT_S = 0.5  # between looks at the link


class LockStep:
    """Simulated time stands still from an observation until its answer.

    `answered_s`, by `seq`, repeats the times at which answers arrived in a real-time run.
    """

    factor: float | None = None
    max_lag_s: float | None = None

    def __init__(self, link: Link, answered_s: Mapping[int, float] | None = None) -> None:
        self.link = link
        self._answered_s = answered_s or {}

    def ask(self, centre: Centre, exchange: Exchange) -> None:
        self.link.send(exchange.observation)
        answer = self.link.receive()
        assert answer is not None, "a link waits for its answer"
        answered_s = self._answered_s.get(exchange.observation.seq)
        if answered_s is None:
            centre.carry_out(exchange, answer)
        else:
            arrive = partial(centre.carry_out, exchange, answer, in_real_time=True)
            centre.world.later(answered_s - centre.world.now_s, arrive, Phase.ANSWER)

    def is_next_due(self, centre: Centre) -> bool:
        """False when nothing is left to happen."""
        return centre.world.env.peek() < inf


class RealTime:
    """The clock runs `factor` times as fast as the wall clock, and waits for nobody.

    It starts when the controller has answered observation 0.
    """

    def __init__(self, link: Link, factor: float) -> None:
        self.link = link
        self.factor: float | None = factor
        self.max_lag_s: float | None = 0.0  # on the wall clock
        self._ticks_per_wall_s = factor * TICKS_PER_S
        self._unanswered: deque[Exchange] = deque()
        self._started_s = 0.0

    def ask(self, centre: Centre, exchange: Exchange) -> None:
        if exchange.observation.seq == 0:
            LockStep(self.link).ask(centre, exchange)
            self._started_s = time.monotonic()
        else:
            self.link.send(exchange.observation)
            self._unanswered.append(exchange)

    def is_next_due(self, centre: Centre) -> bool:
        """Waits for the next event's time, taking answers as they come."""
        env = centre.world.env
        while env.peek() < inf or self._unanswered:
            wait_s = env.peek() / self._ticks_per_wall_s - self._elapsed_s()
            if env.peek() == env.now:
                return True
            if self._unanswered:
                self._listen(centre, min(max(wait_s, 0), LONGEST_WAIT_S))
            elif wait_s > 0:
                time.sleep(min(wait_s, LONGEST_WAIT_S))
            if wait_s <= 0:
                self.max_lag_s = max(self.max_lag_s or 0, -wait_s)
                return True
        return False

    def _listen(self, centre: Centre, timeout_s: float) -> None:
        answer = self.link.receive(timeout_s)
        if answer is not None:
            world = centre.world
            ticks = max(round(self._elapsed_s() * self._ticks_per_wall_s - world.env.now), 1)
            arrive = partial(
                centre.carry_out, self._unanswered.popleft(), answer, in_real_time=True
            )
            world.later(ticks / TICKS_PER_S, arrive, Phase.ANSWER)

    def _elapsed_s(self) -> float:
        return time.monotonic() - self._started_s
