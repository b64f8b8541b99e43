"""Part of a case as a case of its own, so that work on it does not grow with the whole grid."""

from collections.abc import Collection, Iterable, Sequence

from selfheal.grid.case import Case
from selfheal.grid.components import Bus
from selfheal.grid.topology import Topology
from selfheal.grid.units import Units


def subcase(topology: Topology, buses: Collection[int]) -> Case:
    """These buses with their DER, their branches, and the buses at those branches' far ends.

    All names are as in the whole case, those of switches and units too. Priority weights are not.
    """
    branches = sorted({hop.branch for bus in buses for hop in topology.hops[bus]})
    with_far_ends = {bus for branch in branches for bus in topology.ends[branch]}.union(buses)
    rows = (topology.case.buses[bus] for bus in sorted(with_far_ends))
    return case_from(topology, rows, branches, buses)


def case_from(
    topology: Topology, rows: Iterable[Bus], branches: Sequence[int], own: Iterable[int]
) -> Case:
    """These rows of buses, these branches with their devices, and the DER at the `own` buses."""
    case = topology.case
    own_names = {case.buses[bus].name for bus in own}
    generators = (
        row if name == (row.name or row.bus) else row.model_copy(update={"name": name})
        for row, name in zip(case.generators, topology.derived(Units).names, strict=True)
        if row.bus in own_names
    )
    devices = (topology.switches[name].device for name in topology.switches_on(branches))
    return Case(
        case.name,
        tuple(rows),
        tuple(case.branches[branch] for branch in branches),
        tuple(generators),
        case.load_classes,
        None if case.protection is None else tuple(filter(None, devices)),
        tcc_curves=case.tcc_curves,
    )
