"""The clock of a live run in lock-step. It decides when things happen, and never what happens."""

import math
import time
from collections import deque

from selfheal.live.requests import PageRequest, SkipRequest, SpeedRequest
from selfheal.scada.messages import Command

QUIET_S = 2.0  # simulated; what is left of a longer stretch without news can be skipped
TICK_S = 0.02  # on the wall clock, between looks at what the page has asked for


class Pace:
    """`take` is for the server's thread, and the other methods are for the run's."""

    def __init__(self, speed: float, *, for_operator: bool = False) -> None:
        self.for_operator, self.speed = for_operator, speed
        # Hours must not slip by while an operator reads the page, or thinks.
        self.paused, self.skips = for_operator, not for_operator
        self.now_s = 0.0
        self.is_stepping = False  # until the next news
        self.is_released = False  # the operator has ended the run
        self.to_do: deque[Command | None] = deque()  # in the order of the clicks; None is a step
        self._news_s = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self.to_do) or self.is_stepping

    def take(self, request: PageRequest) -> None:
        if isinstance(request, SpeedRequest):
            if request.speed or not self.for_operator:
                self.speed = request.speed or math.inf
        elif isinstance(request, SkipRequest):
            self.skips = request.skips
        elif request.do == "command":
            if self.for_operator:
                self.to_do.append(request.command)
        elif request.do == "end":
            self.is_released = self.for_operator
        elif request.do == "step":
            self.paused = True
            self.to_do.append(None)
        else:
            self.paused = request.do == "pause"

    def next_commands(self) -> list[Command]:
        """Those that come before the next step. With none, that step begins."""
        commands = []
        while self.to_do and not self.is_stepping:
            if (command := self.to_do[0]) is not None:
                commands.append(command)
            elif commands:
                break
            else:
                self.is_stepping = True
            self.to_do.popleft()
        return commands

    def note_news(self) -> None:
        self._news_s, self.is_stepping = self.now_s, False

    def approach(self, next_s: float) -> bool:
        """Lets the clock run towards a time, for a tick at most. True once it is there."""
        paused, speed = self.paused, self.speed
        if next_s == math.inf:
            self.is_stepping = False  # there is nothing to step to
        is_quiet = self.skips and self.now_s >= self._news_s + QUIET_S
        if next_s < math.inf and (self.is_stepping or (not paused and is_quiet)):
            self.now_s = next_s
        elif paused:
            time.sleep(TICK_S)
        elif speed == math.inf:
            self.now_s = next_s
        elif self.now_s < next_s:
            # Only this counts, as time stands still while the controller or the simulation works.
            began = time.perf_counter()
            time.sleep(min((next_s - self.now_s) / speed, TICK_S))
            self.now_s = min(self.now_s + (time.perf_counter() - began) * speed, next_s)
        return self.now_s >= next_s
