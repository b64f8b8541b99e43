"""Whether a plan is worth a switching crew, or the repairs will bring its load back as soon."""

from collections.abc import Callable, Mapping
from math import fsum, inf

from selfheal.control.flisr.planning_state import PlanningState
from selfheal.grid import Element
from selfheal.restoration.switching_sequence import Step


def is_worth_a_crew(
    planning: PlanningState,
    steps: list[Step],
    operation_s: Callable[[str, str | None], float],
    repaired_in_s: Mapping[Element, float],
) -> bool:
    """Whether the plan saves more weighted energy before the repairs than it costs after them.

    `operation_s` is the time to work a switch by hand, after another or as the first. Whoever the
    plan leaves to the repair must then wait until the crew has closed again what it has opened.
    """
    topology, state = planning.topology, planning.state
    by_repair_s = _back_by_repair_s(planning, repaired_in_s)
    by_plan_s, elapsed_s, last = dict.fromkeys(by_repair_s, inf), 0.0, None
    for step in steps:
        for name in (*step.open, *step.close, step.visit):
            if name is not None and name in topology.manual_switches:
                elapsed_s, last = elapsed_s + operation_s(name, last), name
        before, state = state, step.applied_to(state)
        back = topology.supply(before).de_energised - topology.supply(state).de_energised
        by_plan_s |= dict.fromkeys(back.intersection(by_repair_s), elapsed_s)
    opened = (state - planning.state) & topology.manual_switches
    normal, buses = topology.supply(topology.normal), topology.case.buses

    def saved_s(bus: int) -> float:
        if by_plan_s[bus] < by_repair_s[bus]:
            return by_repair_s[bus] - by_plan_s[bus]
        path = normal.switches_to_source(Element("bus", buses[bus].name))
        return -fsum(operation_s(name, name) for name in opened.intersection(path))

    weighted_pct = topology.demand.weighted_pct
    return fsum(weighted_pct[bus] * saved_s(bus) for bus in by_repair_s if weighted_pct[bus]) > 0


def _back_by_repair_s(
    planning: PlanningState, repaired_in_s: Mapping[Element, float]
) -> dict[int, float]:
    """By unserved bus: until the repair that lets its normal supply return with no crew's help.

    It is infinite where a limit, and not a fault, keeps the bus out.
    """
    topology, state = planning.topology, planning.state
    immovable = planning.problem.locked | topology.manual_switches
    unfed = topology.supply(state).de_energised
    back_s: dict[int, float] = {}
    for t_s in (-inf, *sorted(set(repaired_in_s.values()) - {inf})):
        left = [fault for fault, due_s in repaired_in_s.items() if due_s > t_s]
        held = topology.normal | topology.isolation(left, state, immovable)
        for bus in unfed - topology.supply(held).de_energised:
            back_s.setdefault(bus, inf if t_s == -inf else t_s)
    return {bus: back_s.get(bus, inf) for bus in unfed}
