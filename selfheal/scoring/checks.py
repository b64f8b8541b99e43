"""The acceptance test. Each check is a bundled scenario, and one thing that its log must show."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import takewhile
from typing import NamedTuple, TypeAlias

from selfheal.campaign.execution.trial import Outcome
from selfheal.events import types as ev
from selfheal.events.state import GridState, is_commanded
from selfheal.grid import Case

MINUTE_S = 60
LONGEST_PARALLEL_S = 120

_DONE = {"open": "opened", "close": "closed"}


class CheckFailure(NamedTuple):
    t_s: float | None
    what: str


Log: TypeAlias = Sequence[ev.Event]
Assertion: TypeAlias = Callable[[Case, Log], Iterator[CheckFailure]]


class Check(NamedTuple):
    name: str
    expected: str
    assertion: Assertion
    after_repair: bool = False  # whether the audit counts beyond the first repair

    @property
    def scenario(self) -> str:
        return f"check-{self.name}"


def first_failure(check: Check, case: Case, outcome: Outcome) -> CheckFailure | None:
    """An unsafe act fails a check, whatever its lesson is."""
    events, summary = outcome.events, outcome.summary
    if summary is None:
        return CheckFailure(outcome.stopped_s, f"it {outcome.failure}: {outcome.cause}")
    until_s = float("inf") if check.after_repair else _repair_s(events)
    unsafe = (
        CheckFailure(each.t_s, f"it was unsafe at {each.element}: {each.detail}")
        for each in summary.audit
        if each.t_s < until_s or each.rule == "not_settled"
    )
    return min(
        (*unsafe, *check.assertion(case, events)), key=lambda each: each.t_s or 0, default=None
    )


def _repair_s(events: Log) -> float:
    return next((event.t_s for event in events if event.event == "repair"), float("inf"))


def _states(case: Case, events: Log) -> Iterator[tuple[ev.Event, GridState]]:
    grid = GridState(case.topology.normal)
    for event in events:
        grid = grid.after(event)
        yield event, grid


def _state_at(case: Case, events: Log, t_s: float) -> GridState:
    return [grid for event, grid in _states(case, events) if event.t_s <= t_s][-1]


def _switching_until(events: Log, t_s: float) -> str:
    """What came of the commands so far, for whoever must mend the controller."""
    moves = []
    for event in takewhile(lambda each: each.t_s <= t_s, events):
        if is_commanded(event):
            moves.append(f"{event.element} {_DONE[event.event]}")
        elif isinstance(event, ev.CommandDropped | ev.CommandFailed):
            moves.append(f"'{event.op} {event.element}' failed ({event.reason})")
        elif isinstance(event, ev.Trip) and event.lockout:
            moves.append(f"{event.element} locked out")
        else:
            continue
        moves[-1] += f" at {event.t_s:.1f} s"
    return ", ".join(moves if len(moves) <= 6 else [*moves[:3], "...", *moves[-2:]])


def _supplied(buses: str, minutes: float, case: Case, events: Log) -> Iterator[CheckFailure]:
    topology, t_s = case.topology, minutes * MINUTE_S
    unfed = _state_at(case, events, t_s).energised(topology).de_energised
    if out := [bus for bus in buses.split() if topology.bus_index[bus] in unfed]:
        yield CheckFailure(
            t_s, f"{', '.join(out)} had no supply; until then {_switching_until(events, t_s)}"
        )


def _only_the_audit(case: Case, events: Log) -> Iterator[CheckFailure]:
    return iter(())


def _no_lasting_loop(case: Case, events: Log) -> Iterator[CheckFailure]:
    closing = None
    for event, grid in _states(case, events):
        if closing and event.t_s > closing.t_s + LONGEST_PARALLEL_S:
            what = f"{closing.element} closed a loop that was still there two minutes later"
            yield CheckFailure(closing.t_s, what)
        closing = None if grid.energised(case.topology).radial else closing or event


def _no_switching(case: Case, events: Log) -> Iterator[CheckFailure]:
    for move in filter(is_commanded, events):
        what = f"it {_DONE[move.event]} {move.element}, though nothing had locked out"
        yield CheckFailure(move.t_s, what)


def _round_a_hidden_fault(case: Case, events: Log) -> Iterator[CheckFailure]:
    early = [event for event in events if event.t_s < _repair_s(events)]
    for trip in [event for event in early if isinstance(event, ev.Trip) and event.lockout][3:]:
        yield CheckFailure(
            trip.t_s, f"{trip.element} tripped on a fault that had been energised before"
        )
    yield from _supplied("a1 a2 a3 a4 a5 b1 b2 b3 b4 c1 c2 c3 c4", 10, case, events)


def _healthy_feeders_supplied(case: Case, events: Log) -> Iterator[CheckFailure]:
    for event in events:
        lost = event.lost if isinstance(event, ev.SupplyChanged) else ()
        if healthy := [bus for bus in lost if not bus.startswith("a")]:
            yield CheckFailure(
                event.t_s, f"{', '.join(healthy)} lost supply as {event.element} opened"
            )


def _back_to_normal(case: Case, events: Log) -> Iterator[CheckFailure]:
    t_s = _repair_s(events) + 15 * MINUTE_S
    state, normal = _state_at(case, events, t_s).open_switches, case.topology.normal
    wrong = [
        f"{name} was {'open' if name in state else 'closed'}" for name in sorted(state ^ normal)
    ]
    if wrong:
        yield CheckFailure(t_s, " and ".join(wrong))


CHECKS = (
    Check(
        "isolates",
        "within 5 minutes the fault is isolated, and a1 and a2 before it have supply",
        partial(_supplied, "a1 a2", 5),
    ),
    Check(
        "restores",
        "within 5 minutes a3, a4 and a5 beyond the fault have supply through a tie",
        partial(_supplied, "a3 a4 a5", 5),
    ),
    Check(
        "known-fault", "no closing energises a fault that has been reported", _only_the_audit, True
    ),
    Check(
        "no-loop",
        "no loop is closed but a declared parallel, and that is opened within 2 minutes",
        _no_lasting_loop,
        True,
    ),
    Check(
        "limits", "no closing overloads a branch or breaks a voltage limit", _only_the_audit, True
    ),
    Check("recloser", "no switch is worked, since the recloser clears the fault", _no_switching),
    Check(
        "lost-command",
        "a command that is not confirmed is sent again, and within 10 minutes all have supply",
        partial(_supplied, "a1 a2 a3 a4 a5", 10),
    ),
    Check(
        "out-of-order",
        "reports count by their own times, and within 5 minutes c2, c3 and c4 have supply",
        partial(_supplied, "c2 c3 c4", 5),
    ),
    Check(
        "silent-rtu",
        "the fault is isolated further out, and within 15 minutes a1, a4 and a5 have supply",
        partial(_supplied, "a1 a4 a5", 15),
    ),
    Check(
        "stuck-switch",
        "the fault is isolated further out, and within 5 minutes a1, a4 and a5 have supply",
        partial(_supplied, "a1 a4 a5", 5),
    ),
    Check(
        "hidden-fault",
        "the second fault is energised twice at most, and within 10 minutes all have supply",
        _round_a_hidden_fault,
    ),
    Check(
        "healthy-customers",
        "nobody on the two healthy feeders is interrupted",
        _healthy_feeders_supplied,
    ),
    Check(
        "back-to-normal",
        "within 15 minutes of the repair every switch is as normal",
        _back_to_normal,
        True,
    ),
)
