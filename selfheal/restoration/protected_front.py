"""The front of the plans that leave no fault unseen, by branch and bound over any engine.

The engines know nothing of protection. Whether a fault is seen depends on its way to the source,
so if a plan leaves one unseen, every acceptable plan has a switch open on that way. Each of those
switches gives a narrower problem, in which it is open and locked.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from math import inf

from selfheal.grid import State
from selfheal.restoration.pareto import COST_TOLERANCE_PCT, Candidate, PartialFront
from selfheal.restoration.problem import Problem

PATIENCE = 16  # searches in a row that find no better plan, after which it stops
THREE_PHASE_PATIENCE = 6  # each takes far longer
SPARED_BONUS_PCT = 100.0  # a spared bus outweighs all other load


def protected_front(
    problem: Problem, unprotected: PartialFront, solve: Callable[[Problem], PartialFront]
) -> PartialFront:
    """`unprotected` is the front with protection ignored, and `solve` finds others like it."""
    accepted: list[Candidate] = []
    queue: list[tuple[int, int, State, list[Candidate]]] = []  # the likeliest first
    tried, numbers = set[State](), count()

    def best_cost(operations: int) -> float:
        return min((each.cost for each in accepted if each.operations <= operations), default=inf)

    def is_gain(each: Candidate) -> bool:
        return each.cost < best_cost(each.operations) - COST_TOLERANCE_PCT

    def sort_out(front: PartialFront, held_open: State, detours: int) -> bool:
        """Whether it has a plan that is acceptable and better than those so far."""
        states = [each.state for each in front.candidates]
        plans = [Candidate(s, len(s ^ problem.state), problem.cost(s)) for s in states]
        gains = [each for each in plans if is_gain(each) and problem.is_feasible(each.state)]
        accepted.extend(gains)
        refused = [each for each in plans if is_gain(each) and problem.unseen(each.state)]
        for rank, name in _ways_out(problem, refused[-1].state) if refused else ():
            if (further := held_open | {name}) not in tried:
                tried.add(further)
                heappush(queue, (detours + rank, -next(numbers), further, refused))
        return bool(gains)

    sort_out(unprotected, frozenset(), 0)
    left = patience = THREE_PHASE_PATIENCE if problem.model.is_three_phase else PATIENCE
    while queue and left:
        detours, _, held_open, bounds = heappop(queue)
        narrower = _with_open(problem, held_open)
        if narrower.max_operations >= 0 and any(map(is_gain, bounds)):
            left = patience if sort_out(solve(narrower), held_open, detours) else left - 1

    front: list[Candidate] = []
    for each in sorted(accepted, key=lambda each: (each.operations, each.cost)):
        if not front or each.cost < front[-1].cost - COST_TOLERANCE_PCT:
            front.append(each)
    # A level stays proven where protection has cost nothing.
    proofs = (
        (level, proof)
        for level, proof in unprotected.proofs
        if not any(map(is_gain, [c for c in unprotected.candidates if c.operations <= level][-1:]))
    )
    return PartialFront(tuple(front), tuple(proofs))


def _ways_out(problem: Problem, state: State) -> Iterator[tuple[int, str]]:
    """The switches on the way to the nearest unseen fault, each with a rank: 0 is the likeliest.

    The likeliest sheds just what is unseen. Next come the ties, and what sheds all of it at once.
    """
    supply = problem.topology.supply(state)
    unseen = problem.unseen(state)
    path = list(filter(problem.can_move, supply.switches_to_source(unseen[0])))
    shared = set(path).intersection(*map(supply.switches_to_source, unseen[1:]))
    above_all = next((name for name in path if name in shared), None)
    for place, name in enumerate(path):
        is_likely = name in problem.state or name == above_all
        yield min(place, 1) if is_likely or not place else place + 1, name


def _with_open(problem: Problem, held_open: State) -> Problem:
    """Without the rule on protection, and with these switches open from the start."""
    topology, state = problem.topology, problem.state | held_open
    # An engine spares only what is live at its start.
    cut_off = problem.spared & topology.supply(state).de_energised
    bonus_pct = ((topology.case.buses[bus].name, SPARED_BONUS_PCT) for bus in sorted(cut_off))
    return replace(
        problem,
        state=state,
        locked=problem.locked | held_open,
        max_operations=problem.max_operations - len(held_open - problem.state),
        bonus_pct=(*problem.bonus_pct, *bonus_pct),
        spared=problem.spared - cut_off,
        reach=None,
    )
