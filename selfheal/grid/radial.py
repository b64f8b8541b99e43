"""Refuses a meshed state for the jobs that need a radial one."""

from selfheal.errors import InputError
from selfheal.grid.supply import State
from selfheal.grid.topology import Topology

MAX_LOOPS_NAMED = 50


def require_radial(topology: Topology, state: State, *, advice: str) -> None:
    """Names each live loop and the switches that would open it. `advice` says how to open one."""
    loops = topology.supply(state).loops
    problems = [_describe(topology, loop, advice) for loop in loops[:MAX_LOOPS_NAMED]]
    if len(loops) > MAX_LOOPS_NAMED:
        problems.append(f"{topology.case.name}: and {len(loops) - MAX_LOOPS_NAMED} more loops")
    if problems:
        raise InputError(*problems)


def _describe(topology: Topology, loop: tuple[int, ...], advice: str) -> str:
    case = topology.case
    places = case.branch_places if len(case.branch_places) == len(case.branches) else ()
    branches = ", ".join(
        case.branches[i].name + (f" ({places[i].rpartition(', ')[2]})" if places else "")
        for i in loop
    )
    switches = [name for i in loop for name in topology.switches_of(i)]
    remedy = "None of them has a switch: give one a switch, or take one out of the case"
    if switches:
        remedy = f"Opening any one of {', '.join(switches)} would break it: {advice}"
    # Ties are usually listed last, so the last row is the likeliest to be closed by mistake.
    place = places[max(loop)] if places else case.name
    return f"{place}: the grid is not radial: a loop runs through {branches}. {remedy}"
