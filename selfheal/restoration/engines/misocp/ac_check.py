"""The AC check of each plan that the solver proposes, and the cuts that follow from it.

`Problem.is_feasible` alone decides. The limit violations only say which feeders to cut.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from math import inf

from selfheal.grid import State
from selfheal.restoration.engines.edges import SwitchableEdge, state_after
from selfheal.restoration.engines.misocp.reduction import Feeders
from selfheal.restoration.pareto import COST_TOLERANCE_PCT, Candidate

SERVED = 0.999  # A bus that is served in part is shed, which leaves a margin to the limits.

Edges = Collection[SwitchableEdge]


@dataclass(frozen=True)
class Cut:
    """Forbids that the `energised` edges all carry power while none of the `idle` ones does."""

    energised: tuple[SwitchableEdge, ...]
    idle: tuple[SwitchableEdge, ...]


class AcCheck:
    """Keeps the feasible plans that it has seen, and the cuts that hold at every level."""

    def __init__(self, feeders: Feeders, known: Collection[Candidate]) -> None:
        self._feeders = feeders
        self._plans = list(known)
        self.cuts: dict[Cut, None] = {}
        self.refusals = 0  # of the solver's proposals
        self._keep_if_feasible(feeders.problem.state)

    def best_cost(self, operations: int) -> float:
        costs = (plan.cost for plan in self._plans if plan.operations <= operations)
        return min(costs, default=inf)

    def front(self) -> tuple[Candidate, ...]:
        front: list[Candidate] = []
        for plan in sorted(self._plans, key=lambda plan: plan.operations):
            beats_all = not front or plan.cost < front[-1].cost - COST_TOLERANCE_PCT
            if beats_all and front and front[-1].operations == plan.operations:
                front[-1] = plan
            elif beats_all:
                front.append(plan)
        return tuple(front)

    def check(self, edges: Edges, energised: Edges) -> list[Cut]:
        """Checks the plan in which, of `edges`, just the `energised` ones carry power.

        The cuts rule that plan out whatever the outcome, since a feasible one is now kept.
        """
        this_plan, state = self._plan_of(edges, energised)
        if self._keep_if_feasible(state):
            return [this_plan]
        self.refusals += 1
        cuts = list(self._cut_feeders(self._feeders.violating(state) or set(), energised))
        self.cuts.update(dict.fromkeys(cuts))
        return cuts or [this_plan]

    def check_rounded(self, edges: Edges, energised: Edges, max_operations: int) -> None:
        """Keeps a rounded plan, if it would be a gain and proves feasible."""
        problem = self._feeders.problem
        _, state = self._plan_of(edges, energised)
        operations = len(state ^ problem.state)
        if operations <= max_operations and problem.cost(state) < self.best_cost(operations):
            self._keep_if_feasible(state)

    def _plan_of(self, edges: Edges, energised: Edges) -> tuple[Cut, State]:
        """Switches between de-energised buses stay as they are."""
        buses = self._feeders.sources.union(bus for edge in energised for bus in edge.ends)
        idle = [edge for edge in edges if edge not in energised and not buses.isdisjoint(edge.ends)]
        changed = [e for e in energised if not e.closed] + [e for e in idle if e.closed]
        return Cut(tuple(energised), tuple(idle)), state_after(self._feeders.problem, changed)

    def _keep_if_feasible(self, state: State) -> bool:
        problem = self._feeders.problem
        if feasible := problem.is_feasible(state):
            self._plans.append(Candidate(state, len(state ^ problem.state), problem.cost(state)))
        return feasible

    def _cut_feeders(self, violating: set[int], energised: Edges) -> Iterator[Cut]:
        for buses in self._feeders.violating_feeders(violating, energised):
            edges = dict.fromkeys(edge for bus in buses for edge in self._feeders.edges_at[bus])
            idle = tuple(edge for edge in edges if edge not in energised)
            yield Cut(tuple(edge for edge in edges if edge in energised), idle)


def round_to_tree(
    x: Mapping[SwitchableEdge, float], y: Mapping[int, float], sources: frozenset[int]
) -> dict[SwitchableEdge, None]:
    """The energised edges of a fractional solution, so that a solve cut short still has plans.

    A tree grows from the sources along the highest x, to the buses that are fully served.
    """
    edges_at = defaultdict(list)
    for place, edge in enumerate(x):
        for near, far in (edge.ends, edge.ends[::-1]):
            edges_at[near].append((-x[edge] if edge.switches else -inf, place, edge, far))
    energised: dict[SwitchableEdge, None] = {}
    reached: set[int] = set()
    frontier: list[tuple[float, int, SwitchableEdge, int]] = []

    def reach(bus: int) -> None:
        reached.add(bus)
        for entry in edges_at[bus]:
            heapq.heappush(frontier, entry)

    for source in sorted(sources):
        reach(source)
    while frontier:
        _, _, edge, bus = heapq.heappop(frontier)
        if not edge.switches or (bus not in reached and y[bus] >= SERVED and x[edge] > 0):
            energised[edge] = None
            if bus not in reached:
                reach(bus)
    return energised
