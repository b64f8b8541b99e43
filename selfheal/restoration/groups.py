"""Splits a problem into the groups of feeders that can be planned apart.

A source holds its voltage, so it joins nothing. Any other bus joins the branches that conduct and
the ties that may close, so feeders behind one transformer are one group.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from selfheal.grid import NONE, Case, Topology
from selfheal.grid.subcase import subcase
from selfheal.powerflow.limits import LimitViolation
from selfheal.powerflow.results import Floats
from selfheal.restoration.engines.search.grouping import label_groups
from selfheal.restoration.problem import Criterion, Problem


def split(problem: Problem) -> list[Problem]:
    """A problem for each group with load to restore or a violation. With fewer than two, itself.

    Each is on a case of its own, and its costs are still shares of the whole grid's load.
    """
    if problem.model.is_three_phase:  # where a source has an impedance, and so joins its feeders
        return [problem]
    group, count = label_groups(problem)
    if count < 2:
        return [problem]
    violating = problem.buses_out_of_limits(problem.state)
    if violating is None:  # with no solution there is no telling where it fails
        is_affected = group != NONE
    else:
        flow = problem.power_flow(problem.state, problem.criteria[0])
        is_affected = (flow.v_max_pu == 0) & (problem.bus_costs() > 0)
        is_affected[list(violating)] = True
    affected = sorted(set(group[is_affected].tolist()) - {NONE})
    if len(affected) < 2:
        return [problem]
    costs = problem.bus_costs()
    return [_part(problem, np.flatnonzero(group == each).tolist(), costs) for each in affected]


def _part(problem: Problem, buses: list[int], costs: Floats) -> Problem:
    whole = problem.topology
    topology = whole.derived(_subcases)(tuple(buses)).topology
    own = {whole.case.buses[bus].name: bus for bus in buses}
    switches = frozenset(topology.switches)
    # The part's own weights differ, so the bonuses make up the difference.
    weights = zip(topology.bus_index, topology.demand.weighted_pct, strict=True)
    bonus_pct = ((bus, (costs.item(own[bus]) if bus in own else 0) - pct) for bus, pct in weights)
    return Problem(
        topology,
        problem.state & switches,
        problem.locked & switches,
        tuple(dict.fromkeys(_within(topology, own, each) for each in problem.criteria)),
        problem.max_operations,
        tuple(bonus_pct),
        spared=frozenset(topology.bus_index[bus] for bus in own if own[bus] in problem.spared),
        is_brief=problem.is_brief,
    )


def _subcases(topology: Topology) -> Callable[[tuple[int, ...]], Case]:
    return lru_cache(64)(partial(subcase, topology))


def _within(topology: Topology, own: dict[str, int], criterion: Criterion) -> Criterion:
    def is_here(violation: LimitViolation) -> bool:
        names = topology.branch_index if violation.kind == "overload" else topology.bus_index
        return violation.element in names

    limits = replace(criterion.limits, tolerated=tuple(filter(is_here, criterion.limits.tolerated)))
    return replace(criterion, conditions=criterion.conditions.at(own), limits=limits)
