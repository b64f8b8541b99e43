"""Part of a case as a case of its own, so that work on it does not grow with the whole grid."""

from collections.abc import Collection

from selfheal.grid.case import Case
from selfheal.grid.topology import Topology


def subcase(topology: Topology, buses: Collection[int]) -> Case:
    """These buses with their DER, their branches, and the buses at those branches' far ends.

    All names are as in the whole case, those of the switches too. Priority weights are not.
    """
    case = topology.case
    branches = sorted({hop.branch for bus in buses for hop in topology.hops[bus]})
    with_far_ends = {bus for branch in branches for bus in topology.ends[branch]}.union(buses)
    own = {case.buses[bus].name for bus in buses}
    devices = (topology.switches[name].device for name in topology.switches_on(branches))
    return Case(
        case.name,
        tuple(case.buses[bus] for bus in sorted(with_far_ends)),
        tuple(case.branches[branch] for branch in branches),
        tuple(generator for generator in case.generators if generator.bus in own),
        case.load_classes,
        None if case.protection is None else tuple(filter(None, devices)),
        tcc_curves=case.tcc_curves,
    )
