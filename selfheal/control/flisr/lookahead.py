"""Staged restoration looks ahead: a stage that serves less may bring back more generators.

Each way of choosing a stage is followed to the end, with the search engine: the stage, the
return of the generators that it energises, the next stage, and so on.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

from selfheal.control.flisr.plan_selection import Choice, PlanSelector
from selfheal.control.flisr.sparing import all_closed
from selfheal.grid import State
from selfheal.restoration.pareto import COST_TOLERANCE_PCT
from selfheal.restoration.problem import Problem
from selfheal.scenario.settings import GeneratorSettings

FURTHER_STAGES = 3
MOST_SEARCHES = 16  # for one decision: the time that they take adds to the restoration time
GENERATOR_BONUS_PCT = 100.0  # any one generator outweighs all load


class StagingOutcome(NamedTuple):
    final_pct: float
    der_first_stage: Choice | None  # None: the stage that is best by itself


class Lookahead:
    def __init__(self, selector: PlanSelector, generators: GeneratorSettings) -> None:
        self._selector, self._generators = selector, generators
        self._searches = 0
        self._later_stage: Callable[[Problem], Problem]

    def der_first_stage(
        self, problem: Problem, present_pct: float, later_stage: Callable[[Problem], Problem]
    ) -> Choice | None:
        """A first stage that ends better than the one that is best by itself, if there is one.

        It never leaves more unserved than `present_pct`. `later_stage` puts the rules for live
        sections on the problem that follows a stage.
        """
        topology, waiting = problem.topology, problem.criteria[0].conditions.offline
        if not waiting:
            return None
        reachable = topology.supply(all_closed(problem))
        if all(topology.bus_index[bus] in reachable.de_energised for bus in waiting):
            return None
        self._searches, self._later_stage = 0, later_stage
        front = self._stage(problem, present_pct).result.front
        best_pct = problem.cost(front[-1].applied_to(problem.state)) if front else inf
        if best_pct <= problem.cost(reachable.state) + COST_TOLERANCE_PCT:
            return None
        ideal = self._stage(_with_all_generators(problem), present_pct).target
        return (
            None
            if ideal is None
            else self._explore(problem, present_pct, ideal, FURTHER_STAGES).der_first_stage
        )

    def _explore(
        self, problem: Problem, present_pct: float, ideal: State, stages: int
    ) -> StagingOutcome:
        goal_pct = problem.cost(ideal) + COST_TOLERANCE_PCT
        best = StagingOutcome(present_pct, None)
        tried = set()
        for variant in _variants(problem, ideal):
            choice = self._stage(variant, present_pct)
            if choice.target is None or choice.target in tried:
                continue
            tried.add(choice.target)
            final_pct = problem.cost(choice.target)
            later = self._once_generators_return(problem, choice.target)
            if later is not None and stages and final_pct > goal_pct:
                final_pct = self._explore(later, final_pct, ideal, stages - 1).final_pct
            if final_pct < best.final_pct - COST_TOLERANCE_PCT:
                best = StagingOutcome(final_pct, None if variant is problem else choice)
            if best.final_pct <= goal_pct or self._searches >= MOST_SEARCHES:
                break
        return best

    def _stage(self, problem: Problem, present_pct: float) -> Choice:
        def is_no_worse(state: State) -> bool:
            unserved_pct = problem.topology.supply(state).weighted_unserved_pct
            return unserved_pct <= present_pct + COST_TOLERANCE_PCT

        self._searches += 1
        return self._selector.choose(problem, "search", is_no_worse)

    def _once_generators_return(self, problem: Problem, state: State) -> Problem | None:
        """The problem that follows a stage, or None if no generator returns in it."""
        topology, main, window = problem.topology, problem.criteria[0], self._generators
        conditions, flow = problem.conditions_in(state, main), problem.power_flow(state, main)
        returning = {
            bus
            for bus in conditions.offline
            if window.may_enter_service(flow, topology.bus_index[bus])
        }
        if not returning:
            return None
        later = _with_offline(problem, conditions.offline - returning, moving_trips=True)
        return self._later_stage(replace(later, state=state, excluded=frozenset()))


def _variants(problem: Problem, ideal: State) -> Iterator[Problem]:
    """The problem itself; with generators first; and that within the layout of the ideal plan."""
    yield problem
    bonus = tuple(
        (bus, GENERATOR_BONUS_PCT) for bus in sorted(problem.criteria[0].conditions.offline)
    )
    der_weighted = replace(problem, bonus_pct=bonus)
    yield der_weighted
    # Generators energised in their final place need not be moved, and so tripped, again.
    unused_ties = (ideal & problem.state) - problem.locked
    if unused_ties:
        yield replace(der_weighted, locked=problem.locked | unused_ties)


def _with_all_generators(problem: Problem) -> Problem:
    return _with_offline(problem, frozenset(), moving_trips=False)


def _with_offline(problem: Problem, offline: frozenset[str], moving_trips: bool) -> Problem:
    criteria = (
        replace(
            each,
            conditions=replace(each.conditions, offline=offline),
            moving_trips_generators=moving_trips and each.moving_trips_generators,
        )
        if each.moving_trips_generators or each.conditions.offline
        else each
        for each in problem.criteria
    )
    return replace(problem, criteria=tuple(dict.fromkeys(criteria)))
