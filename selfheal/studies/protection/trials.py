"""The faults that are tried in a zone, and the margin that each leaves to the backup."""

from collections.abc import Iterator
from math import ceil, inf
from typing import Any

from selfheal.grid import Device, Element
from selfheal.grid.phases import letters_of
from selfheal.relaying.clearing import lockouts, trips_to_lockout
from selfheal.relaying.curves import Relays
from selfheal.relaying.state import FaultResponse, StateProtection
from selfheal.relaying.zones import ProtectionZone, feeding
from selfheal.scenario.fault_types import FaultType
from selfheal.studies.protection.tables import TriedFault

MOST_INNER_PLACES = 100  # of one zone; its head and all its far ends are tried besides
UNBOUNDED_A = 1e7  # such a current has met no impedance at all


def responses_in(state: StateProtection, zone: ProtectionZone) -> Iterator[FaultResponse]:
    """The current is greatest at the head and least at a far end. Curves may cross between."""
    ends, heads = state.far_ends(zone), zone.elements[:1]
    if len(zone.devices) == 1:  # a fault on the source's own bus passes no branch
        (source,) = heads
        heads = [each for each in zone.elements if feeding(state.supply, each) == source]
        ends = [each for each in ends if each != source]
    places = [*((each, 0.0) for each in heads), *((each, 1.0) for each in ends)]
    if state.relays[zone.device].slow and not zone.in_parallel:
        places += _inner_places(zone, frozenset(ends))
    faults = (fault for place in places for fault in state.faults_at(zone, *place))
    return (state.response(zone, fault) for fault in dict.fromkeys(faults))


def _inner_places(zone: ProtectionZone, ends: frozenset[Element]) -> list[tuple[Element, float]]:
    inner = [each for each in zone.elements if each.kind == "branch" or each not in ends]
    return [(element, 0.5) for element in inner[:: ceil(len(inner) / MOST_INNER_PLACES) or 1]]


def tried(relays: Relays, zone: ProtectionZone, response: FaultResponse) -> TriedFault:
    fault, own_a = response.fault, response.measured_a[zone.device]
    kinds: tuple[FaultType, ...] = ("line-to-ground", "double-line-to-ground", "three-phase")
    current_a = max(own_a[:3], default=0)
    outcome: dict[str, Any] = {}
    if not zone.in_parallel:
        outcome = _trips(relays, zone, response) | _margin(relays, zone, response)
    return TriedFault(
        **{fault.element.kind: fault.element.name},
        position=fault.position if fault.element.kind == "branch" else None,
        type=kinds[fault.phases.bit_count() - 1] if fault.to_ground else "line-to-line",
        phases=letters_of(fault.phases),
        resistance_ohm=fault.resistance_ohm,
        current_a=round(current_a, 3) if current_a < UNBOUNDED_A else None,
        ground_a=round(sum(own_a[3:]), 3),
        **{k: round(v, 6) if isinstance(v, float) else v for k, v in outcome.items()},
    )


def _trips(relays: Relays, zone: ProtectionZone, response: FaultResponse) -> dict[str, Any]:
    """The time of a device with no curve is only the timeline's assumption, so it is left out."""
    if not response.shots:
        return {}
    first, last = response.shots[0][0], lockouts(response.shots)
    found: dict[str, Any] = {"first_trip": first.device}
    if relays[first.device].slow:
        found["first_trip_s"] = first.at_s
    # A device with a twin does not stop the current, so the shots after its trip are unknown.
    if last and zone.twinned.isdisjoint(e.device for shot in response.shots[:-1] for e in shot):
        found["cleared_by"] = last[0].device
        if all(relays[each.device].slow for shot in response.shots for each in shot):
            found |= {"clearing_s": last[0].clearing_s, "lockout_s": last[0].at_s}
    return found


def _margin(relays: Relays, zone: ProtectionZone, response: FaultResponse) -> dict[str, Any]:
    """A backup's earlier shots may be fast on purpose, so it is its last that must wait."""
    found: dict[str, Any] = {}
    alone = trips_to_lockout(relays, zone.devices[:1], response.measured_a)
    if lockouts(alone) and relays[zone.device].slow:
        found["own_s"] = max(shot[0].clearing_s for shot in alone)
    last_shots = {
        name: relays[name].response(relays[name].shots - 1, response.measured_a[name])
        for name in zone.devices[1:]
    }
    backup = min(last_shots, key=lambda name: last_shots[name].seconds, default=None)
    if backup and (timeout_s := last_shots[backup].seconds) < inf:
        clearing_s = timeout_s + last_shots[backup].interrupting_s
        found |= {"backup": backup, "backup_timeout_s": timeout_s, "backup_clearing_s": clearing_s}
        if "own_s" in found:
            found["margin_s"] = timeout_s - found["own_s"]
    return found


def missing_columns(device: Device) -> tuple[str, ...]:
    """Those of protection.csv that are blank, and for which the timeline has to assume a value."""
    fast = (device.fast_tcc, device.fast_time_dial)
    stated = {
        "curve": device.curve or device.tcc or device.time_dial,
        "pickup_a": device.pickup_a,
        "time_dial": device.time_dial or device.tcc,
        "fast_time_dial": not device.fast_shots or any(fast),
        "ground_time_dial": not device.ground_pickup_a
        or device.ground_time_dial
        or device.ground_tcc,
    }
    return tuple(column for column, value in stated.items() if not value)
