"""Runs the passes of the search, and reads back what they found."""

from collections.abc import Iterable, Iterator
from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np

from selfheal.grid import NONE, Bus, Case
from selfheal.powerflow.compiler import Table
from selfheal.powerflow.flow import Conditions
from selfheal.powerflow.limits import Limits
from selfheal.powerflow.solve import solve
from selfheal.powerflow.sweep.tables import tables_of
from selfheal.restoration.front import COST_TOLERANCE_PCT, Candidate, Findings, Proof
from selfheal.restoration.problem import Criterion, Problem
from selfheal.restoration.search.levels import AT_FLOOR, EXHAUSTED, search_level
from selfheal.restoration.search.memory import MAX_LEVEL, own_memory
from selfheal.restoration.search.site import Site, bus_costs, site_of, state_with, switching_of
from selfheal.restoration.search.survey import survey
from selfheal.restoration.stop import raise_if_stopped


class Pass(NamedTuple):
    """A budget in work, of which a unit is about one visit to one bus. No clock is read."""

    width: int  # the layouts of a level that are taken further; 0 makes the pass strict
    work: int  # for each stage of each level, or for the whole of a strict pass


QUICK = (Pass(40, 2_000_000), Pass(0, 300_000))
WORK_PER_S = 20_000_000  # on a slow machine


def thorough(time_limit_s: float) -> tuple[Pass, ...]:
    """Passes that take a few seconds at most, and no more than a part of the time limit."""
    work = int(min(time_limit_s / 4, 3) * WORK_PER_S)
    return QUICK[0], Pass(0, max(work // 10, QUICK[1].work)), Pass(400, work // 30), Pass(0, work)


def search(problem: Problem, passes: Iterable[Pass] = QUICK) -> Findings:
    """Each pass starts from the plans of those before, and only if there is something to prove."""
    memory, site = own_memory(), site_of(problem)
    _survey(problem, memory, site)
    last_level = min(problem.max_operations, MAX_LEVEL)
    exact, at_floor = NONE, inf
    for each in passes:
        unproven = int(min(at_floor - 1, last_level))
        if exact < unproven:
            proven, lowest = _run_pass(memory, site, unproven, *each)
            exact, at_floor = max(exact, proven), min(at_floor, lowest)
    proofs: list[tuple[int, Proof]] = [
        (level, "bound" if level >= at_floor else "enumeration")
        for level in range(min(problem.max_operations, len(problem.topology.switches)) + 1)
        if level <= exact or level >= at_floor
    ]
    return Findings(tuple(_candidates(problem, memory, site, last_level)), tuple(proofs))


@cache
def prepare() -> None:
    """Compiles the kernels, or loads them from the cache, so that no later call has to."""
    topology = Case("one bus", (Bus(name="1", kv=1, source_pu=1),), ()).topology
    solve(topology, topology.normal, Conditions())
    search(Problem(topology, topology.normal, frozenset(), (Criterion(Conditions(), Limits()),)))


def _survey(problem: Problem, memory: Table, site: Site) -> None:
    tables = tables_of(problem.topology)
    excluded = np.empty((len(problem.excluded), len(site.sweep.open_ends)), np.uint8)
    for row, state in zip(excluded, problem.excluded, strict=True):
        row[:] = tables.open_ends(state)
    survey(
        memory,
        site.sweep,
        site.links,
        site.places,
        tables.sources,
        bus_costs(problem),
        switching_of(problem.topology),
        tables.open_ends(problem.locked),
        excluded,
        np.empty(len(tables.buses), np.int64),
    )


def _run_pass(memory: Table, site: Site, last: int, width: int, work: int) -> tuple[int, float]:
    """The last level that was searched exactly, and the first that restores all within reach."""
    exact = NONE
    for level in range(last + 1):
        raise_if_stopped()
        end, is_exact = search_level(memory, site, level, last, width, work)
        if is_exact:
            exact = last if end == EXHAUSTED else level
        if end == AT_FLOOR:
            return exact, level
        if end == EXHAUSTED or not (is_exact or width or memory["work"][0] < work):
            break
    return exact, inf


def _candidates(problem: Problem, memory: Table, site: Site, last: int) -> Iterator[Candidate]:
    best, steps = memory["best"][0], memory["steps"][0]
    lowest = inf
    for operations, cost in enumerate(best["cost"][: last + 1].tolist()):
        if cost < lowest - COST_TOLERANCE_PCT:
            lowest, changed, row = cost, [], int(best["step"][operations])
            while row != NONE:
                row, link, _, _ = steps[row].item()
                changed.append(link)
            yield Candidate(state_with(problem, site.links, changed), operations, max(cost, 0.0))
