"""Where crews work, and how long they take to get there and to repair. See docs/crews.md."""

from selfheal.grid import Element, Topology
from selfheal.grid.distances import Distances
from selfheal.scenario.settings import Settings

CREW_STAYS_S = 300  # after its last work, a switching crew stays for further orders in its area


def depot_of(topology: Topology, settings: Settings) -> str:
    """The bus at which crews start: `crews.depot`, or else the first source."""
    return settings.crews.depot or topology.case.buses[min(topology.source_switch)].name


def site_of(topology: Topology, kind: str, name: str) -> str:
    """The bus to which a crew goes for work on a "bus", a "branch" or a "switch"."""
    if kind == "switch":
        return topology.switches[name].ends[0]
    return name if kind == "bus" else topology.case.branches[topology.branch_index[name]].from_bus


def travel_s(
    topology: Topology, settings: Settings, to_bus: str, from_bus: str | None = None
) -> float:
    """The drive from a bus, or from the depot. With no `crews.speed_kmh` it takes no time."""
    if settings.crews.speed_kmh is None:
        return 0.0
    km = topology.derived(Distances).km(to_bus, from_bus or depot_of(topology, settings))
    return round(3600 * km / settings.crews.speed_kmh, 3)


def manual_operation_s(
    topology: Topology, settings: Settings, switch: str, from_bus: str | None = None
) -> float:
    """From the order to a free switching crew until the switch has moved.

    `from_bus` is where the incident's crew stands, or None if it has yet to be called out.
    """
    if settings.crews.speed_kmh is None and from_bus is None:
        return settings.switching.manual_s
    site = site_of(topology, "switch", switch)
    return travel_s(topology, settings, site, from_bus) + settings.switching.manual_step_s


def usual_repair_s(topology: Topology, settings: Settings, element: Element) -> float:
    """The `repair_h` of the branch or the bus, or else `crews.repair_s`."""
    if element.kind == "branch":
        repair_h = topology.case.branches[topology.branch_index[element.name]].repair_h
    else:
        repair_h = topology.case.buses[topology.bus_index[element.name]].repair_h
    return settings.crews.repair_s if repair_h is None else repair_h * 3600
