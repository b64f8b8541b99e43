"""Load that no switching can pick up within the limits is picked up all the same."""

from dataclasses import replace

from selfheal.control.flisr.planning_state import PlanningState, settled
from selfheal.grid import State
from selfheal.restoration.problem import Problem
from selfheal.restoration.sections import first_sections, is_normal_pick_up, protection_limits
from selfheal.restoration.switching_sequence import Step, safe_order

REASON = "no switch can pick this load up in steps"


def forced_pick_up(planning: PlanningState, by_hand: bool, expects_capacity: bool) -> list[Step]:
    """The steps for one section whose violation will end as its DER return and its load cools.

    None are taken that would trip a device, or for a section that fits once the live ones have
    settled.
    """
    topology, state, problem = planning.topology, planning.state, planning.problem
    before = topology.supply(state)

    def can_open(name: str) -> bool:
        return name not in planning.held and topology.switches[name].kind != "fuse"

    def is_safe(each: State) -> bool:
        return planning.keeps_faults_isolated(each) and _protection(problem).within_limits(each)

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


def _protection(problem: Problem) -> Problem:
    criteria = (
        replace(each, limits=protection_limits(each.limits.pickups)) for each in problem.criteria
    )
    return replace(problem, criteria=tuple(criteria))
