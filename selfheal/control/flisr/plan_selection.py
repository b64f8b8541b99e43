"""The built-in controller's calls of the planner, and the time that they take."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from selfheal.grid import State, Topology
from selfheal.restoration.pareto import Engine, ParetoFront, Selection
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Problem
from selfheal.restoration.selection import choose
from selfheal.scenario.settings import ControllerSettings


class Choice(NamedTuple):
    result: ParetoFront
    target: State | None  # None if no plan of the front is of use


class PlanSelector:
    def __init__(self, settings: ControllerSettings) -> None:
        self.settings = settings
        self.select = settings.select
        self.solve_s = 0.0  # in all so far

    def choose(
        self, problem: Problem, engine: Engine, is_useful: Callable[[State], bool]
    ) -> Choice:
        """The plan that the selection rule picks or, if that is of no use, its pick of the rest."""
        find = problem.topology.derived(_remembered) if engine == "search" else _front
        result = find(problem, engine, self.select, self.settings)
        self.solve_s += result.solve_s
        targets = [plan.applied_to(problem.state) for plan in result.front]
        # A discount steers the search, and must not sway the choice.
        is_discounted = any(bonus < 0 for _, bonus in problem.bonus_pct)
        if (
            not is_discounted
            and result.chosen
            and is_useful(result.chosen.applied_to(problem.state))
        ):
            return Choice(result, result.chosen.applied_to(problem.state))
        useful = [i for i, target in enumerate(targets) if is_useful(target)]
        if not useful:
            stays = 0 if result.front and result.front[0].operations == 0 else None
            return Choice(result.model_copy(update={"selected": stays}), None)
        cost = replace(problem, bonus_pct=()).cost if is_discounted else problem.cost
        costs = {i: cost(targets[i]) for i in useful}
        useful = [i for i in useful if all(costs[i] < costs[j] for j in useful if j < i)]
        points = [(result.front[i].operations, costs[i]) for i in useful]
        selected = useful[choose(points, self.select)]
        return Choice(result.model_copy(update={"selected": selected}), targets[selected])


def _front(
    problem: Problem, engine: Engine, select: Selection, settings: ControllerSettings
) -> ParetoFront:
    limit_s, solver = settings.time_limit_s, settings.solver
    return find_front(problem, engine=engine, select=select, time_limit_s=limit_s, solver=solver)


def _remembered(topology: Topology) -> Callable[..., ParetoFront]:
    """The search is deterministic, and looking ahead meets the same problems again."""
    return lru_cache(min(max(topology.cache_size, 64), 2048))(_front)
