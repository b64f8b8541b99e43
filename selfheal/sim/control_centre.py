"""The control centre: it gathers reports into observations, and carries out the answers."""

import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from pydantic import JsonValue

from selfheal.events import types as ev
from selfheal.scada import messages as msg
from selfheal.sim.context import Context, Phase, to_ticks
from selfheal.sim.rtu import Packet


@dataclass
class Exchange:
    """An observation and what came of it."""

    observation: msg.Observation
    cause: ev.Event
    woken_by: Literal["report", "timer"]
    answer: msg.Answer | None = None
    answered_s: float | None = None  # in real time only


@dataclass(eq=False)
class PendingCommands:
    """Commands that are still being computed."""

    commands: tuple[msg.Command, ...]
    answer: ev.Answered
    leaves_s: float


class ControlCentre:
    def __init__(
        self,
        context: Context,
        send_command: Callable[[msg.Command, ev.Answered], None],
        crew_status: Callable[[tuple[msg.Report, ...]], dict[str, Any]],
    ) -> None:
        self.context, self._send_command, self._crew_status = context, send_command, crew_status
        self.run = uuid.uuid4().hex[:12]
        self.observations = self.answers = 0  # how many there have been
        # Measurements make the exchanges many times the size of the log, so none is kept once it
        # and all before it are answered. `record` sees each on its way out.
        self.open_exchanges: deque[Exchange] = deque()
        self.record: Callable[[Exchange], None] = lambda _: None
        self.controller: str | None = None  # the first name that an answer gave
        self.plans: list[JsonValue] = []  # as they were made, wall-clock times included
        self.busy_answers = 0  # those that keep the run going
        self._inbox: list[Packet] = []
        self._timer: ev.Event | None = None  # the answer that set the timer that has run out
        self._pending: deque[PendingCommands] = deque()

    def send_initial(self, **first: Any) -> None:
        self._observe(self.context.events[0], "timer", **first)

    def receive(self, packet: Packet) -> None:
        self._plan_observation()
        self._inbox.append(packet)

    def carry_out(self, exchange: Exchange, answer: msg.Answer, in_real_time: bool = False) -> None:
        context, observed_s = self.context, exchange.observation.t_s
        exchange.answer, exchange.answered_s = answer, context.now_s if in_real_time else None
        self.answers += 1
        self.controller = self.controller or answer.controller or None
        while self.open_exchanges and self.open_exchanges[0].answer is not None:
            self.record(self.open_exchanges[0])
            self.open_exchanges.popleft()
        keeps_going = bool(answer.commands) or answer.wake_in_s is not None
        if not (keeps_going or answer.cancel or answer.not_normal or answer.plan is not None):
            return
        self.busy_answers += keeps_going
        compute_s = context.now_s - observed_s if in_real_time else self._compute_s(answer)
        answered = context.log(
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
            self._log_plan(answer.plan, answered)
        if answer.not_normal:
            context.log(ev.NotNormal, context.case.name, answered, reason=answer.not_normal)
        if answer.commands:
            self._queue(answer.commands, answered, observed_s + compute_s)
        if answer.wake_in_s is not None:
            left_s = max(observed_s + answer.wake_in_s - context.now_s, 0)
            context.later(left_s, partial(self._wake, answered))

    def _compute_s(self, answer: msg.Answer) -> float:
        settings = self.context.settings.controller
        if settings.trust_compute_s or settings.compute_s == "measured":
            return answer.compute_s or 0.0
        return 0.0 if answer.plan is None else settings.compute_s

    def _log_plan(self, plan: JsonValue, cause: ev.Answered) -> None:
        name = self.context.case.name
        logged = self.context.log(ev.Planned, name, cause, plan=_without_wall_time(plan)).plan
        if isinstance(plan, dict) and isinstance(logged, dict):
            plan = plan | logged  # equal, and its lists are held once
        self.plans.append(plan)

    def _queue(self, commands: tuple[msg.Command, ...], answer: ev.Answered, t_s: float) -> None:
        earliest_s = self._pending[-1].leaves_s if self._pending else self.context.now_s
        pending = PendingCommands(commands, answer, max(t_s, earliest_s))
        self._pending.append(pending)
        ticks_left = to_ticks(pending.leaves_s) - self.context.env.now
        self.context.later(ticks_left / to_ticks(1), partial(self._send, pending))

    def _send(self, pending: PendingCommands) -> None:
        if pending in self._pending:
            self._pending.remove(pending)
            for command in pending.commands:
                self._send_command(command, pending.answer)

    def _cancel(self, cause: ev.Answered) -> None:
        for pending in self._pending:
            for each in pending.commands:
                self.context.log(
                    ev.CommandDropped, each.switch, cause, op=each.op, reason="cancelled"
                )
        self._pending.clear()

    def _wake(self, answer: ev.Answered) -> None:
        self._plan_observation()
        self._timer = answer

    def _plan_observation(self) -> None:
        if not self._inbox and self._timer is None:
            self.context.later(0, self._open_inbox, Phase.OBSERVE)

    def _open_inbox(self) -> None:
        packets, timer, self._inbox, self._timer = self._inbox, self._timer, [], None
        for packet in packets:
            for report in packet.reports:
                self._log_arrival(report, packet)
        reports = tuple(report for packet in packets for report in packet.reports)
        # The critical path goes through what the controller most likely waited for.
        from_switches = [p for p in packets if _confirms(p.reports[0])]
        if timer and not from_switches:
            self._observe(timer, "timer", reports=reports)
        else:
            not_scans = from_switches or [p for p in packets if p.reports[0].kind != "measurement"]
            self._observe((not_scans or packets)[-1].cause, "report", reports=reports)

    def _observe(
        self, cause: ev.Event, woken_by: Literal["report", "timer"], **fields: Any
    ) -> None:
        seq, t_s = self.observations, self.context.now_s
        fields |= self._crew_status(fields.get("reports", ()))
        observation = msg.Observation(run=self.run, seq=seq, t_s=t_s, **fields)
        self.open_exchanges.append(Exchange(observation, cause, woken_by))
        self.observations += 1

    def _log_arrival(self, report: msg.Report, packet: Packet) -> None:
        place = None
        if isinstance(report, msg.MeasurementReport):
            return
        if isinstance(report, msg.Place):
            place, element = report.element
        elif isinstance(report, msg.IndicatorReport):
            element = f"{report.branch}@{report.end}"
        elif isinstance(report, msg.UnitReport):
            element = report.unit
        else:
            element = report.bus if isinstance(report, msg.GeneratorReport) else report.switch
        self.context.log(
            ev.Reported,
            element,
            packet.cause,
            kind=report.kind,
            sent_s=report.t_s,
            attempts=packet.attempts,
            place=place,
        )


def _confirms(report: msg.Report) -> bool:
    if report.kind == "unit":
        return bool(report.cause or report.reply_to)
    return report.kind in ("switch", "command_failed")


def _without_wall_time(plan: JsonValue) -> JsonValue:
    """The log must not depend on the speed of the machine."""
    return {k: v for k, v in plan.items() if k != "solve_s"} if isinstance(plan, dict) else plan
