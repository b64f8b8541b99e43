"""Healthy customers are spared: the planner may shed one only for load of a higher priority."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import fsum

from selfheal.grid import NONE, State, Supply, Topology
from selfheal.restoration.pareto import COST_TOLERANCE_PCT
from selfheal.restoration.problem import Problem
from selfheal.restoration.sections import loaded_buses

NO_REASON_TO_SHED = 1e-3  # the share of its cost that is left to load of too low a priority


def sparing(problem: Problem, present: State, customers: frozenset[int] | None = None) -> Problem:
    """The problem in which whoever is live in `present` keeps supply, or only some `customers`."""
    topology = problem.topology
    spared = topology.derived(loaded_buses) if customers is None else customers
    spared -= topology.supply(present).de_energised | topology.supply(problem.state).de_energised
    return replace(problem, spared=spared)


def without_transfers(problem: Problem, present: State) -> Problem:
    """Locks the switches that feed spared buses, and the ties between live ones."""
    topology, supply = problem.topology, problem.topology.supply(present)
    feeding = set(supply.chords)
    for bus in problem.spared:
        while (branch := supply.parent_branch[bus]) != NONE and branch not in feeding:
            feeding.add(branch)
            bus = supply.parent[bus]
    locked = problem.locked.union(topology.switches_on(feeding), ties_between_live(supply))
    return replace(problem, locked=locked)


def ties_between_live(supply: Supply) -> Iterator[str]:
    topology = supply.topology
    for name in supply.state:
        branch = topology.switches[name].branch
        if branch and supply.de_energised.isdisjoint(topology.ends[topology.branch_index[branch]]):
            yield name


def normally_fed(supply: Supply) -> frozenset[int]:
    """The customers whose supply passes no tie."""
    topology, found = supply.topology, set[int]()
    for bus in supply.order:
        branch = supply.parent_branch[bus]
        if branch == NONE or (
            supply.parent[bus] in found and not topology.case.branches[branch].normally_open
        ):
            found.add(bus)
    return topology.derived(loaded_buses) & found


def shedding_for_priority(
    problem: Problem, best: State
) -> Iterator[tuple[Problem, Callable[[State], bool]]]:
    """For each priority that the `best` sparing plan leaves out, from the highest: the problem in
    which lower ones may be shed, and whether a plan's shedding does more for it than `best`.
    """
    topology, buses = problem.topology, problem.topology.case.buses
    weighted_pct, left = topology.demand.weighted_pct, topology.supply(best).de_energised
    lowest = max((buses[bus].priority for bus in problem.spared), default=0)
    waiting = {bus for bus in left if weighted_pct[bus] and buses[bus].priority < lowest}
    if waiting:
        waiting -= topology.supply(all_closed(problem)).de_energised
    out = sorted(left | topology.supply(problem.state).de_energised)
    for priority in sorted({buses[bus].priority for bus in waiting}):

        def is_worth_it(target: State, priority: int = priority) -> bool:
            gain_pct = _out_pct(topology, best, priority) - _out_pct(topology, target, priority)
            return gain_pct > COST_TOLERANCE_PCT and problem.cost(target) < problem.cost(best)

        discounts = tuple(
            (buses[bus].name, (NO_REASON_TO_SHED - 1) * weighted_pct[bus])
            for bus in out
            if buses[bus].priority > priority and bus not in problem.spared
        )
        spared = frozenset(bus for bus in problem.spared if buses[bus].priority <= priority)
        yield replace(problem, spared=spared, bonus_pct=discounts), is_worth_it


def all_closed(problem: Problem) -> State:
    """The state that energises all that any plan could."""
    return frozenset(name for name in problem.state if not problem.can_move(name))


def _out_pct(topology: Topology, state: State, priority: int) -> float:
    """The weighted unserved load of this priority and the higher ones."""
    buses, weighted_pct = topology.case.buses, topology.demand.weighted_pct
    out = topology.supply(state).de_energised
    return fsum(weighted_pct[bus] for bus in out if buses[bus].priority <= priority)
