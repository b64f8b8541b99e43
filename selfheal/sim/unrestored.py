"""Why load is still without supply at the end of a run."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache
from typing import Literal

from selfheal.events.types import Unrestored
from selfheal.grid import Element
from selfheal.grid.feeder_groups import FeederGroups, Groups, NormalFeeders, Partition
from selfheal.grid.names import element_label
from selfheal.grid.priorities import share_of
from selfheal.restoration.sections import first_sections, loaded_buses, protection_limits
from selfheal.sim.plant import Plant

Cause = tuple[Literal["fault", "stuck", "fuse", "protection", "stranded"], str]

STRANDED: Cause = "stranded", "nothing is broken there, and switching could have brought it back"


def unrestored_load(plant: Plant, stuck: Collection[str]) -> tuple[Unrestored, ...]:
    """One entry for each cause. What the normal state leaves without supply is in none."""
    topology, buses = plant.context.topology, plant.context.case.buses
    normal = topology.supply(topology.normal)
    shares = plant.model.unserved_shares(plant.state, plant.intact, plant.grid.forming)
    unfed = (shares.keys() - normal.de_energised) & topology.derived(loaded_buses)
    if not unfed:
        return ()
    trips = _tripping_closings(plant, stuck)
    faults = list(filter(normal.is_live, plant.faults))
    jammed = [name for name in stuck if (name in plant.state) != (name in topology.normal)]

    @cache
    def cut_off(fault: Element) -> set[Element]:
        unfed = topology.supply(topology.isolated_state([fault])[0]).de_energised
        return {Element("bus", buses[bus].name) for bus in unfed}

    def damage(unrepaired: Iterable[Element], unmended: Iterable[str]) -> Cause | None:
        if places := _listed(element_label(topology, each) for each in unrepaired):
            return "fault", f"the fault on {places} is not repaired"
        return ("stuck", f"{names} is stuck") if (names := _listed(unmended)) else None

    @cache
    def damage_in(parts: Partition, own: Groups) -> Cause | None:
        unrepaired = (each for each in faults if parts.of(each) & own)
        return damage(unrepaired, (name for name in jammed if parts.of_switch(name) & own))

    def cause_at(bus: Element) -> Cause:
        """What is on its own way to the source, or else on its feeder, or on those tied to that."""
        opened = [name for name in normal.switches_to_source(bus) if name in plant.state]
        in_its_way = (each for each in faults if bus in cut_off(each))
        if cause := damage(in_its_way, (name for name in opened if name in stuck)):
            return cause
        feeders, groups = topology.derived(NormalFeeders), topology.derived(FeederGroups)
        if cause := damage_in(feeders, feeders.of(bus)):
            return cause
        if blown := [name for name in opened if topology.switches[name].kind == "fuse"]:
            return "fuse", f"the fuse {_listed(blown)} is blown"
        tripping = next(filter(None, map(trips.get, opened)), None)
        return tripping or damage_in(groups, groups.of(bus)) or STRANDED

    found: dict[Cause, list[int]] = defaultdict(list)
    for bus in sorted(unfed):
        found[cause_at(Element("bus", buses[bus].name))].append(bus)
    scale = plant.context.settings.grid.load_scale
    return tuple(
        Unrestored(
            buses=tuple(buses[bus].name for bus in out),
            kw=round(share_of(topology.demand.kw, {bus: shares[bus] for bus in out}) * scale, 6),
            cause=cause,
            detail=detail,
        )
        for (cause, detail), out in found.items()
    )


def _tripping_closings(plant: Plant, stuck: Collection[str]) -> dict[str, Cause]:
    """By open switch: why even the least load that it can pick up would trip a device."""
    topology, settings = plant.context.topology, plant.context.settings
    bounds = plant.model.bounds(protection_limits(settings.protection.load_trips))
    conditions = replace(plant.conditions, cold_load=plant.cold_load_if_restored)
    held = topology.isolation(plant.faults, plant.state)

    def can_open(name: str) -> bool:
        return name not in stuck and name not in held and topology.switches[name].kind != "fuse"

    found: dict[str, Cause] = {}
    for closing, target in first_sections(topology, plant.state, can_open):
        if not bounds.are_met_by(flow := plant.model.solve(target, conditions)):
            worst = bounds.violations(flow)[0] if flow.converged else "the voltage collapses"
            detail = f"closing {closing[0]} would trip protection: {worst}"
            found |= dict.fromkeys(closing, ("protection", detail))
    return found


def _listed(names: Iterable[str]) -> str:
    return " and ".join(sorted(names))
