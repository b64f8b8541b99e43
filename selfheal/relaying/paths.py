"""The ways by which current reaches a fault, the devices on them, and how long each takes."""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from selfheal.grid import Element, Supply, Topology
from selfheal.powerflow.results import Floats
from selfheal.relaying.curves import Relays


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


def measured_a(topology: Topology, currents_a: Floats, name: str) -> list[float]:
    """Of `phase_fault_currents`, a device's own: by phase, and then to ground.

    A source's breaker measures none.
    """
    if (branch_name := topology.switches[name].branch) is None:
        return []
    branch = topology.branch_index[branch_name]
    ends = (end for end, at in enumerate(topology.end_switches[branch]) if at == name)
    by_end: list[list[float]] = [currents_a[branch, end].tolist() for end in ends]
    return max(by_end, key=max)


def operating_times(
    relays: Relays,
    devices: Sequence[str],
    shots_taken: Callable[[str], int],
    measured: Callable[[str], Sequence[float]],
) -> dict[str, float]:
    """How long each device of a path that sees the fault takes to time out, nearest first."""
    times: dict[str, float] = {}
    for place, name in enumerate(devices):
        if relays.topology.switches[name].branch is None and place > 0:
            break  # the upstream grid does not back up the feeders
        relay, shots, currents_a = relays[name], shots_taken(name), measured(name)
        phase_a = max(currents_a[:3], default=0)
        seconds = relay.operation(shots, phase_a, *currents_a[3:]).seconds
        is_passed_over = times or (relay.pickup_a and phase_a <= relay.pickup_a)
        if relay.characteristic(shots) is None and not is_passed_over:
            seconds = min(seconds, relays.defaults.trip_s)
        if seconds < inf:
            times[name] = seconds
    return times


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
