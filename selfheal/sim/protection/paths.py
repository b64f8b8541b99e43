"""The ways by which current reaches a fault, and the devices on them."""

from typing import NamedTuple

from selfheal.grid import Element, Supply
from selfheal.sim.plant import ActiveFault


class FaultPath(NamedTuple):
    """From a fault to a source, nearest first."""

    devices: tuple[str, ...]
    ends: list[tuple[int, int]]  # (branch, bus)


def fault_paths(fault: Element, supply: Supply) -> list[FaultPath]:
    """One route in a radial grid; in a meshed one, one through each nearest feeding device."""
    topology, state = supply.topology, supply.state
    if not supply.chords:
        return [_path(fault, supply)]
    own = _unit_protection(fault, supply)
    if own:
        return [FaultPath((name,), supply.ends_to_source(fault)) for name in own]
    zone = topology.zone(fault, lambda switch: switch.name in state or switch.device is not None)
    around = [name for name in zone.boundary if name not in state]
    alone = (topology.supply(state.union(around) - {name}) for name in around)
    return [_path(fault, fed) for fed in alone if fed.is_live(fault)]


def is_shadowed(fault: ActiveFault, others: list[ActiveFault], supply: Supply) -> bool:
    """Whether a bolted fault nearer the source takes all the current."""
    case = supply.topology.case
    bolted = {o.element for o in others if o is not fault and _takes_all(o, fault)}
    return any(
        not bolted.isdisjoint(
            (Element("branch", case.branches[branch].name), Element("bus", case.buses[bus].name))
        )
        for branch, bus in supply.ends_to_source(fault.element)
    )


def _takes_all(nearer: ActiveFault, fault: ActiveFault) -> bool:
    on_all = (
        not (nearer.phases and fault.phases) or nearer.phases.joined(fault.phases) == nearer.phases
    )
    return on_all and nearer.given.resistance_ohm == 0


def _path(fault: Element, supply: Supply) -> FaultPath:
    switches = supply.topology.switches
    devices = tuple(name for name in supply.switches_to_source(fault) if switches[name].device)
    return FaultPath(devices, supply.ends_to_source(fault))


def _unit_protection(fault: Element, supply: Supply) -> list[str]:
    """The switches of a faulted transformer in parallel, if they can clear it by themselves."""
    topology = supply.topology
    if fault.kind != "branch" or not topology.is_transformer(topology.branch_index[fault.name]):
        return []
    branch = topology.branch_index[fault.name]
    own = [
        name
        for name in topology.switches_of(branch)
        if topology.switches[name].kind != "manual" and name not in supply.state
    ]
    without = topology.supply(supply.state.union(own))
    in_parallel = not any(without.changes_since(supply))
    return own if in_parallel and not without.is_live(fault) else []
