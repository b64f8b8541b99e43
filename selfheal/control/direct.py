"""The link of `--broker none`: the message objects themselves, in the caller's thread."""

import signal
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from selfheal.control.host import Host
from selfheal.control.loading import Recipe
from selfheal.errors import SelfhealError
from selfheal.scada.messages import Answer, Observation

_LONGEST_ALARM_S = 1e8


class _Overdue(BaseException):
    """Not an Exception, so that the controller's own handlers let it through."""


class DirectLink:
    def __init__(self, recipe: Recipe, alarm_s: float = 0) -> None:
        self._recipe = recipe
        self._alarm_s = alarm_s  # 0: none
        self._unanswered: deque[Observation] = deque()
        self._host: Host

    def send(self, observation: Observation) -> None:
        if observation.seq == 0:
            self._unanswered.clear()
            self._host = Host(self._recipe, observation)
        if not observation.done:
            self._unanswered.append(observation)
            return
        while self._unanswered:
            self.receive()
        self._host.finish(observation)

    def receive(self, timeout_s: float | None = None) -> Answer | None:
        if not self._unanswered:
            time.sleep(max(timeout_s or 0, 0))
            return None
        observation = self._unanswered.popleft()
        if not self._alarm_s:
            return self._host.answer(observation)
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, self._alarm_s)
                return self._host.answer(observation)
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        except _Overdue:
            raise SelfhealError(
                f"the controller was silent for {self._alarm_s:g} s (--controller-timeout): "
                f"no answer to observation {observation.seq}"
            ) from None


@contextmanager
def direct_link(recipe: Recipe, timeout_s: float) -> Iterator[DirectLink]:
    """With no thread to watch it, only an alarm signal can time out a controller that hangs."""
    if recipe.is_builtin or timeout_s > _LONGEST_ALARM_S or not _alarm_is_free():
        yield DirectLink(recipe)
        return
    signal.signal(signal.SIGALRM, _ring)
    try:
        yield DirectLink(recipe, timeout_s)
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)


def _alarm_is_free() -> bool:
    return (
        hasattr(signal, "setitimer")
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL
    )


def _ring(*_: object) -> NoReturn:
    raise _Overdue
