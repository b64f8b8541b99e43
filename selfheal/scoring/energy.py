"""Weighted energy not supplied: that of a run, and the least that any controller could leave.

The bound gives a controller every advantage but the impossible ones. Each repair begins at its
fault, switching takes no time and meets no limit, and every store is full and has no losses.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import fsum
from typing import NamedTuple

from selfheal.events.types import Event, SupplyChanged
from selfheal.grid import Element, State, Topology
from selfheal.grid.phases import Phases
from selfheal.grid.units import Unit, Units, energised
from selfheal.results import Summary, summarise
from selfheal.scenario import Fault, Scenario
from selfheal.scenario.fault_types import faulted_phases
from selfheal.scenario.profiles import spans_between
from selfheal.scenario.travel import usual_repair_s

CLEARING_S = 60  # for so long after a fault, reclosings may still give supply
LEAST_LOAD_SHARE = 0.8  # of its nominal power, that a load draws at a low voltage


def weights_of(topology: Topology) -> list[float]:
    """By bus: its priority's weight, scaled so that the mean over the whole load is 1."""
    demand = topology.demand
    total_kw = fsum(demand.kw)
    pairs = zip(demand.kw, demand.weighted_pct, strict=True)
    return [pct / 100 * total_kw / kw if kw else 0 for kw, pct in pairs]


def weighted_kwh(scenario: Scenario, summary: Summary, until_s: float) -> float:
    """Load that is out at the run's end stays out until `until_s`."""
    out = (bus for each in summary.unrestored for bus in each.buses)
    return _weighted_kwh(scenario, summary, out, until_s)


def weighted_kwh_so_far(scenario: Scenario, events: Sequence[Event], until_s: float) -> float:
    """The same for a run that was cut short."""
    out: set[str] = set()
    for event in events:
        if isinstance(event, SupplyChanged):
            out = out.difference(event.restored).union(event.lost)
    return _weighted_kwh(scenario, summarise(scenario.case, events), out, until_s)


def _weighted_kwh(
    scenario: Scenario, summary: Summary, out: Iterable[str], until_s: float
) -> float:
    topology = scenario.case.topology
    weights, index, kw = topology.derived(weights_of), topology.bus_index, topology.demand.kw
    found = [weights[index[each.bus]] * each.energy_not_supplied_kwh for each in summary.buses]
    hours = _hours(scenario, summary.end_s, until_s).load if until_s > summary.end_s else 0
    return fsum((*found, *(weights[index[bus]] * kw[index[bus]] * hours for bus in out)))


class FaultOutage(NamedTuple):
    """The least time for which a fault is there, and keeps its zone without supply."""

    fault: Fault
    from_s: float
    to_s: float


class Hours(NamedTuple):
    """Of a stretch of time, plain and times the profile's factors."""

    plain: float
    load: float
    generation: float


def least_weighted_kwh(scenario: Scenario, until_s: float) -> float:
    outages = list(_outages(scenario))
    switching, crews = scenario.settings.switching, scenario.settings.crews
    # A crew may set out before any fault, or be on site from a repair.
    journey_s = switching.manual_s if crews.speed_kmh is None else 0
    by_hand_s = min((journey_s, *(each.to_s for each in outages)))
    by_hand_s *= bool(scenario.case.topology.manual_switches)
    times_s = {by_hand_s, *(t_s for each in outages for t_s in each[1:])}
    found = []
    for from_s, to_s in pairwise(sorted({min(t_s, until_s) for t_s in times_s})):
        faults = [each.fault for each in outages if each.from_s <= from_s < each.to_s]
        if faults:
            hours = _hours(scenario, from_s, to_s)
            found.append(_least_during(scenario, faults, hours, by_hand=from_s >= by_hand_s))
    return fsum(found)


def _outages(scenario: Scenario) -> Iterator[FaultOutage]:
    """A fault that may clear by itself, or that a device may not see, need cost nothing."""
    struck: set[Element] = set()
    for fault in scenario.faults:
        place = fault.element
        is_repeat = place in struck  # so that the first one's repair may end it too
        struck.add(place)
        if is_repeat or fault.clears_after_trips or fault.resistance_ohm:
            continue
        repair_s = usual_repair_s(scenario.case.topology, scenario.settings, place)
        ends_s = [fault.end_s, None if fault.repair_s is None else fault.at_s + fault.repair_s]
        to_s = min((t_s for t_s in ends_s if t_s is not None), default=fault.at_s + repair_s)
        yield FaultOutage(fault, fault.at_s + CLEARING_S, to_s)


