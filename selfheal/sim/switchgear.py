"""Switches carry out commands: by motor at once, or by a crew, one after another."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from selfheal.errors import InputError
from selfheal.events import types as ev
from selfheal.grid.names import find_switches
from selfheal.scada.messages import CANNOT_SYNCHRONISE, Command, SwitchReport
from selfheal.sim.crews.fleet import Fleet
from selfheal.sim.crews.switching import Operation, SwitchingCrews
from selfheal.sim.plant import Plant
from selfheal.sim.protection.tripping import Protection
from selfheal.sim.rtu import RtuNetwork
from selfheal.sim.units import Across

OPS = ("open", "close", "poll", "recall")


class Switchgear:
    def __init__(
        self,
        plant: Plant,
        rtus: RtuNetwork,
        protection: Protection,
        fleet: Fleet,
        on_stuck: Callable[[ev.CommandFailed], None],
        across: Callable[[str], Across],
    ) -> None:
        self.plant, self.context, self._across = plant, plant.context, across
        self.rtus, self.protection, self._on_stuck = rtus, protection, on_stuck
        self.settings = self.context.settings.switching
        self.stuck = set(self.settings.stuck)  # in truth, whether or not they have been tried
        self._mended: set[str] = set()  # and not worked since, so sure to move
        self._moving: list[Operation] = []
        self.crews = SwitchingCrews(plant, fleet, partial(self._work, by="crew"))
        for outage in self.context.settings.scada.outages:  # an RTU that is back reports unasked
            self.context.later(outage.to_s, partial(self._report_state, outage.switch))

    def send(self, command: Command, answer: ev.Answered) -> None:
        """A command leaves the control centre."""
        try:
            names = find_switches(self.context.topology, command.switch)
        except InputError:
            names = (command.switch,)
        for name in names:
            sent = self.context.log(
                ev.CommandSent, name, answer, op=command.op, reason=command.reason
            )
            self.rtus.carry(sent, name, partial(self._receive, name, command, sent))

    def mend(self, mended: ev.Mended) -> None:
        name = mended.element
        self.stuck.remove(name)
        self._mended.add(name)
        self.rtus.send(mended, name, self._state_of(name, mended=True))

    def _receive(self, name: str, command: Command, sent: ev.CommandSent) -> None:
        operation = Operation(name, command, sent, self.context.now_s)
        switch = self.context.topology.switches.get(name)
        if switch is None:
            self._fail(operation, "unknown switch")
        elif command.op not in OPS:
            self._fail(operation, f"unknown op; use one of {', '.join(OPS)}")
        elif command.op in ("poll", "recall"):
            if command.op == "recall":
                self.crews.recall(name)
            self._report_state(name, sent)
        elif switch.kind == "fuse":
            self._fail(operation, "a fuse takes no commands")
        elif switch.kind == "manual":
            self.crews.order(operation)
        else:
            self._moving.append(operation)
            takes_s = self.settings.remote_s
            if self._sync_check(operation) == "source":
                takes_s += self.context.settings.islands.sync_s
            self.context.later(takes_s, partial(self._finish_by_motor, operation))

    def _sync_check(self, operation: Operation) -> Across:
        command = operation.command
        is_asked = command.synchronise and command.op == "close"
        return self._across(operation.switch) if is_asked else None

    def _finish_by_motor(self, operation: Operation) -> None:
        self._moving.remove(operation)
        self._work(operation, "remote")

    def _work(self, operation: Operation, by: Literal["remote", "crew"]) -> None:
        context, name, closing = self.context, operation.switch, operation.command.op == "close"
        moves = closing == (name in self.plant.state)
        across = self._sync_check(operation)
        if across == "dead bus" or (across and context.settings.islands.rejoin == "break"):
            self._fail(operation, CANNOT_SYNCHRONISE + " to a dead bus" * (across == "dead bus"))
            return
        if moves and name in self._mended:
            self._mended.remove(name)
        elif moves and context.chance(self.settings.failure, "switch failure", name):
            self.stuck.add(name)
        if moves and name in self.stuck:
            self._on_stuck(self._fail(operation, "stuck"))
            return
        done: ev.Worked
        fields = {"arrived_s": operation.arrived_s} | operation.by_hand
        if not moves:
            done = context.log(ev.Polled, name, operation.sent, **fields)
        else:
            if closing:
                fields |= {"parallel": operation.command.parallel, "synchronised": bool(across)}
            kind = ev.Close if closing else ev.Open
            done = context.log(kind, name, operation.sent, by=by, **fields)
            self.plant.apply(done)
        if moves or not closing:
            self.protection.overridden(name)
        cause: Literal["command", "crew"] = "command" if by == "remote" else "crew"
        report = SwitchReport(t_s=done.t_s, switch=name, closed=closing, cause=cause)
        self.rtus.send(done, name, report)

    def _fail(self, operation: Operation, reason: str) -> ev.CommandFailed:
        fields = {"arrived_s": operation.arrived_s} | operation.by_hand
        return self.rtus.refuse(operation.sent, operation.switch, reason, **fields)

    def _report_state(self, name: str, poll: ev.CommandSent | None = None) -> None:
        polled = self.context.log(ev.Polled, name, poll, arrived_s=self.context.now_s)
        self.rtus.send(polled, name, self._state_of(name), *self.rtus.status(name))

    def _state_of(self, name: str, mended: bool = False) -> SwitchReport:
        return SwitchReport(
            t_s=self.context.now_s,
            switch=name,
            closed=name not in self.plant.state,
            cause="poll",
            pending=any(other.switch == name for other in (*self._moving, *self.crews.orders)),
            mended=mended,
        )
