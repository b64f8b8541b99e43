"""The control centre: it gathers reports into observations, and carries out the answers."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from pydantic import JsonValue

from selfheal.events import types as ev
from selfheal.scada import messages as msg
from selfheal.sim.telemetry import Packet
from selfheal.sim.world import Phase, World, to_ticks


@dataclass
class Exchange:
    """An observation and what came of it."""

    observation: msg.Observation
    cause: ev.Event
    woken_by: Literal["report", "timer"]
    answer: msg.Answer | None = None
    answered_s: float | None = None  # in real time only


@dataclass(eq=False)
class Departure:
    """Commands that are still being computed."""

    commands: tuple[msg.Command, ...]
    answer: ev.Answered
    leaves_s: float


class Centre:
    def __init__(self, world: World, run: str, ask: Callable[[Exchange], None]) -> None:
        self.world, self.run = world, run
        self.send_command: Callable[[msg.Command, ev.Answered], None]
        self.exchanges: list[Exchange] = []
        self.busy_answers = 0  # those that keep the run going
        self._ask = ask
        self._inbox: list[Packet] = []
        self._timer: ev.Event | None = None  # the answer that set the timer that has run out
        self._departures: deque[Departure] = deque()

    def greet(self, **first: Any) -> None:
        self._observe(self.world.events[0], "timer", **first)

    def receive(self, packet: Packet) -> None:
        self._plan_observation()
        self._inbox.append(packet)

    def carry_out(self, exchange: Exchange, answer: msg.Answer, in_real_time: bool = False) -> None:
        world, observed_s = self.world, exchange.observation.t_s
        exchange.answer, exchange.answered_s = answer, world.now_s if in_real_time else None
        keeps_going = bool(answer.commands) or answer.wake_in_s is not None
        if not (keeps_going or answer.cancel or answer.not_normal or answer.plan is not None):
            return
        self.busy_answers += keeps_going
        compute_s = world.now_s - observed_s if in_real_time else answer.compute_s or 0.0
        answered = world.log(
            ev.Answered,
            "controller",
            exchange.cause,
            observed_s=observed_s,
            woken_by=exchange.woken_by,
            compute_s=round(compute_s, 6),
        )
        if answer.cancel:
            self._cancel(answered)
        if answer.plan is not None:
            world.log(ev.Planned, world.case.name, answered, plan=_without_wall_time(answer.plan))
        if answer.not_normal:
            world.log(ev.NotNormal, world.case.name, answered, reason=answer.not_normal)
        if answer.commands:
            self._queue(answer.commands, answered, observed_s + compute_s)
        if answer.wake_in_s is not None:
            left_s = max(observed_s + answer.wake_in_s - world.now_s, 0)
            world.later(left_s, partial(self._wake, answered))

    def _queue(self, commands: tuple[msg.Command, ...], answer: ev.Answered, t_s: float) -> None:
        earliest_s = self._departures[-1].leaves_s if self._departures else self.world.now_s
        departure = Departure(commands, answer, max(t_s, earliest_s))
        self._departures.append(departure)
        ticks_left = to_ticks(departure.leaves_s) - self.world.env.now
        self.world.later(ticks_left / to_ticks(1), partial(self._depart, departure))

    def _depart(self, departure: Departure) -> None:
        if departure in self._departures:
            self._departures.remove(departure)
            for command in departure.commands:
                self.send_command(command, departure.answer)

    def _cancel(self, cause: ev.Answered) -> None:
        for departure in self._departures:
            for each in departure.commands:
                self.world.log(
                    ev.CommandDropped, each.switch, cause, op=each.op, reason="cancelled"
                )
        self._departures.clear()

    def _wake(self, answer: ev.Answered) -> None:
        self._plan_observation()
        self._timer = answer

    def _plan_observation(self) -> None:
        if not self._inbox and self._timer is None:
            self.world.later(0, self._open_inbox, Phase.OBSERVE)

    def _open_inbox(self) -> None:
        packets, timer, self._inbox, self._timer = self._inbox, self._timer, [], None
        for packet in packets:
            for report in packet.reports:
                self._log_arrival(report, packet)
        reports = tuple(report for packet in packets for report in packet.reports)
        # The critical path goes through what the controller most likely waited for.
        from_switches = [p for p in packets if p.reports[0].kind in ("switch", "command_failed")]
        if timer and not from_switches:
            self._observe(timer, "timer", reports=reports)
        else:
            news = from_switches or [p for p in packets if p.reports[0].kind != "measurement"]
            self._observe((news or packets)[-1].cause, "report", reports=reports)

    def _observe(
        self, cause: ev.Event, woken_by: Literal["report", "timer"], **fields: Any
    ) -> None:
        seq, t_s = len(self.exchanges), self.world.now_s
        observation = msg.Observation(run=self.run, seq=seq, t_s=t_s, **fields)
        self.exchanges.append(Exchange(observation, cause, woken_by))
        self._ask(self.exchanges[-1])

    def _log_arrival(self, report: msg.Report, packet: Packet) -> None:
        place = None
        if isinstance(report, msg.MeasurementReport):
            return
        if isinstance(report, msg.Place):
            place, element = report.element
        elif isinstance(report, msg.IndicatorReport):
            element = f"{report.branch}@{report.end}"
        else:
            element = report.bus if isinstance(report, msg.GeneratorReport) else report.switch
        self.world.log(
            ev.Reported,
            element,
            packet.cause,
            kind=report.kind,
            sent_s=report.t_s,
            attempts=packet.attempts,
            place=place,
        )


def _without_wall_time(plan: JsonValue) -> JsonValue:
    """The log must not depend on the speed of the machine."""
    return {k: v for k, v in plan.items() if k != "solve_s"} if isinstance(plan, dict) else plan
