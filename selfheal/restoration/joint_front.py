"""One Pareto front from those of groups that are planned apart: operations and costs add up."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from selfheal.grid import State
from selfheal.powerflow.results import Floats
from selfheal.restoration.pareto import COST_TOLERANCE_PCT, Candidate, PartialFront, Proof
from selfheal.restoration.problem import Problem


class Moves(NamedTuple):
    """A plan for some groups. They sort by preference."""

    rank: int  # the cost, in steps of the tolerance
    manual: int
    added_cost: float  # against the start, so below zero where load comes back
    by_group: tuple[frozenset[str], ...]


def joint_front(
    problem: Problem,
    parts: Sequence[Problem],
    solve: Callable[[Sequence[Problem]], list[PartialFront]],
) -> tuple[PartialFront, bool]:
    """The front of `problem` from the fronts that `solve` gives, and whether it is complete."""
    fronts = solve(parts)
    plans = [front.candidates for front in fronts]
    candidates = _combine(problem, parts, plans, frozenset())
    proofs = dict(_proofs(parts, fronts))
    # A proof falls with the plan on which it rests, and `Problem.is_feasible` has the last word.
    unusable = [each for each in candidates if not problem.is_feasible(each.state)]
    if unusable:
        proofs = {n: proof for n, proof in proofs.items() if n < unusable[0].operations}
        if any(each.state in problem.excluded for each in unusable):
            plans = _with_alternatives(problem, parts, solve)
            candidates = _combine(problem, parts, plans, problem.excluded)
        candidates = [each for each in candidates if problem.is_feasible(each.state)]
    is_complete = len(proofs) == 1 + sum(part.levels[-1] for part in parts)
    return PartialFront(tuple(candidates), tuple(proofs.items())), is_complete


def _combine(
    problem: Problem,
    parts: Sequence[Problem],
    plans: Sequence[Sequence[Candidate]],
    excluded: frozenset[State],
) -> list[Candidate]:
    """Dynamic programming over the groups, with a plan to spare for each excluded state."""
    best = {0: [Moves(0, 0, 0.0, ())]}  # by operations
    for part, own in zip(parts, plans, strict=True):
        longer: dict[int, list[Moves]] = defaultdict(list)
        start_cost = part.cost(part.state)
        for plan in own:
            moved = plan.state ^ part.state
            manual = len(moved & part.topology.manual_switches)
            for operations, alike in best.items():
                for each in alike:
                    cost = each.added_cost + plan.cost - start_cost
                    rank = round(cost / COST_TOLERANCE_PCT)
                    joint = Moves(rank, each.manual + manual, cost, (*each.by_group, moved))
                    longer[operations + plan.operations].append(joint)
        best = {
            operations: sorted(alike, key=lambda each: each[:2])[: len(excluded) + 1]
            for operations, alike in longer.items()
        }
    front: list[Candidate] = []
    start_cost = problem.cost(problem.state)
    for operations in sorted(best):
        for each in best[operations]:
            state = problem.state ^ frozenset().union(*each.by_group)
            cost = max(start_cost + each.added_cost, 0.0)
            if state not in excluded and (not front or cost < front[-1].cost - COST_TOLERANCE_PCT):
                front.append(Candidate(state, operations, cost))
                break
    return front


def _with_alternatives(
    problem: Problem,
    parts: Sequence[Problem],
    solve: Callable[[Sequence[Problem]], list[PartialFront]],
) -> list[tuple[Candidate, ...]]:
    """Each group's share of each excluded state, and its best plans that are none of those."""
    shares = [
        frozenset(state.intersection(part.topology.switches) for state in problem.excluded)
        for part in parts
    ]
    others = solve([replace(p, excluded=own) for p, own in zip(parts, shares, strict=True)])
    return [
        (*front.candidates, *_allowed(part, sorted(own, key=sorted)))
        for part, own, front in zip(parts, shares, others, strict=True)
    ]


def _allowed(part: Problem, states: list[State]) -> Iterator[Candidate]:
    for state in states:
        moved = state ^ part.state
        may_move = len(moved) <= part.max_operations and all(map(part.can_move, moved))
        if may_move and part.is_feasible(state):
            yield Candidate(state, len(moved), part.cost(state))


def _proofs(parts: Sequence[Problem], fronts: list[PartialFront]) -> Iterator[tuple[int, Proof]]:
    """A level is proven if the groups' lower bounds, shared out at their best, do not beat it."""
    found, bound, at_floor = np.zeros(1), np.zeros(1), 0.0
    for part, front in zip(parts, fronts, strict=True):
        costs, proofs = np.full(len(part.levels), inf), dict(front.proofs)
        for each in front.candidates:
            costs[each.operations :] = each.cost
        # Fewer operations do no better than a proven level, and nothing beats restoring it all.
        least = np.full(len(costs), part.bus_costs().clip(max=0).sum())
        for level in sorted(proofs, reverse=True):
            least[: level + 1] = costs[level]
        found, bound = _min_plus(found, costs), _min_plus(bound, least)
        at_floor += costs[-1] if proofs.get(part.levels[-1]) == "bound" else -1e9
    by_solver = any(proof == "solver" for front in fronts for _, proof in front.proofs)
    for level in np.flatnonzero(found <= bound + COST_TOLERANCE_PCT).tolist():
        if found[level] <= at_floor + COST_TOLERANCE_PCT < inf:
            yield level, "bound"
        else:
            yield level, "solver" if by_solver else "enumeration"


def _min_plus(a: Floats, b: Floats) -> Floats:
    """c[n] = the least a[i] + b[n - i]."""
    c = np.full(len(a) + len(b) - 1, inf)
    for i, cost in enumerate(b.tolist()):
        c[i : i + len(a)] = np.minimum(c[i : i + len(a)], a + cost)
    return c
