"""The checks on one zone and on one device's load, and the words for what they find."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any, NamedTuple

from selfheal.grid import Element
from selfheal.grid.names import element_label
from selfheal.relaying.clearing import lockouts, trips_to_lockout
from selfheal.relaying.state import FaultResponse, StateProtection
from selfheal.relaying.zones import ProtectionZone
from selfheal.studies.protection.tables import FindingKind, TriedFault
from selfheal.studies.protection.trials import tried

Trials = Sequence[tuple[FaultResponse, TriedFault]]


class Sighting(NamedTuple):
    """A finding as one state shows it."""

    kind: FindingKind
    device: str
    other: str | None
    size: float  # how bad it is, among those of its kind
    text: str
    advice: str
    figures: dict[str, Any]  # further fields of a `ProtectionFinding`
    slower: float | None = None  # the factor on the backup's time that would give the margin


class DeviceLoad(NamedTuple):
    current_a: float
    pickup_a: float
    is_ground: bool = False
    without_der: bool = False

    @property
    def pct(self) -> float:
        return 100 * self.current_a / self.pickup_a


def zone_sightings(
    state: StateProtection,
    zone: ProtectionZone,
    ends: Sequence[Element],
    trials: Trials,
    margin_s: float,
) -> list[Sighting]:
    backwards = [_fed_backwards(state, zone)] if zone.is_backwards else []
    if zone.in_parallel:
        return backwards
    return [
        *_unseen(state, zone, ends),
        *_margins(state, zone, trials, margin_s),
        *_unsaved_fuse(state, zone, trials),
        *backwards,
    ]


def _unseen(
    state: StateProtection, zone: ProtectionZone, ends: Sequence[Element]
) -> Iterator[Sighting]:
    if not (responses := state.unseen(zone, ends)):
        return
    elements = dict.fromkeys(each.fault.element for each in responses)
    places = tuple(element_label(state.topology, element) for element in elements)
    weakest = min(responses, key=lambda each: max(each.measured_a[zone.device][:3]))
    fault = tried(state.relays, zone, weakest)
    ground = f" ({amperes(fault.ground_a)} to ground)" if fault.type == "line-to-ground" else ""
    others = f" Faults are unseen at {len(places):,} places, from {places[0]} on." * (
        len(places) > 1
    )
    text = (
        f"No device clears {fault}: it draws only {amperes(fault.current_a)}{ground} "
        f"through {zone.device}.{others}"
    )
    advice = f"Lower a pick-up of {zone.device}, or add a device upstream of {places[0]}."
    if state.is_ungrounded(weakest.fault.element) and fault.type == "line-to-ground":
        advice = "The grid is ungrounded there, so no overcurrent device can see such a fault."
    elif not zone.transferred.isdisjoint(elements):
        advice += " The setting controller.keep_protection refuses such a transfer."
    figures = {"places": places, "fault": fault}
    yield Sighting("unseen", zone.device, None, len(places), text, advice, figures)


def _margins(
    state: StateProtection, zone: ProtectionZone, trials: Trials, margin_s: float
) -> Iterator[Sighting]:
    """One for each device upstream that is too quick, at the fault where it is most so."""
    device = zone.device
    for backup in zone.devices[1:]:
        blind = [
            fault
            for response, fault in trials
            if backup in (each.device for each in lockouts(response.shots)[:1])
            and not lockouts(trips_to_lockout(state.relays, [device], response.measured_a))
        ]
        close = [f for _, f in trials if f.backup == backup and f.margin_s is not None]
        close = [f for f in close if (f.margin_s or 0) < margin_s or not f.margin_s]
        if blind:
            fault = min(blind, key=lambda each: each.current_a or inf)
            text = (
                f"{device} does not see {fault} ({amperes(fault.current_a)}), so {backup} clears "
                "it, and cuts off more than it need."
            )
            advice = f"Lower a pick-up of {device}, or give it a smaller link if it is a fuse."
            yield Sighting("miscoordination", device, backup, inf, text, advice, {"fault": fault})
        elif close:
            yield _short_margin(state, device, backup, close, margin_s)


def _short_margin(
    state: StateProtection, device: str, backup: str, faults: list[TriedFault], margin_s: float
) -> Sighting:
    fault = min(faults, key=lambda each: each.margin_s or 0)
    least_s, own_s, timeout_s = fault.margin_s or 0, fault.own_s or 0, fault.backup_timeout_s or 0
    kind: FindingKind = "low_margin" if least_s > 0 else "miscoordination"
    verb = "is too close behind" if least_s > 0 else "beats"
    text = (
        f"{backup} {verb} {device}: the margin is {least_s:.3f} s. For {fault} "
        f"({amperes(fault.current_a)}), {device} needs {own_s:.3f} s, and {backup} times out "
        f"after {timeout_s:.3f} s."
    )
    slower = None
    relay, row = state.relays[backup], state.topology.switches[backup].device
    if row and not (row.delay_s or row.kind == "fuse" or any(relay.instantaneous)):
        slower = max(((f.own_s or 0) + margin_s) / (f.backup_timeout_s or inf) for f in faults)
    advice = f"Slow {backup} down, or speed {device} up."
    figures = {"margin_s": least_s, "fault": fault}
    return Sighting(kind, device, backup, -least_s, text, advice, figures, slower)


def _unsaved_fuse(
    state: StateProtection, zone: ProtectionZone, trials: Trials
) -> Iterator[Sighting]:
    relays, fuse = state.relays, zone.device
    savers = [name for name in zone.devices[1:] if relays[name].fast_shots]
    if not (savers and state.topology.switches[fuse].kind == "fuse" and relays[fuse].slow):
        return
    blown = [
        (response, fault)
        for response, fault in trials
        if any(each.device == fuse for shot in response.shots[:1] for each in shot)
    ]
    if not blown:
        return
    response, fault = max(blown, key=lambda pair: pair[1].current_a or inf)
    saver, least_a = savers[0], min(each.current_a or inf for _, each in blown)
    fast = relays[saver].response(0, response.measured_a[saver])
    fast_s = fast.seconds + fast.interrupting_s
    shot = f"the fast shot needs {fast_s:.3f} s" if fast_s < inf else f"{saver} sees nothing"
    some = "any fault" if len(blown) == len(trials) else f"some faults, from {amperes(least_a)} up"
    text = (
        f"The fast shot of {saver} does not save fuse {fuse} from {some}. For {fault} "
        f"({amperes(fault.current_a)}), the fuse blows after {fault.own_s or 0:.3f} s, and {shot}."
    )
    advice = "A temporary fault there needs a crew. A larger link or a faster shot would save it."
    share = len(blown) / len(trials)
    yield Sighting("fuse_not_saved", fuse, saver, share, text, advice, {"fault": fault})


def _fed_backwards(state: StateProtection, zone: ProtectionZone) -> Sighting:
    upstream = f", through {zone.devices[1]}" if len(zone.devices) > 2 else ""
    text = (
        f"{zone.device} is fed backwards{upstream}: what is normally its source side is its load."
    )
    advice = (
        "It is taken to trip either way. If it is directional, it needs a second setting group."
    )
    if state.topology.switches[zone.device].kind == "fuse":
        advice = "A fuse works either way, but its size was chosen for its normal side."
    return Sighting("fed_backwards", zone.device, None, len(zone.elements), text, advice, {})


def load_sighting(device: str, load: DeviceLoad) -> Sighting:
    current = f"{amperes(load.current_a)} of {'unbalance' if load.is_ground else 'load'}"
    text = (
        f"{device} carries {current}{' while the DER are off' * load.without_der}: "
        f"{load.pct:.0f} % of its {'ground ' * load.is_ground}pick-up of {amperes(load.pickup_a)}."
    )
    outcome = "It would trip with no fault" if load.pct > 100 else "Cold load may trip it"
    advice = f"{outcome}. Raise the pick-up if its reach allows, or move load away."
    figures = {"load_pct": round(load.pct, 3)}
    return Sighting("load_near_pickup", device, None, load.pct, text, advice, figures)


def amperes(current_a: float | None) -> str:
    if current_a is None or current_a == inf:
        return "an unbounded current"
    return f"{current_a:,.0f} A" if current_a >= 10 else f"{current_a:.1f} A"
