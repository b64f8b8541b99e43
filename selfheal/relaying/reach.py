"""The faults that a transfer puts beyond the reach of every device."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from selfheal.grid import Element, State, Topology
from selfheal.powerflow.results import Conditions, ShortCircuit
from selfheal.relaying.curves import RelayDefaults, Relays
from selfheal.relaying.state import StateProtection


class Reach(NamedTuple):
    """How far protection must reach. The load matters in a three-phase case only."""

    fault_ohm: float = 0
    conditions: Conditions = Conditions()


def newly_unseen(topology: Topology, state: State, reach: Reach) -> tuple[Element, ...]:
    """Where what is not fed as normal has a fault that no device clears, the nearest first.

    A fault that none clears in the normal state either does not count: no transfer caused that.
    """
    return topology.derived(_remembered)(state, reach)


def _remembered(topology: Topology) -> Callable[[State, Reach], tuple[Element, ...]]:
    # What a device sees depends on its pick-ups alone, which no setting changes.
    relays = Relays(topology, RelayDefaults())

    @lru_cache(4)
    def normal(reach: Reach) -> StateProtection:
        return StateProtection(relays, topology.normal, reach.conditions, reach.fault_ohm)

    @lru_cache(2 * topology.cache_size)
    def find(state: State, reach: Reach) -> tuple[Element, ...]:
        if state >= topology.normal:  # with no tie closed, all that is live is fed as normal
            return ()
        if not topology.supply(state).radial:  # a parallel lasts a moment
            return ()
        now = StateProtection(relays, state, reach.conditions, reach.fault_ohm)
        faults = (
            each.fault
            for zone in now.zones
            if zone.transferred
            for each in now.unseen(zone, filter(zone.transferred.__contains__, now.far_ends(zone)))
            if each.fault.element in zone.transferred
        )
        is_new = partial(_was_seen, normal(reach))
        return tuple(dict.fromkeys(fault.element for fault in faults if is_new(fault)))

    return find


def _was_seen(normal: StateProtection, fault: ShortCircuit) -> bool:
    """True, too, of a place that is not live in the normal state, as a tie may be."""
    zone = normal.zone_of.get(fault.element)
    if zone is None or zone.in_parallel:
        return True
    alike = (
        each
        for each in normal.faults_at(zone, fault.element)
        if (each.phases, each.to_ground, each.resistance_ohm)
        == (fault.phases, fault.to_ground, fault.resistance_ohm)
    )
    return all(normal.response(zone, each).is_cleared for each in alike)
