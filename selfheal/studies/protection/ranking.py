"""From what each state shows to one ranked list of findings, and a verdict on each device."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from math import ceil, inf

from selfheal.grid import Topology
from selfheal.powerflow.pickups import Pickups
from selfheal.studies.contingency.outages import FaultZone
from selfheal.studies.protection.checks import Sighting
from selfheal.studies.protection.sweep import StateFindings, lacking, verdict_of
from selfheal.studies.protection.tables import (
    FINDING_KINDS,
    DeviceRow,
    FindingKind,
    ProtectionFinding,
    StudiedState,
)
from selfheal.studies.protection.trials import missing_columns

FEW = 3
WORSE = 0.02  # than in the normal state by this share: less is not worth a mention


def rank_findings(states: Sequence[StateFindings]) -> tuple[ProtectionFinding, ...]:
    """By kind; then those of the normal state; then the worst. Load that trips comes second."""
    alike: dict[object, dict[str | None, Sighting]] = defaultdict(dict)
    for state in states:
        for each in state.sightings:
            alike[each.kind, each.device, each.other][state.after] = each

    def rank(pair: tuple[ProtectionFinding, float]) -> tuple[float, bool, float]:
        finding, size = pair
        trips = (finding.load_pct or 0) > 100
        return 0.5 if trips else FINDING_KINDS.index(finding.kind), not finding.in_normal, -size

    return tuple(finding for finding, _ in sorted(map(_merged, alike.values()), key=rank))


def _merged(by_state: dict[str | None, Sighting]) -> tuple[ProtectionFinding, float]:
    normal = by_state.get(None)
    floor = normal.size + WORSE * abs(normal.size) if normal else -inf
    after = tuple(name for name, each in by_state.items() if name and each.size > floor)
    worst_after = max(after, key=lambda name: by_state[name].size, default=None)
    worst, factors = by_state[worst_after], [each.slower for each in by_state.values()]
    shown = normal or worst
    advice = shown.advice
    if all(factors):
        factor = ceil(100 * max(filter(None, factors)) + 1e-3) / 100
        advice = f"{factor:g} times the time dials of {worst.other} would give the margin."
    finding = ProtectionFinding(
        kind=worst.kind,
        device=worst.device,
        other=worst.other,
        in_normal=normal is not None,
        after=after,
        worst_after=worst_after,
        text=shown.text,
        worse=None if shown is worst else worst.text,
        advice=advice,
        **shown.figures,
    )
    return finding, shown.size


def grouped(findings: Sequence[ProtectionFinding]) -> list[list[ProtectionFinding]]:
    """Many of one kind against one device upstream go together, as one change may mend them."""
    keys = [(each.kind, each.in_normal, each.other) for each in findings]
    counts = Counter(keys)
    groups: dict[object, list[ProtectionFinding]] = defaultdict(list)
    for i, (key, each) in enumerate(zip(keys, findings, strict=True)):
        groups[key if each.other and counts[key] > FEW else i].append(each)
    return list(groups.values())


def device_rows(
    topology: Topology, states: Sequence[StateFindings], findings: Sequence[ProtectionFinding]
) -> tuple[DeviceRow, ...]:
    """A finding counts against both of its devices. The first of `states` is the normal one."""
    kinds: dict[str | None, set[FindingKind]] = defaultdict(set)
    for each in findings:
        kinds[each.device].add(each.kind)
        kinds[each.other].add(each.kind)
    reasons: dict[str, str | None] = {}
    greatest_a: dict[str, float] = {}
    for state in states:
        for row in state.zones:
            reason = row.unchecked and row.unchecked + f" after {row.after}" * bool(row.after)
            reasons[row.device] = reasons.get(row.device) or reason
        for name, load_a in state.loads_a.items():
            greatest_a[name] = round(max(greatest_a.get(name, 0), load_a), 3)
    pickups = topology.derived(Pickups)
    pickups_a, rows = dict(zip(pickups.names, pickups.pickup_a.tolist(), strict=True)), []
    for name, switch in topology.switches.items():
        if switch.branch and switch.device:
            missing = missing_columns(switch.device)
            unchecked = reasons.get(name, "it feeds nothing in any state that was studied")
            unchecked = lacking(None, missing) if missing else unchecked
            own = tuple(kind for kind in FINDING_KINDS if kind in kinds[name])
            normal_a = states[0].loads_a.get(name)
            rows.append(
                DeviceRow(
                    device=name,
                    kind=switch.device.kind,
                    verdict=verdict_of(own, unchecked),
                    findings=own,
                    missing=missing,
                    unchecked=unchecked,
                    pickup_a=pickups_a.get(name),
                    load_a=normal_a and round(normal_a, 3),
                    greatest_load_a=greatest_a.get(name),
                )
            )
    return tuple(rows)


def studied_states(
    zones: Sequence[FaultZone],
    states: Sequence[StateFindings],
    findings: Sequence[ProtectionFinding],
) -> tuple[StudiedState, ...]:
    """`states` are the normal one, and then one for each of the `zones`."""
    kinds: dict[str, set[FindingKind]] = defaultdict(set)
    for each in findings:
        for name in each.after:
            kinds[name].add(each.kind)
    normal, *others = states
    return tuple(
        StudiedState(
            after=zone.branches[0],
            branches=zone.branches,
            close=tuple(sorted(normal.state - each.state)),
            open=tuple(sorted(each.state - normal.state)),
            zones=len(each.zones),
            findings=tuple(kind for kind in FINDING_KINDS if kind in kinds[zone.branches[0]]),
        )
        for zone, each in zip(zones, others, strict=True)
    )
