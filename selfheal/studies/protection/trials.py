"""The faults that are tried in a zone, and the margin that each leaves to the backup."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import inf
from typing import Any

from selfheal.grid import Device, Element
from selfheal.grid.phases import ALL_PHASES, letters_of
from selfheal.relaying.clearing import lockouts, trips_to_lockout
from selfheal.relaying.curves import Relays
from selfheal.relaying.state import FaultResponse, StateProtection
from selfheal.relaying.zones import ProtectionZone, feeding
from selfheal.scenario.fault_types import FaultType
from selfheal.studies.protection.tables import TriedFault

CURRENT_STEP = 1.05  # between two neighbouring faults on the way along a zone
LEAST_STEP = 1 / 64  # of a branch
WEAKEST_ENDS = 3
UNBOUNDED_A = 1e6  # such a current has met no impedance to speak of


def ends_to_try(
    state: StateProtection, zone: ProtectionZone, normal: StateProtection | None
) -> list[Element]:
    """The zone's far ends. Of those that are fed as in the `normal` state, only the weakest.

    Their currents are the same as there, but for what the load adds in a three-phase case.
    """
    ends = [each for each in state.far_ends(zone) if feeding(state.supply, each)]
    if normal is None:
        return ends
    kept, by_phases = set(ends), defaultdict(list)
    for end in ends:
        before = normal.zone_of.get(end)
        if before and before.devices == zone.devices and end not in zone.transferred:
            responses = [normal.response(before, each) for each in normal.faults_at(before, end)]
            if all(each.is_cleared for each in responses):
                by_phases[normal.live_phases(end)].append((_least_a(before, responses), end))
    for alike in by_phases.values():
        kept.difference_update(end for _, end in sorted(alike)[WEAKEST_ENDS:])
    return [end for end in ends if end in kept]


def responses_in(
    state: StateProtection, zone: ProtectionZone, ends: Sequence[Element]
) -> list[FaultResponse]:
    """The current is greatest at the head and least at a far end. Curves may cross between."""
    heads = zone.elements[:1]
    if len(zone.devices) == 1:  # a fault on the source's own bus passes no branch
        heads = [each for each in zone.elements if feeding(state.supply, each) == heads[0]]
    found = [each for head in heads for each in _responses_at(state, zone, head, 0)]
    weakest: dict[int, tuple[float, Element]] = {}  # by its phases
    for end in ends:
        found += (own := _responses_at(state, zone, end, 1))
        phases, entry = state.live_phases(end), (_least_a(zone, own), end)
        weakest[phases] = min(weakest.get(phases, entry), entry)
    if state.relays[zone.device].slow and not zone.in_parallel:
        for phases, (_, end) in weakest.items():
            found += _on_the_way(state, zone, end, phases)
    return list({each.fault: each for each in found}.values())


def _on_the_way(
    state: StateProtection, zone: ProtectionZone, end: Element, phases: int
) -> Iterator[FaultResponse]:
    """Halves the way from the head to an end, until the current falls in small steps along it."""
    way = [each for each in state.way_up(zone, end) if each.kind == "branch"][::-1]

    def responses(place: float) -> list[FaultResponse]:
        """`place` counts branches from the head."""
        index = min(int(place), len(way) - 1)
        return _responses_at(state, zone, way[index], place - index, phases)

    def greatest_a(place: float) -> float:
        return max((max(each.measured_a[zone.device][:3]) for each in responses(place)), default=0)

    stretches = [(0.0, float(len(way)))] if way else []
    while stretches:
        near, far = stretches.pop()
        if far - near > LEAST_STEP and greatest_a(near) > CURRENT_STEP * greatest_a(far):
            middle = (near + far) // 2 if far - near > 1 else (near + far) / 2
            yield from responses(middle)
            stretches += [(near, middle), (middle, far)]


def _responses_at(
    state: StateProtection,
    zone: ProtectionZone,
    at: Element,
    along: float,
    phases: int = ALL_PHASES,
) -> list[FaultResponse]:
    faults = state.faults_at(zone, at, along)
    return [state.response(zone, each) for each in faults if not each.phases & ~phases]


def _least_a(zone: ProtectionZone, responses: Sequence[FaultResponse]) -> float:
    return min((max(each.measured_a[zone.device][:3]) for each in responses), default=inf)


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
