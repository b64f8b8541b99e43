"""Planning round a fuse that has blown on some phases, and still feeds the others.

The controller counts such a fuse as open. So it must not cut off those who are still fed through
it for nothing, nor close a tie onto them, which would make a loop on the live phases.
"""

from collections.abc import Iterator
from dataclasses import replace

from selfheal.grid import Element, State, Topology
from selfheal.grid.phases import Poles
from selfheal.restoration.problem import Problem


def with_blown_poles(problem: Problem, intact: Poles, faults: frozenset[Element]) -> Problem:
    """The live phases' load counts in every power flow, and some switches may not move."""
    topology, state = problem.topology, problem.state
    criteria = tuple(
        replace(each, conditions=replace(each.conditions, intact=intact))
        for each in problem.criteria
    )
    fuses = frozenset(name for name, _ in intact) & state
    held = (name for fuse in fuses for name in _held(topology, state, fuse, fuses, faults))
    return replace(problem, criteria=criteria, locked=problem.locked.union(held))


def _held(
    topology: Topology, state: State, fuse: str, fuses: frozenset[str], faults: frozenset[Element]
) -> Iterator[str]:
    """Behind the fuse, only a switch that parts a fault from a tie is worth opening."""
    connected = topology.supply(state - fuses)
    behind = topology.supply(state - fuses | {fuse}).de_energised - connected.de_energised
    branches = {hop.branch for bus in behind for hop in topology.hops[bus]}
    switches = frozenset(topology.switches_on(branches)) - fuses
    paths = [path for at in faults if fuse in (path := connected.switches_to_source(at))]
    if not paths:  # so nothing will be opened to isolate one
        yield from switches
        return
    ties = (switches & state) & topology.normal
    at_ties = (
        topology.case.buses[bus].name for bus in behind.intersection(topology.buses_at(ties))
    )
    to_ties = {
        name for bus in at_ties for name in connected.switches_to_source(Element("bus", bus))
    }
    yield from switches - state - to_ties.difference(*paths)
