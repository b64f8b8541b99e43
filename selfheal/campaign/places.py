"""The places that a campaign may fault, and the chance of each."""

from statistics import fmean

from selfheal.campaign.design import Weight
from selfheal.grid import Branch, Case, Element, Topology
from selfheal.grid.phases import Phases

BUS_SHARE = 0.1  # of all faults, where the case does not tell


def best_weight(case: Case) -> Weight:
    if any(row.failures_per_year for row in case.branches + case.buses):
        return "rate"
    return "length" if any(branch.length_km for branch in case.branches) else "uniform"


def usual_bus_share(case: Case, weight: Weight) -> float:
    """That of the case's own rates, if its buses have any."""
    if weight != "rate" or all(bus.failures_per_year is None for bus in case.buses):
        return BUS_SHARE
    on_buses = sum(_bus_weights(case, weight).values())
    return on_buses / (on_buses + sum(_branch_weights(case, weight).values()) or 1)


def weigh_places(case: Case, weight: Weight, bus_share: float) -> dict[Element, float]:
    """The chance that a fault strikes each place, for those places where it can."""
    chances: dict[Element, float] = {}
    for weights, share in (
        (_branch_weights(case, weight), 1 - bus_share),
        (_bus_weights(case, weight), bus_share),
    ):
        total = sum(weights.values())
        chances |= {place: share * w / total for place, w in weights.items() if share * w}
    return chances


def energised_branches(case: Case) -> list[Element]:
    """Those that a campaign may fault."""
    supply = case.topology.supply(case.topology.normal)
    spared = case.topology.derived(unfused_services)
    places = (Element("branch", b.name) for b in case.branches)
    return [place for place in places if place not in spared and supply.is_live(place)]


def is_modelled_switch(case: Case, branch: Branch) -> bool:
    """A three-phase case gives a switch as a branch of no length. It gets no default rate."""
    return case.is_three_phase and branch.length_km == 0


def unfused_services(topology: Topology) -> frozenset[Element]:
    """The services of a three-phase case that have no fuse of their own, and no failure rate.

    Many a model leaves those fuses out. A fault there would then trip a whole feeder, as none does.
    """
    case = topology.case
    if not case.is_three_phase:
        return frozenset()
    supply, services = topology.supply(topology.normal), topology.derived(Phases).services
    found, is_fused = set(), dict[int, bool]()
    for bus in supply.order:
        if (branch := supply.parent_branch[bus]) in services:
            is_fused[bus] = bool(topology.switches_of(branch)) or is_fused.get(
                supply.parent[bus], False
            )
            if not (is_fused[bus] or case.branches[branch].failures_per_year):
                found.add(Element("branch", case.branches[branch].name))
            if not (is_fused[bus] or case.buses[bus].failures_per_year):
                found.add(Element("bus", case.buses[bus].name))
    return frozenset(found)


def _branch_weights(case: Case, weight: Weight) -> dict[Element, float]:
    """A blank beside others counts as their mean."""
    stated: dict[Element, float | None] = {}
    for place in energised_branches(case):
        branch = case.branches[case.topology.branch_index[place.name]]
        by_weight = {"uniform": 1, "length": branch.length_km, "rate": branch.failures_per_year}
        is_switch = weight == "rate" and is_modelled_switch(case, branch)
        stated[place] = by_weight[weight] or 0 if is_switch else by_weight[weight]
    usual = fmean([value for value in stated.values() if value is not None] or [0])
    return {place: usual if value is None else value for place, value in stated.items()}


def _bus_weights(case: Case, weight: Weight) -> dict[Element, float]:
    """Where some buses have a rate, the others never fail. A source fails only if it has one."""
    de_energised = case.topology.supply(case.topology.normal).de_energised
    spared = {
        place.name for place in case.topology.derived(unfused_services) if place.kind == "bus"
    }
    live = [b for i, b in enumerate(case.buses) if i not in de_energised and b.name not in spared]
    if weight == "rate" and any(bus.failures_per_year for bus in live):
        return {Element("bus", bus.name): bus.failures_per_year or 0 for bus in live}
    can_fail = (bus for bus in live if weight != "rate" or bus.failures_per_year is None)
    return {Element("bus", bus.name): 1 for bus in can_fail if bus.source_pu is None}
