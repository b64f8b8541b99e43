"""The feeder breakers that an imported network is given where its file has none."""

from collections.abc import Iterator
from dataclasses import replace

from selfheal.grid.case import Case
from selfheal.grid.components import Device
from selfheal.grid.energisation import NONE
from selfheal.grid.phases import LOW_VOLTAGE_KV

BUSWORK_OHM = 0.01


def with_feeder_breakers(case: Case) -> Case:
    """Protects a network that states no protection, so that a fault de-energises one feeder only.

    Besides the usual breakers at the sources, the switch of each line that leaves a substation
    becomes one. A substation is all that transformers and couplers join to a source.
    """
    topology = case.topology
    substation = dict.fromkeys(topology.source_switch)
    queue = list(substation)
    ends: dict[str, tuple[int, int, int]] = {}
    as_usual = True
    for bus in queue:
        for hop in topology.hops[bus]:
            row = case.branches[hop.branch]
            if row.normally_open and row.switch == row.switch_to == "none":
                as_usual = False  # a breaker would put it back in service
                continue
            inside = topology.is_transformer(hop.branch) or not row.has_impedance
            if inside and not row.normally_open and hop.far_bus not in substation:
                substation[hop.far_bus] = None
                queue.append(hop.far_bus)
            if hop.near_switch and (bus in topology.source_switch or not inside):
                ends.setdefault(hop.near_switch, (hop.branch, bus, hop.far_bus))
    if as_usual and all(bus in topology.source_switch for _, bus, _ in ends.values()):
        return case
    names = [bus.name for bus in case.buses]
    breakers = (
        Device(from_bus=names[a], to_bus=names[b], kind="breaker", branch=case.branches[i].name)
        for i, a, b in ends.values()
    )
    return replace(case, protection=tuple(breakers))


def with_opendss_breakers(case: Case) -> Case:
    """Gives a breaker to each line that leaves a substation, unless a device protects it there."""
    return replace(case, protection=(*(case.protection or ()), *_missing_breakers(case)))


def _missing_breakers(case: Case) -> Iterator[Device]:
    """A substation is a source or a power transformer, and the regulators and buswork after it."""
    topology, buses = case.topology, case.buses
    supply = topology.supply(topology.normal)
    protected = {row.branch for row in case.protection or ()}
    in_substation = [False] * len(buses)
    for bus in supply.order:
        if (parent := supply.parent[bus]) == NONE:
            in_substation[bus] = True
            continue
        branch, near, far = supply.parent_branch[bus], buses[parent], buses[bus]
        row = case.branches[branch]
        is_line = (row.imported_from or "").startswith("line.")
        is_buswork = not is_line or abs(complex(row.r_ohm, row.x_ohm)) < BUSWORK_OHM
        if far.kv != near.kv:
            in_substation[bus] = LOW_VOLTAGE_KV <= far.kv < near.kv or (
                in_substation[parent] and near.source_pu is not None
            )
        elif in_substation[parent] and row.name not in protected:
            has_switch = bool(topology.switches_of(branch))
            in_substation[bus] = is_buswork and not has_switch
            if not in_substation[bus]:
                yield Device(from_bus=near.name, to_bus=far.name, kind="breaker", branch=row.name)
