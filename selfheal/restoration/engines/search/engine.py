"""Runs the passes of the search, and reads back what they found."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache
from math import inf
from time import monotonic
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE, Bus, Case
from selfheal.powerflow.jit import Array
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.restoration.engines.reduced.sweep import compile_estimate
from selfheal.restoration.engines.search.arrays import CaseArrays, ProblemArrays, arrays_of
from selfheal.restoration.engines.search.exact_screen import ExactScreen, is_large
from selfheal.restoration.engines.search.grouping import label_groups
from selfheal.restoration.engines.search.levels import EXHAUSTED, GOING, search_level
from selfheal.restoration.engines.search.preprocess import WHOLE, preprocess
from selfheal.restoration.engines.search.workspace import MAX_LEVEL, thread_workspace
from selfheal.restoration.pareto import COST_TOLERANCE_PCT, Candidate, PartialFront, Proof
from selfheal.restoration.problem import Criterion, Problem
from selfheal.restoration.stop import raise_if_stopped


class Pass(NamedTuple):
    """A budget in work, of which a unit is about one visit to one bus."""

    width: int  # the configurations of a level that are taken further; 0 makes the pass strict
    work: int  # for each stage of each level, or for the whole of a strict pass
    patience: int = MAX_LEVEL + 1  # after so many levels with no gain, the next get less work
    is_optional: bool = False  # the time limit may cut it short; no other pass reads a clock


QUICK = (Pass(32, 800_000), Pass(0, 300_000))
BRIEF = (Pass(32, 400_000, patience=3), Pass(0, 100_000))
# One screen of a large three-phase feeder takes as much work as hundreds of a balanced one.
THREE_PHASE_QUICK = (Pass(16, 2_400_000, patience=2), Pass(0, 10_000_000))
THREE_PHASE_BRIEF = (Pass(16, 1_200_000, patience=2), Pass(0, 2_000_000))
IMPATIENT_SHARE = 8  # they get one part in so many
MAX_SEARCHES = 4
LONG_WORK = 1_000_000
WORK_PER_S = 20_000_000  # on a slow machine


def thorough(time_limit_s: float, is_three_phase: bool = False) -> tuple[Pass, ...]:
    """Passes that take a few seconds at most, and no more than a part of the time limit."""
    work = int(min(time_limit_s / 4, 3) * WORK_PER_S)
    if is_three_phase:
        wide, strict = (
            Pass(64, work // 10, 3, is_optional=True),
            Pass(0, work // 2, is_optional=True),
        )
        further = (
            each
            for each, quick in zip((wide, strict), THREE_PHASE_QUICK, strict=True)
            if each.work > quick.work
        )
        return *THREE_PHASE_QUICK, *further
    return QUICK[0], Pass(0, max(work // 10, QUICK[1].work)), Pass(400, work // 30), Pass(0, work)


def search(
    problem: Problem, passes: Sequence[Pass] = QUICK, time_limit_s: float = inf
) -> PartialFront:
    """The Pareto front, as far as the passes find and prove it.

    The kernels only screen: `Problem.is_feasible` decides. What it rejects is excluded and the
    search repeated, MAX_SEARCHES times at most. No proof that rests on a rejected plan is kept.
    """
    narrowed, ends_at_s = problem, monotonic() + time_limit_s
    for _ in range(MAX_SEARCHES):
        found = _propose(narrowed, passes, ends_at_s)
        rejected = [each for each in found.candidates if not problem.is_feasible(each.state)]
        if not rejected:
            return found
        narrowed = replace(problem, excluded=narrowed.excluded | {each.state for each in rejected})
    return PartialFront(
        tuple(each for each in found.candidates if each not in rejected),
        tuple((level, proof) for level, proof in found.proofs if level < rejected[0].operations),
    )


def _propose(problem: Problem, passes: Sequence[Pass], ends_at_s: float = inf) -> PartialFront:
    """Each pass starts from the plans of those before, and only if there is something to prove."""
    ws, grid = thread_workspace(), arrays_of(problem)
    screen = ExactScreen(problem, ws, grid) if problem.model.is_three_phase else None
    ws["exact_screen"] = screen.address if screen else 0
    _preprocess(problem, ws, grid)
    levels = len(problem.levels)
    last = min(levels - 1, MAX_LEVEL)
    exact, at_floor, floor = NONE, levels, ws["floor"][0] + COST_TOLERANCE_PCT
    for each in passes:
        unproven = min(at_floor - 1, last)
        if exact < unproven and not (each.is_optional and monotonic() > ends_at_s):
            if screen or each.work > LONG_WORK:
                exact = max(exact, _run_long_pass(ws, grid, unproven, each, ends_at_s))
            else:
                exact = max(exact, _run_pass(ws, grid, unproven, each))
            if screen:
                screen.raise_failure()
            costs = ws["best"][0]["cost"][: last + 1].tolist()
            at_floor = next((level for level, cost in enumerate(costs) if cost <= floor), levels)
    proofs: list[tuple[int, Proof]] = [
        (level, "bound" if level >= at_floor else "enumeration")
        for level in range(levels)
        if level <= exact or level >= at_floor
    ]
    return PartialFront(tuple(_candidates(problem, ws, grid, last)), tuple(proofs))


@cache
def prepare() -> None:
    """Compiles the kernels, or loads them from the cache, so that no later call has to."""
    topology = Case("one bus", (Bus(name="1", kv=1, source_pu=1),), ()).topology
    NetworkModel.of(topology).solve(topology.normal, Conditions())
    problem = Problem(topology, topology.normal, frozenset(), (Criterion(Conditions(), Limits()),))
    label_groups(problem)
    search(problem)


def prepare_three_phase(problem: Problem) -> None:
    """Likewise for the power flow of a three-phase case, and for the estimate of a large one."""
    problem.model.solve(problem.topology.normal, Conditions())
    if is_large(problem):
        compile_estimate()


def _preprocess(problem: Problem, ws: Array, grid: ProblemArrays) -> None:
    tables = problem.model.sweep.tables
    excluded = np.empty((len(problem.excluded), len(grid.sweep.open_ends)), np.uint8)
    for row, state in zip(excluded, problem.excluded, strict=True):
        row[:] = tables.open_ends(state)
    case, locked = problem.topology.derived(CaseArrays), tables.open_ends(problem.locked)
    costs, queue = problem.bus_costs(), np.empty(len(tables.buses), np.int64)
    grid.positions["is_spared"] = False
    grid.positions["is_spared"][0, list(problem.spared)] = True
    preprocess(ws, grid, tables.sources, costs, case.switching, locked, excluded, queue)
    # In a large grid that is normally within limits, only a switched tree can violate them.
    trees = problem.model.sweep.trees
    if trees and len(grid.sweep.hops) and case.normally_within_limits(problem.criteria):
        heads = ws["heads"][0][: ws["head_count"][0]]
        sources = np.where(heads < 0, WHOLE - heads, grid.sweep.hops["near"][np.maximum(heads, 0)])
        touched = heads[trees.touched(problem.state)[trees.of_bus[sources]]]
        heads[: len(touched)], ws["head_count"] = touched, len(touched)


def _run_pass(ws: Array, grid: ProblemArrays, last: int, budget: Pass) -> int:
    """Returns the last level that was searched exactly."""
    exact, gained_at, lowest = NONE, 0, inf
    for level in range(last + 1):
        raise_if_stopped()
        is_stalled = level - gained_at > budget.patience
        work = budget.work // IMPATIENT_SHARE if is_stalled else budget.work
        end, is_exact = search_level(ws, grid, level, last, budget.width, work)
        cost = ws["best"][0]["cost"].item(level)
        if cost < lowest - COST_TOLERANCE_PCT or lowest == inf:
            gained_at, lowest = level, cost
        if is_exact:
            exact = last if end == EXHAUSTED else level
        if end != GOING:
            break
    return exact


def _run_long_pass(
    ws: Array, grid: ProblemArrays, last: int, budget: Pass, ends_at_s: float
) -> int:
    """The same in another thread, since a kernel hears neither Ctrl-C nor a request to stop."""
    with ThreadPoolExecutor(1) as worker:
        running = worker.submit(_run_pass, ws, grid, last, budget)
        try:
            while not wait([running], timeout=0.05).done:
                raise_if_stopped()
                if budget.is_optional and monotonic() > ends_at_s:
                    break
        finally:
            ws["is_cancelled"] = not running.done()
        return running.result()


def _candidates(problem: Problem, ws: Array, grid: ProblemArrays, last: int) -> Iterator[Candidate]:
    best, steps = ws["best"][0], ws["steps"][0]
    lowest = inf
    for operations, cost in enumerate(best["cost"][: last + 1].tolist()):
        if cost < lowest - COST_TOLERANCE_PCT:
            lowest, moved, row = cost, set[str](), int(best["step"][operations])
            while row != NONE:
                row, edge, _, _ = steps[row].item()
                moved.update(grid.switches_of(edge, problem.topology))
            yield Candidate(problem.state ^ moved, operations, max(cost, 0.0))
