"""The safe order of switching from one state to another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

from selfheal.grid import State, Topology

LARGEST_BATCH = 6  # of moves that matter to the power flow: each subset of them is checked


@dataclass(frozen=True)
class Step:
    """Moves that are commanded together. It is safe whichever of them are done, in any order."""

    open: tuple[str, ...] = ()
    close: tuple[str, ...] = ()
    parallel: bool = False  # it closes a loop, which the next step opens
    visit: str | None = None  # a manual switch to bring the crew to, without moving it
    summon: tuple[str, ...] = ()  # likewise for other crews, but nothing waits for them
    reason: str | None = None  # for the log
    forced: bool = False  # it violates a limit, as there is no other way to pick its load up
    synchronise: bool = False  # its closing joins an island to the grid
    start: str | None = None  # a unit, as is the next
    stop: str | None = None

    def applied_to(self, state: State) -> State:
        return state.difference(self.close).union(self.open)


def safe_order(
    topology: Topology, start: State, target: State, is_safe: Callable[[State], bool]
) -> list[Step] | None:
    """Steps from `start` to `target` through safe states only, or None if none were found.

    Remote switches open, then close. Where a crew has to work too, nobody waits for it needlessly:
    what can be restored is restored first, and what interrupts customers comes last.
    """
    steps = []
    state = start
    while state != target:
        if (step := next_step(topology, state, target, is_safe)) is None:
            return None
        steps.append(step)
        state = step.applied_to(state)
    return steps


def next_step(
    topology: Topology, state: State, target: State, is_safe: Callable[[State], bool]
) -> Step | None:
    for moves, most in _moves_by_preference(topology, state, target, is_safe):
        if batch := _safe_batch(topology, state, moves, most, is_safe):
            return Step(close=batch) if batch[0] in state else Step(open=batch)
    return None


def defer_until_crew_arrives(topology: Topology, start: State, steps: list[Step]) -> list[Step]:
    """The steps, such that no interruption and no parallel waits for a crew that is on its way."""
    state = start
    for i, step in enumerate(steps):
        by_hand = [
            name
            for later in steps[i:]
            for name in (*later.open, *later.close)
            if name in topology.manual_switches
        ]
        if not by_hand or by_hand[0] in (*step.open, *step.close):
            break
        before, state = state, step.applied_to(state)
        interrupts = topology.supply(state).unserved_kw > topology.supply(before).unserved_kw
        if step.parallel:
            interrupts = by_hand[0] in steps[i + 1].open
        if interrupts and step.reason is None:  # a break before make is over in seconds
            return [*steps[:i], Step(visit=by_hand[0]), *steps[i:]]
    return steps


def _moves_by_preference(
    topology: Topology, state: State, target: State, is_safe: Callable[[State], bool]
) -> Iterator[tuple[list[str], int]]:
    """Groups of moves, each with the most that may be commanded at once."""
    opens, closes = sorted(target - state), sorted(state - target)
    manual = topology.manual_switches & (state ^ target)
    if not manual:
        yield opens, len(opens)
        yield closes, len(closes)
        return

    def lasting_closes(before: State) -> list[str]:
        """Those that energise nothing which an opening still to come would cut off again."""
        unfed = topology.supply(before).de_energised
        return [
            name
            for name in closes
            if (unfed - topology.supply(before - {name}).de_energised).isdisjoint(
                topology.supply((before | target) - {name}).de_energised
            )
        ]

    def unserved_after(opening: str) -> float:
        opened = state | {opening}
        options = (opened - {name} for name in lasting_closes(opened) if name not in manual)
        return min(
            topology.supply(each).weighted_unserved_pct
            for each in (opened, *filter(is_safe, options))
        )

    unfed = topology.supply(state).de_energised
    harmless = [name for name in opens if topology.supply(state | {name}).de_energised == unfed]
    lasting = lasting_closes(state)
    yield [name for name in harmless if name not in manual], len(opens)
    by_motor = [name for name in lasting if name not in manual]
    if topology.supply(state.difference(by_motor)).de_energised != unfed:
        yield by_motor, len(closes)
    yield sorted((name for name in harmless if name in manual), key=unserved_after), 1
    yield by_motor, len(closes)
    yield [name for name in lasting if name in manual], 1
    yield [name for name in opens if name in manual], 1
    yield [name for name in opens if name not in manual], len(opens)
    yield closes, 1


def _safe_batch(
    topology: Topology, state: State, moves: list[str], most: int, is_safe: Callable[[State], bool]
) -> tuple[str, ...]:
    """As many of the moves as can go together."""
    supply = topology.supply(state)
    idle: list[str] = []  # openings in de-energised parts change nothing
    active: list[str] = []
    for name in moves:
        if len(idle) + len(active) == most:
            break
        if name not in state and not supply.touches(name):
            idle.append(name)
        elif len(active) < LARGEST_BATCH and all(
            is_safe(state.symmetric_difference((*others, name)))
            for count in range(len(active) + 1)
            for others in combinations(active, count)
        ):
            active.append(name)
    return (*idle, *active)
