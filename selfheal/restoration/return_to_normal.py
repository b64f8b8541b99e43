"""The return to normal, make before break, so that nobody is interrupted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from selfheal.grid import State, Topology
from selfheal.restoration.sections import closings
from selfheal.restoration.switching_sequence import Step

MOST_STATES = 200  # tried where limits block the direct way


@dataclass(frozen=True)
class SwitchingSequence:
    state: State  # where it ends
    steps: tuple[Step, ...] = ()


def return_to_normal(
    topology: Topology,
    start: State,
    locked: frozenset[str],
    is_allowed: Callable[[State], bool],
    within_limits: Callable[[State], bool],
    is_in_phase: Callable[[State, str], bool],
    backtracks: bool = True,
) -> SwitchingSequence:
    """The sequence that ends with the least load unserved, and then nearest to normal.

    No order of switching can make a state `is_allowed` (it would energise a fault, say). Whether
    a state is `within_limits` depends on the order, as does whether an open switch `is_in_phase`
    for a parallel. Where one blocks the way, it `backtracks` to try other orders.
    """

    def shortfall(sequence: SwitchingSequence) -> tuple[float, int]:
        return topology.supply(sequence.state).weighted_unserved_pct, len(
            sequence.state ^ topology.normal
        )

    best = SwitchingSequence(start)
    tried = {start}
    stack = [(best, _moves(topology, start, locked))]
    blocked: set[State] = set()
    while stack and len(tried) < MOST_STATES:
        sequence, moves = stack[-1]
        steps = next(moves, None)
        if steps is None:
            if not backtracks or (sequence.state not in blocked and sequence is best):
                break  # all that can be done has been
            stack.pop()
            continue
        states = [sequence.state]
        for step in steps:
            states.append(step.applied_to(states[-1]))
        if not all(map(is_allowed, states[1:])):
            continue
        parallels = (
            is_in_phase(state, step.close[0])
            for state, step in zip(states, steps, strict=False)
            if step.parallel
        )
        if states[-1] in tried or not all(parallels) or not all(map(within_limits, states[1:])):
            blocked.add(sequence.state)
            continue
        tried.add(states[-1])
        steps = (*_harmless_end_first(sequence.state, steps[0], within_limits), *steps[1:])
        further = SwitchingSequence(states[-1], (*sequence.steps, *steps))
        best = min(best, further, key=shortfall)
        stack.append((further, _moves(topology, further.state, locked)))
    return best


def _harmless_end_first(
    state: State, step: Step, within_limits: Callable[[State], bool]
) -> tuple[Step, ...]:
    """A cable that is closed at its live end alone raises the voltage, so that end may wait."""
    if len(step.close) < 2:
        return (step,)
    late = tuple(name for name in step.close if not within_limits(state - {name}))
    first = tuple(name for name in step.close if name not in late)
    return (Step(close=first), Step(close=late)) if first and late else (step,)


def _moves(topology: Topology, state: State, locked: frozenset[str]) -> Iterator[tuple[Step, ...]]:
    """Moves towards normal that interrupt nobody: pick-ups first, remote and large ones ahead."""
    supply = topology.supply(state)
    ties = sorted(topology.normal - state - locked)

    def rank(names: tuple[str, ...]) -> tuple[bool, bool, float]:
        branch = topology.switches[names[0]].branch
        if branch and supply.de_energised.isdisjoint(topology.ends[topology.branch_index[branch]]):
            return True, False, 0
        left_pct = topology.supply(state.difference(names)).weighted_unserved_pct
        picks_up = left_pct < supply.weighted_unserved_pct
        return (
            not picks_up,
            picks_up and not topology.manual_switches.isdisjoint(names),
            left_pct * picks_up,
        )

    options = [names for names in closings(topology, state, locked) if supply.touches(names[0])]
    for names in sorted(options, key=rank):
        step, closed = Step(close=names), topology.supply(state.difference(names))
        if closed.radial:
            yield (step,)
            continue
        on_loop = topology.switches_on(closed.loops[0])
        for tie in filter(on_loop.__contains__, ties):
            opened = topology.supply(closed.state | {tie})
            if opened.radial and opened.de_energised <= supply.de_energised:
                *first, last = step.close  # only the last one completes the loop
                prepare = (Step(close=tuple(first)),) if first else ()
                yield (*prepare, Step(close=(last,), parallel=True), Step(open=(tie,)))
    for tie in ties:
        branch = topology.branch_index[topology.switches[tie].branch or ""]
        feeds = any(supply.parent_branch[bus] == branch for bus in topology.ends[branch])
        if feeds and not supply.chords:
            continue
        if topology.supply(state | {tie}).de_energised == supply.de_energised:
            yield (Step(open=(tie,)),)
