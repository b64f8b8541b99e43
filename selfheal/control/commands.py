"""Commands that await confirmation: their time-outs, polls and recalls."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from selfheal.grid import Topology
from selfheal.scada.messages import UNIT_OPS, Command, CommandFailedReport, Report, SwitchReport
from selfheal.scenario import Settings

MARGIN_S = 1.0  # beyond the longest that an answer can take
INSTANT_S = 2e-6  # times closer than this are equal


def has_left(leaves_s: float, now_s: float) -> bool:
    """Whether it is too late for a `cancel`. The clock rounds to whole microseconds."""
    return leaves_s <= now_s + INSTANT_S / 4


@dataclass
class PendingCommand:
    op: str
    leaves_s: float
    deadline_s: float  # infinite while a crew is known to have it
    asked_s: float = inf  # when the first poll or recall left
    polls: int = 0  # unanswered
    recalled: bool = False


class CommandTracker:
    """Follows each command until its outcome is known. A switch has at most one at a time.

    Tell it what is `sent`, let it `acknowledge` each observation's reports, and send what
    `poll_overdue` returns at `deadline_s`. A command is overdue after
    2 (latency_s + jitter_s) + remote_s + 1 s.
    """

    def __init__(self, topology: Topology, settings: Settings) -> None:
        self._topology, self._scada = topology, settings.scada
        self._attempts, self._sync_s = settings.controller.attempts, settings.islands.sync_s
        round_trip_s = 2 * (settings.scada.latency_s + settings.scada.jitter_s)
        self.timeout_s = round_trip_s + settings.switching.remote_s + MARGIN_S
        self._pending: dict[str, PendingCommand] = {}
        self.silent: frozenset[str] = frozenset()
        """Given up on for now: these switches may or may not have moved."""

    @property
    def busy(self) -> bool:
        return len(self._pending) > len(self.silent)

    @property
    def with_crew(self) -> bool:
        return any(pending.deadline_s == inf for pending in self._pending.values())

    @property
    def deadline_s(self) -> float:
        return min((pending.deadline_s for pending in self._pending.values()), default=inf)

    def take_over(self, other: "CommandTracker") -> None:
        self._pending |= other._pending
        self.silent = self.silent.difference(other._pending) | other.silent

    def sent(self, commands: Iterable[Command], leaves_s: float) -> None:
        for command in commands:
            if command.op == "dispatch" or command.op in UNIT_OPS:
                continue  # no switch confirms it
            pending = self._pending.setdefault(
                command.switch, PendingCommand(command.op, leaves_s, inf)
            )
            if command.op in ("poll", "recall"):
                pending.asked_s = min(pending.asked_s, leaves_s)
                pending.polls += 1
            backoff = 2 ** max(pending.polls - self._attempts, 0)
            pending.deadline_s = (
                leaves_s + self.timeout_s * backoff + self._sync_s * command.synchronise
            )

    def acknowledge(self, reports: Iterable[Report]) -> None:
        """Closes each command whose outcome is now known, be it success or not."""
        for report in reports:
            if isinstance(report, SwitchReport | CommandFailedReport):
                pending = self._pending.get(report.switch)
                if pending is not None and self._settles(pending, report):
                    self._forget(report.switch)

    def mark_unresponsive(self, now_s: float) -> None:
        """Stops waiting for RTUs that have let every poll go unanswered."""
        for name, pending in self._overdue(now_s):
            if pending.polls >= self._attempts:
                self.silent |= {name}
                if pending.op == "poll":
                    self._forget(name)

    def poll_overdue(self, now_s: float) -> list[Command]:
        return [
            Command(op="recall" if pending.recalled else "poll", switch=name)
            for name, pending in self._overdue(now_s)
        ]

    def withdraw(self, now_s: float) -> None:
        """Forgets the commands that a `cancel` stops, and calls off those to crews."""
        for name, pending in list(self._pending.items()):
            by_hand = self._topology.switches[name].kind == "manual"
            if not has_left(pending.leaves_s, now_s):
                self._forget(name)
            elif by_hand and not pending.recalled:
                pending.recalled, pending.deadline_s, pending.asked_s = True, now_s, inf
                pending.polls = min(pending.polls, self._attempts) if name in self.silent else 0

    def _forget(self, name: str) -> None:
        del self._pending[name]
        self.silent -= {name}

    def _overdue(self, now_s: float) -> list[tuple[str, PendingCommand]]:
        return [item for item in self._pending.items() if item[1].deadline_s <= now_s + INSTANT_S]

    def _settles(self, pending: PendingCommand, report: SwitchReport | CommandFailedReport) -> bool:
        sent_s = report.t_s - self._scada.latency_s + INSTANT_S  # the latest command it can answer
        if sent_s < pending.leaves_s:
            return False
        if isinstance(report, CommandFailedReport):
            return report.op != "dispatch" and report.op not in UNIT_OPS
        if pending.op != "poll" and report.closed == (pending.op == "close") and not report.pending:
            return True
        if report.cause != "poll":
            return pending.op == "close" and report.cause == "protection"  # it closed, and tripped
        if sent_s < pending.asked_s:
            return False
        if report.pending and not pending.recalled:
            pending.deadline_s, pending.polls = inf, 0
            self.silent -= {report.switch}
        return not report.pending


class UnitCommands:
    """The starts and stops that await a reply. Either is harmless twice, so it is repeated."""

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
        pending = self._pending.items()
        self._pending = {name: each for name, each in pending if has_left(each[1], now_s)}

    def take_over(self, other: "UnitCommands") -> None:
        self._pending |= other._pending
