"""One Pareto front of ties and islands.

The two compete only for blocks that both can reach. So for each way of keeping such blocks for
islands, the engine plans the ties, and islands are planned on all that those leave out.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, groupby, product
from math import fsum, inf, prod
from operator import itemgetter
from time import perf_counter
from typing import NamedTuple

from selfheal.grid import State
from selfheal.restoration.islands.blocks import Blocks, BlockTree, block_trees
from selfheal.restoration.islands.extents import LOAD_MARGIN, Extents
from selfheal.restoration.islands.planner import IslandPlanner, Islands
from selfheal.restoration.islands.problem import IslandProblem
from selfheal.restoration.islands.schedule import Schedule
from selfheal.restoration.pareto import (
    IslandPlan,
    IslandStage,
    ParetoFront,
    Plan,
    Proof,
    Selection,
    Solver,
)
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Problem
from selfheal.restoration.selection import choose

MOST_RESERVATIONS = 100  # with no more, a front tries them all
LIKELY_RESERVATIONS, FEW_RESERVATIONS = 8, 4  # for a front otherwise, and for the best plan alone
SAME_PCT = 1e-4  # a schedule is no more exact than this
WORTH_A_CHANGE_PCT = 0.01


class JointPlan(NamedTuple):
    ties: Plan
    state: State  # once the ties are switched
    islands: Islands
    operations: int
    cost_pct: float


def front_with_islands(
    problem: Problem,
    outage: IslandProblem,
    ties_alone: ParetoFront,
    select: Selection,
    time_limit_s: float,
    solver: Solver,
) -> ParetoFront:
    """`ties_alone` is the front of `problem`, and `outage` is of the same state."""
    if not (ties_alone.front and (trees := block_trees(outage))):
        return ties_alone
    started_s, engine = perf_counter(), ties_alone.engine
    planner = IslandPlanner("front", engine, solver, time_limit_s)
    found = list(_joint_plans(problem, problem, ties_alone, outage, planner))
    is_exact, by_solver = ties_alone.complete, _by_solver(ties_alone)
    reservations, is_every_one = _reservations_for_front(trees)
    is_exact &= is_every_one
    for done, reserved in enumerate(reservations):
        needed = len(reserved - problem.state) + 1
        if any(each.operations <= needed and each.cost_pct < SAME_PCT for each in found):
            continue
        left_s = time_limit_s - (perf_counter() - started_s - planner.import_s)
        if left_s <= 0 and engine != "search":
            is_exact = False
            break
        rest, share_s = _without(problem, reserved), max(left_s / (len(reservations) - done), 0.05)
        ties = find_front(rest, engine=engine, select=select, time_limit_s=share_s, solver=solver)
        found += _joint_plans(problem, rest, ties, outage, planner)
        is_exact, by_solver = is_exact and ties.complete, by_solver or _by_solver(ties)
    most = max(problem.max_operations, ties_alone.front[-1].operations)
    front: list[JointPlan] = []
    for each in sorted(found, key=_by_preference):
        if each.operations <= most and (not front or each.cost_pct < front[-1].cost_pct - SAME_PCT):
            front.append(each)
    is_exact &= planner.is_exact
    proof: Proof = "solver" if by_solver or planner.used_solver else "enumeration"
    update = {
        "front": tuple(describe(each, outage, proof if is_exact else None) for each in front),
        "selected": _choose(front, select),
        "complete": is_exact,
        "solve_s": ties_alone.solve_s + perf_counter() - started_s - planner.import_s,
    }
    return ties_alone.model_copy(update=update)


def _choose(front: list[JointPlan], select: Selection) -> int:
    """`balanced` weighs the ties alone: beside them, islands serve all that they can."""
    fed = [each.ties.weighted_unserved_pct for each in front]
    options = list(range(len(front)))
    if select == "balanced":
        options = [i for i in options if fed[i] not in fed[i + 1 :]]
    return options[choose([(front[i].operations, front[i].cost_pct) for i in options], select)]


def reserved_for_islands(
    problem: Problem,
    outage: IslandProblem,
    present: frozenset[str],
    front_of: Callable[[Problem], ParetoFront],
) -> frozenset[str]:
    """The switches to keep open, so that the ties and the islands together serve the most.

    Load that the ties can take is left to them, since a store runs out. `present` are those round
    the islands that run now.
    """
    outage = replace(outage, state=problem.state | present)
    trees = [tree for tree in block_trees(outage) if _has_tie(tree)]
    if not (trees and (ties_alone := front_of(problem)).front):
        return frozenset()
    supply, best = problem.topology.supply, ties_alone.front[-1].applied_to(problem.state)
    all_closed = frozenset(name for name in problem.state if not problem.can_move(name))
    if supply(best).unserved_kw <= supply(all_closed).unserved_kw:
        return frozenset()

    def best_with(reserved: frozenset[str]) -> tuple[float, frozenset[str]]:
        rest = _without(problem, reserved)
        ties = front_of(rest)
        best = ties.model_copy(update={"front": ties.front[-1:]})
        for plan in _joint_plans(problem, rest, best, outage, IslandPlanner("best")):
            around = (s.scheduler.tree.switches_around(s.footprint) for s in plan.islands.schedules)
            change_pct = WORTH_A_CHANGE_PCT * (reserved != present)
            return plan.cost_pct + change_pct, reserved.union(*around)
        return inf, reserved

    reservations = _likely_reservations(trees)[:FEW_RESERVATIONS]
    tried = map(best_with, dict.fromkeys((present, frozenset[str](), *reservations)))
    return min(tried, key=itemgetter(0))[1]


def describe(plan: JointPlan, outage: IslandProblem, proof: Proof | None) -> Plan:
    """Its switching is that of the first stage, and its unserved load is the mean over time."""
    schedules = [each for each in plan.islands.schedules if each.extents]
    first = [each.slots[0] for each in schedules]
    state = plan.state ^ frozenset().union(*(slot.extent.moves for slot in first if slot.extent))
    flows = [slot.shared.flow for each in schedules for slot in each.slots if slot.shared]
    lowest_pu = [plan.ties.v_min_pu, *(flow.lowest_pu for flow in flows)]
    served_kw = fsum(each.served_kwh for each in schedules) / (outage.load_hours or 1)
    unserved_kw = outage.topology.supply(plan.state).unserved_kw - served_kw
    mean_scale = outage.load_hours / fsum(period.hours for period in outage.periods)
    if plan.cost_pct < SAME_PCT and not proof:
        proof = "bound"
    changes = {
        "operations": plan.operations,
        "weighted_unserved_pct": max(plan.cost_pct, 0),
        "unserved_kw": max(unserved_kw, 0) * mean_scale,
        "close": _in_order(outage.state - state, plan.ties.close),
        "open": _in_order(state - outage.state, plan.ties.open),
        "v_min_pu": min(filter(None, lowest_pu), default=None),
        "loss_kw": plan.ties.loss_kw + fsum(s.shared.flow.loss_kw for s in first if s.shared),
        "proven": proof is not None,
        "proof": proof,
        "islands": tuple(map(_island_plan, schedules)),
    }
    return plan.ties.model_copy(update=changes)


def _in_order(names: frozenset[str], first: tuple[str, ...]) -> tuple[str, ...]:
    return (*filter(names.__contains__, first), *sorted(names.difference(first)))


def _island_plan(schedule: Schedule) -> IslandPlan:
    tree, stages = schedule.scheduler.tree, list[IslandStage]()
    state, rows = tree.problem.state, tree.topology.case.buses
    for extent, alike in groupby(schedule.slots, lambda slot: slot.extent):
        slots, before = list(alike), state
        if extent:
            own = tree.topology.switches_on(
                link.branch for n in extent.blocks for link in tree.blocks[n].links
            )
            state = state.difference(own) | tree.state_of(extent.blocks).intersection(own)
        outputs_kw = (slot.shared.output_kw[schedule.unit.name] for slot in slots if slot.shared)
        stage = IslandStage(
            from_s=round(slots[0].from_s, 3),
            to_s=round(slots[-1].to_s, 3),
            buses=tuple(rows[bus].name for bus in sorted(extent.island.buses)) if extent else (),
            close=tuple(sorted(before - state)) if stages else (),
            open=tuple(sorted(state - before)) if stages else (),
            peak_kw=round(max(outputs_kw, default=0), 3),
            energy_left_kwh=round(slots[-1].stored_kwh, 3)
            if schedule.scheduler.has_store
            else None,
        )
        stages.append(stage)
    return IslandPlan(
        unit=schedule.unit.name, served_kwh=round(schedule.served_kwh, 3), stages=tuple(stages)
    )


def _by_preference(plan: JointPlan) -> tuple[int, int, int, float]:
    cost, islands = round(plan.cost_pct / SAME_PCT), plan.islands
    return plan.operations, cost, len(islands.schedules), -islands.worth_pct_h


def _by_solver(front: ParetoFront) -> bool:
    return any(plan.proof == "solver" for plan in front.front)


def _without(problem: Problem, reserved: frozenset[str]) -> Problem:
    return replace(problem, state=problem.state | reserved, locked=problem.locked | reserved)


def _joint_plans(
    whole: Problem, rest: Problem, ties: ParetoFront, outage: IslandProblem, planner: IslandPlanner
) -> Iterator[JointPlan]:
    for plan in ties.front:
        state = plan.applied_to(rest.state)
        for islands in planner.plan(replace(outage, state=state)):
            starts = islands.operations - len(islands.moves)
            served_pct = islands.served_pct_h / (outage.load_hours or 1)
            operations = len((state ^ whole.state) | islands.moves) + starts
            yield JointPlan(
                plan, state, islands, operations, plan.weighted_unserved_pct - served_pct
            )


def _has_tie(tree: BlockTree) -> bool:
    return any(block.has_tie for block in tree.blocks)


def _reservations_for_front(trees: list[BlockTree]) -> tuple[list[frozenset[str]], bool]:
    """The switches round each choice of blocks for islands, or of the likely ones if too many."""
    trees = list(filter(_has_tie, trees))
    extents = [(tree, own) for tree in trees for own in _all_extents(tree)]
    choices = [[frozenset[str](), *map(tree.switches_around, own or ())] for tree, own in extents]
    if any(own is None for _, own in extents) or prod(map(len, choices)) > MOST_RESERVATIONS:
        return _likely_reservations(trees)[:LIKELY_RESERVATIONS], False
    every = (frozenset[str]().union(*each) for each in product(*choices))
    return sorted(filter(None, dict.fromkeys(every)), key=len), True


def _likely_reservations(trees: list[BlockTree]) -> list[frozenset[str]]:
    likely = [list(map(tree.switches_around, _likely(tree))) for tree in trees]
    together = frozenset[str]().union(*(own[0] for own in likely if own))
    return list(filter(None, dict.fromkeys(chain([together], *likely))))


def _likely(tree: BlockTree) -> Iterator[Blocks]:
    """The islands that would be best with no tie at all, and then each unit's own block."""
    for schedule in IslandPlanner("best").plan_tree(tree)[-1].schedules:
        yield from filter(None, (schedule.footprint, *(each.blocks for each in schedule.extents)))
    units = (unit for unit in tree.problem.units if unit.bus in tree.block_at)
    yield from (frozenset([tree.block_at[unit.bus]]) for unit in units)


def _all_extents(tree: BlockTree) -> Iterator[list[Blocks] | None]:
    """By unit. Over time an island may serve more blocks than it can at once. None: too many."""
    everything = frozenset(range(len(tree.blocks)))
    for unit in tree.problem.units:
        if unit.bus in tree.block_at:
            one_extent = len(tree.problem.periods) == 1 and not tree.problem.stored_kwh
            margin = LOAD_MARGIN if one_extent else inf
            extents = Extents(tree, unit, everything, frozenset(), MOST_RESERVATIONS, margin)
            yield [extent.blocks for extent in extents.found] if extents.is_exhaustive else None
