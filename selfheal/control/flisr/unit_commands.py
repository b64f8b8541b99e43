"""The start or stop that awaits its unit's reply. Either is harmless twice, so it is repeated."""

from collections.abc import Iterable
from math import inf

from selfheal.control.commands import INSTANT_S
from selfheal.scada.messages import UNIT_OPS, Command, Report


class UnitCommands:
    def __init__(self, timeout_s: float, latency_s: float) -> None:
        self._timeout_s, self._latency_s = timeout_s, latency_s
        # By unit: the command, when it first left, and when it last did.
        self._pending: dict[str, tuple[Command, float, float]] = {}

    @property
    def busy(self) -> bool:
        return bool(self._pending)

    @property
    def deadline_s(self) -> float:
        return min((t_s for _, _, t_s in self._pending.values()), default=inf) + self._timeout_s

    def sent(self, commands: Iterable[Command], leaves_s: float) -> None:
        for command in commands:
            if command.op in UNIT_OPS:
                first_s = self._pending.get(command.switch, (command, leaves_s))[1]
                self._pending[command.switch] = command, first_s, leaves_s

    def acknowledge(self, reports: Iterable[Report]) -> None:
        for report in reports if self._pending else ():
            if report.kind == "unit" and (pending := self._pending.get(report.unit)):
                command, first_s, _ = pending
                is_later = report.t_s - self._latency_s + INSTANT_S >= first_s
                if report.reply_to == command.op and is_later:
                    del self._pending[report.unit]

    def overdue(self, now_s: float) -> list[Command]:
        due_s = now_s + INSTANT_S - self._timeout_s
        return [command for command, _, last_s in self._pending.values() if last_s <= due_s]

    def withdraw(self, now_s: float) -> None:
        """Forgets those that a `cancel` stops."""
        left = self._pending.items()
        self._pending = {name: each for name, each in left if each[1] <= now_s + INSTANT_S / 4}

    def take_over(self, other: "UnitCommands") -> None:
        self._pending |= other._pending