def _hours(scenario: Scenario, from_s: float, to_s: float) -> Hours:
    profile = scenario.settings.profile
    spans = [(step, (b - a) / 3600) for step, a, b in spans_between(profile, from_s, to_s)]
    return Hours(
        (to_s - from_s) / 3600,
        fsum(step.load * h for step, h in spans) * scenario.settings.grid.load_scale,
        fsum(step.generation * h for step, h in spans),
    )


def _least_during(scenario: Scenario, faults: list[Fault], hours: Hours, by_hand: bool) -> float:
    topology = scenario.case.topology
    fixed = frozenset() if by_hand else topology.manual_switches
    on_some_phases = [fault for fault in faults if _leaves_phases_live(topology, fault)]
    on_all = [fault.element for fault in faults if fault not in on_some_phases]
    whole = _best_state(topology, on_all, fixed)
    shares = dict.fromkeys(topology.supply(whole).de_energised, 1.0)
    for fault in on_some_phases:
        for bus, share in _shares_on_phases(topology, fault, fixed):
            shares[bus] = max(share, shares.get(bus, 0))
    never_fed = topology.supply(topology.normal).de_energised
    kwh = {
        b: topology.demand.kw[b] * hours.load * s for b, s in shares.items() if b not in never_fed
    }
    units = topology.derived(Units)
    holding = frozenset(
        unit.name
        for unit in units.grid_forming
        if not any(_is_in_zone(topology, unit, place, whole) for place in on_all)
    )
    islands, weights = energised(topology, whole, holding), topology.derived(weights_of)
    reach = [islands.below([root]) for root in islands.islands]
    if holding and on_some_phases:
        reach = [list(range(len(weights)))]
    for buses in reach:
        left_kwh = fsum(_most_kwh(unit, hours) for unit in units.at(buses)) / _least_share(scenario)
        for bus in sorted(kwh.keys() & buses, key=weights.__getitem__, reverse=True):
            served_kwh = min(kwh[bus], left_kwh)
            kwh[bus], left_kwh = kwh[bus] - served_kwh, left_kwh - served_kwh
    return fsum(weights[bus] * each for bus, each in kwh.items())


def _best_state(topology: Topology, faults: Iterable[Element], fixed: frozenset[str]) -> State:
    """The nearest switches round each fault are open, and all others that can move are closed."""
    still_open = fixed & topology.normal
    zones = topology.zones(faults, lambda s: s.name in still_open or s.name not in fixed)
    return still_open.union(*(zone.boundary for zone in zones))


def _is_in_zone(topology: Topology, unit: Unit, fault: Element, state: State) -> bool:
    return Element("bus", unit.row.bus) in topology.zone(fault, lambda s: s.name in state).elements


def _leaves_phases_live(topology: Topology, fault: Fault) -> bool:
    """A fuse blows only on the faulted phases."""
    if not topology.case.is_three_phase:
        return False
    phases = topology.derived(Phases)
    struck = faulted_phases(topology, fault.element, fault.type, fault.phases)
    path = topology.supply(topology.normal).switches_to_source(fault.element)
    is_fused = any(topology.switches[name].kind == "fuse" for name in path)
    return is_fused and not (struck.to_ground and struck.mask == phases.of_element(fault.element))


def _shares_on_phases(
    topology: Topology, fault: Fault, fixed: frozenset[str]
) -> Iterator[tuple[int, float]]:
    """Of the load that needs a phase which must be dead, short of any transformer."""
    phases, buses = topology.derived(Phases), topology.case.buses
    struck = faulted_phases(topology, fault.element, fault.type, fault.phases)
    kv = buses[topology.buses_of(fault.element)[0]].kv
    for bus in topology.supply(_best_state(topology, [fault.element], fixed)).de_energised:
        hit = ((point, point.phases & struck.mask) for point in phases.points_at(bus))
        out = (p for p, mask in hit if mask == struck.mask or (mask and struck.to_ground))
        yield bus, fsum(point.kw_share for point in out) * (buses[bus].kv == kv)


def _most_kwh(unit: Unit, hours: Hours) -> float:
    if not unit.row.is_dispatchable:
        return max(unit.row.p_kw, 0) * hours.generation
    return min(unit.p_max_kw * hours.plain, unit.capacity_kwh)


def _least_share(scenario: Scenario) -> float:
    varies = scenario.case.is_three_phase or any(bus.load_class for bus in scenario.case.buses)
    return LEAST_LOAD_SHARE if varies and scenario.settings.grid.loads == "zip" else 1
