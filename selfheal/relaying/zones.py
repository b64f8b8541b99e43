"""The protection zones of a switching state: for each device, what it is the nearest to."""

from dataclasses import dataclass, field

from selfheal.grid import NONE, Element, Supply
from selfheal.grid.phases import Phases
from selfheal.relaying.paths import fault_paths


@dataclass(eq=False)
class ProtectionZone:
    devices: tuple[str, ...]  # its own, and then those on the way to the source, its breaker last
    elements: list[Element] = field(default_factory=list)  # each after the one that feeds it
    transferred: set[Element] = field(default_factory=set)  # those not fed as in the normal state
    is_backwards: bool = False  # its device is fed from the side that it normally feeds
    in_parallel: bool = False  # one device alone does not clear it
    twinned: frozenset[str] = frozenset()  # those upstream that have another way in parallel
    is_service: bool = False  # it is a service transformer with a device of its own
    services: int = 0  # the branches of service transformers and drops that are left out of it

    @property
    def device(self) -> str:
        return self.devices[0]


def protection_zones(supply: Supply, normal: Supply) -> list[ProtectionZone]:
    """Each after the one that feeds it. A source's breaker has all up to the first devices.

    A feeder's devices are not meant to see through a three-phase case's service transformers, so
    those belong to no zone, unless they have a device of their own.
    """
    topology, state, case = supply.topology, supply.state, supply.topology.case
    services = topology.derived(Phases).services if case.is_three_phase else frozenset()
    on_cycles = {branch for chord in supply.chords for branch in supply.cycle(chord)}
    zones: list[ProtectionZone] = []

    def beyond(zone: ProtectionZone, name: str | None, branch: int, bus: int) -> ProtectionZone:
        """The zone past one end of a branch that is fed from `bus`."""
        if name is None or name == zone.device or topology.switches[name].device is None:
            return zone
        fed_from = normal.feeding_bus(Element("branch", case.branches[branch].name))
        carries = topology.conducts(branch, normal.state) and fed_from != NONE
        zones.append(
            ProtectionZone(
                (name, *zone.devices),
                is_backwards=carries and fed_from != bus and branch not in on_cycles,
                in_parallel=branch in on_cycles,
                is_service=branch in services,
            )
        )
        return zones[-1]

    def add(zone: ProtectionZone, element: Element, is_moved: bool, branch: int = NONE) -> None:
        if branch in services and not zone.is_service:
            zone.services += element.kind == "branch"
            return
        zone.elements.append(element)
        if is_moved:
            zone.transferred.add(element)

    at_bus: dict[int, tuple[ProtectionZone, bool]] = {}
    for bus in supply.order:
        if supply.parent[bus] == NONE:
            zones.append(ProtectionZone((topology.source_switch[bus],)))
            at_bus[bus] = zones[-1], False
        zone, is_moved = at_bus[bus]
        add(zone, Element("bus", case.buses[bus].name), is_moved, supply.parent_branch[bus])
        for branch, near_switch, far_switch, far in topology.hops[bus]:
            element = Element("branch", case.branches[branch].name)
            if supply.feeding_bus(element) != bus:
                continue
            own = beyond(zone, near_switch, branch, bus)
            has_moved = is_moved or normal.feeding_bus(element) != bus
            add(own, element, has_moved, branch)
            if on_cycles and topology.is_transformer(branch):  # its own switches may clear it
                own.in_parallel |= branch in on_cycles or not topology.conducts(branch, state)
            if supply.parent_branch[far] == branch and far_switch not in state:
                has_moved |= not topology.conducts(branch, normal.state)
                at_bus[far] = beyond(own, far_switch, branch, bus), has_moved
    zones = [zone for zone in zones if zone.elements]
    for zone in zones if supply.chords else ():
        if not zone.in_parallel:  # of the ways in parallel above it, the timeline takes this one
            zone.devices = fault_paths(zone.elements[0], supply)[0].devices
            zone.twinned = frozenset(topology.switches_on(on_cycles)).intersection(zone.devices)
    return zones


def feeding(supply: Supply, element: Element) -> Element | None:
    """The live element next to it on the way to the source. None at a source."""
    case, bus = supply.topology.case, supply.feeding_bus(element)
    if element.kind == "branch":
        return Element("bus", case.buses[bus].name)
    branch = supply.parent_branch[bus]
    return None if branch == NONE else Element("branch", case.branches[branch].name)
