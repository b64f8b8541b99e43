"""`watch`, and the arguments of `run` for its live view. The web server loads on demand."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from selfheal.errors import InputError
from selfheal.runner.connection import problems_of_joining
from selfheal.scada.address import check_channel, parse_broker
from selfheal.scenario import Scenario

if TYPE_CHECKING:
    from selfheal.live.view import LiveView

WAIT_S = 20  # for the first page


@dataclass(frozen=True)
class LiveOptions:
    live: bool
    is_manual: bool  # which implies `live`
    port: int
    wait_s: float
    speed: float
    realtime: float | None

    def problems(self) -> Iterator[str]:
        if not (self.live or self.is_manual):
            given = {
                "port": self.port,
                "live_wait_s": self.wait_s != WAIT_S,
                "speed": self.speed != 1,
            }
            yield from (f"`{name}`: it needs `live=True`" for name, value in given.items() if value)
            return
        from selfheal.live.requests import FASTEST, SLOWEST

        yield from _port_problems(self.port)
        if not self.wait_s >= 0:
            yield f"`live_wait_s`: it must be 0 or more, not {self.wait_s:g}"
        if not (
            SLOWEST <= self.speed <= FASTEST or (self.speed == math.inf and not self.is_manual)
        ):
            unbounded = "" if self.is_manual else ", or inf"
            yield f"`speed`: give {SLOWEST} to {FASTEST:,.0f}{unbounded}, not {self.speed:g}"
        if self.realtime is not None and self.is_manual:
            yield "`realtime`: an operator's clock follows the wall clock anyway; set its `speed`"
        elif self.realtime is not None and self.speed != 1:
            yield "`speed`: it is for lock-step; `realtime` has a factor of its own"

    @contextmanager
    def view_of(self, scenario: Scenario) -> Iterator[LiveView | None]:
        if not (self.live or self.is_manual):
            yield None
            return
        from selfheal.live.pace import Pace
        from selfheal.live.view import LiveView

        pace = Pace(self.speed, for_operator=self.is_manual) if self.realtime is None else None
        view = LiveView(scenario, pace, self.wait_s)
        with view.served(self.port):
            yield view


def watch(broker: str, *, channel: str = "default", port: int = 0, wait_s: float = 5) -> None:
    """Shows in a browser each run that has `publish_events` on a channel, until it is interrupted.

    It prints the page's address on standard error. `port` is the page's, on loopback; 0 is any
    free one. It waits `wait_s` for the broker to come up. See docs/live.md.
    """
    problems, address = [*_port_problems(port), *problems_of_joining(broker, wait_s)], None
    with InputError.collected(problems):
        address = parse_broker(broker)
    with InputError.collected(problems):
        check_channel(channel)
    if problems or address is None:
        raise InputError(*problems)
    from selfheal.live.view import watch_channel

    watch_channel(address, channel, port, wait_s)


def _port_problems(port: int) -> Iterator[str]:
    if not 0 <= port <= 65535:
        yield f"`port`: give 1 to 65535, or 0 for any free one, not {port}"
