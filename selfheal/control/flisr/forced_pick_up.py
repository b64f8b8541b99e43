"""Load that no switching can pick up within the limits is picked up all the same."""

from dataclasses import replace

from selfheal.control.flisr.planning_state import PlanningState, settled
from selfheal.grid import Element, State
from selfheal.restoration.problem import Problem
from selfheal.restoration.sections import (
    first_sections,
    is_normal_pick_up,
    picked_up,
    protection_limits,
)
from selfheal.restoration.switching_sequence import Step, safe_order

REASON = "no switch can pick this load up in steps"


def forced_pick_up(planning: PlanningState, by_hand: bool, expects_capacity: bool) -> list[Step]:
    """The steps for one section whose violation will end as its DER return and its load cools.

    None are taken that would trip more than the fuse of a lateral, or for a section that fits
    once the live ones have settled.
    """
    topology, state, problem = planning.topology, planning.state, planning.problem
    before = topology.supply(state)

    def can_open(name: str) -> bool:
        return name not in planning.held and topology.switches[name].kind != "fuse"

    def is_safe(each: State) -> bool:
        return planning.keeps_faults_isolated(each) and not _would_trip(problem, each)

    for closing, target in first_sections(topology, state, can_open):
        if not (by_hand or topology.manual_switches.isdisjoint(state ^ target)):
            continue
        if not is_normal_pick_up(before, topology.supply(target), planning.faults, can_open):
            continue
        fits = planning.within_limits(target)
        if not fits and expects_capacity and settled(problem, state).within_limits(target):
            continue
        rest = (name for name in target - topology.normal if can_open(name))
        ends = (target, state.difference(closing), target.difference(rest))
        if not any(settled(problem, end).within_limits(end) for end in ends):
            continue
        if steps := safe_order(topology, state, target, is_safe):
            return steps if fits else [*steps[:-1], replace(steps[-1], reason=REASON, forced=True)]
    return []


def _would_trip(problem: Problem, state: State) -> bool:
    """A fuse does not count if it feeds only a part of the load that is picked up."""
    topology = problem.topology
    before, after = topology.supply(problem.state), topology.supply(state)
    paths = [
        after.switches_to_source(Element("bus", topology.case.buses[bus].name))
        for bus in picked_up(before, after)
    ]

    def is_lateral(name: str) -> bool:
        is_fuse = topology.switches[name].kind == "fuse" and not before.touches(name)
        return is_fuse and not all(name in path for path in paths)

    for criterion in problem.criteria:
        flow = problem.power_flow(state, criterion)
        bounds = problem.model.bounds(protection_limits(criterion.limits.pickups))
        trips = (
            v.kind != "overcurrent" or not is_lateral(v.element) for v in bounds.violations(flow)
        )
        if not flow.converged or any(trips):
            return True
    return False
