"""Sections: the least load that switches can pick up at once by its normal supply."""

from collections.abc import Callable, Iterable, Iterator
from math import inf

from selfheal.grid import NONE, Element, State, Supply, Topology
from selfheal.grid.feeder_groups import NormalFeeders
from selfheal.powerflow.limits import LOWEST_OWN_PU, Limits


def loaded_buses(topology: Topology) -> frozenset[int]:
    buses = enumerate(topology.case.buses)
    return frozenset(i for i, bus in buses if bus.p_kw > 0 or bus.customers)


def protection_limits(load_trips: bool) -> Limits:
    """Those beyond which load makes a device trip."""
    return Limits(LOWEST_OWN_PU, inf, case_limits=(), loading_pct=inf, pickups=load_trips)


def closings(topology: Topology, state: State, locked: frozenset[str]) -> list[tuple[str, ...]]:
    """For each branch or source that is normally closed, all its open switches."""
    groups: dict[str, list[str]] = {}
    for name in sorted(state - topology.normal):
        groups.setdefault(topology.switches[name].branch or name, []).append(name)
    return [tuple(names) for names in groups.values() if locked.isdisjoint(names)]


def first_sections(
    topology: Topology, state: State, can_open: Callable[[str], bool]
) -> Iterator[tuple[tuple[str, ...], State]]:
    """Each closing towards normal that picks up load, and the state in which it picks up least."""
    before = topology.supply(state)
    for closing in closings(topology, state, frozenset(n for n in state if not can_open(n))):
        target = state.difference(closing)
        after = topology.supply(target)
        loaded = picked_up(before, after)
        if not (loaded and after.radial):
            continue
        openings = _openings(before, after, loaded, can_open)
        first = min(loaded, key=lambda bus: (len(openings[bus]), bus))
        own = set(openings[first])
        beyond = (next((n for n in openings[bus] if n not in own), None) for bus in loaded)
        yield closing, target.union(filter(None, beyond))


def is_normal_pick_up(
    before: Supply, after: Supply, faults: Iterable[Element], can_open: Callable[[str], bool]
) -> bool:
    """Whether one section came back, on a sound feeder that carries none but its own load.

    No switch could have left a part of it for later, so a limit that it violates was unavoidable.
    """
    topology, loaded = after.topology, picked_up(before, after)
    if len(set(_openings(before, after, loaded, can_open).values())) != 1:
        return False
    feeders, case = topology.derived(NormalFeeders), topology.case
    path = list(after.branches_to_source(min(loaded)))
    if any(case.branches[branch].normally_open for branch in path):
        return False
    own = frozenset().union(*(feeders.of_bus(case.buses[bus].name) for bus in loaded))
    ties = {topology.switches[name].branch or "" for name in topology.normal - after.state}
    feeding = (
        after.feeding_bus(Element("branch", tie))
        for tie in ties
        if topology.conducts(topology.branch_index[tie], after.state)
    )
    abnormal = (*faults, *(Element("bus", case.buses[b].name) for b in feeding if b != NONE))
    return all(own.isdisjoint(feeders.of(element)) for element in abnormal)


def picked_up(before: Supply, after: Supply) -> frozenset[int]:
    return (before.de_energised - after.de_energised) & after.topology.derived(loaded_buses)


def _openings(
    before: Supply, after: Supply, buses: frozenset[int], can_open: Callable[[str], bool]
) -> dict[int, tuple[str, ...]]:
    """By bus just energised: from the live grid on, a switch of each branch that can open."""
    topology, found = after.topology, {}
    for bus in buses:
        names, here = [], bus
        while here in before.de_energised and (branch := after.parent_branch[here]) != NONE:
            usable = filter(can_open, topology.switches_of(branch))
            names.append(min(usable, key=topology.manual_switches.__contains__, default=None))
            here = after.parent[here]
        found[bus] = tuple(filter(None, reversed(names)))
    return found
