"""The checks of one state after another: the normal one, and each contingency's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from math import inf
from typing import NamedTuple

import numpy as np

from selfheal.grid import State, Supply, Topology
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.pickups import Pickups
from selfheal.powerflow.results import Conditions
from selfheal.relaying.curves import RelayDefaults, Relays
from selfheal.relaying.state import StateProtection
from selfheal.relaying.zones import ProtectionZone
from selfheal.studies.contingency.outages import Outages
from selfheal.studies.protection.checks import (
    DeviceLoad,
    Sighting,
    load_sighting,
    zone_sightings,
)
from selfheal.studies.protection.tables import (
    FINDING_KINDS,
    UPSTREAM,
    FindingKind,
    Verdict,
    ZoneRow,
)
from selfheal.studies.protection.trials import ends_to_try, missing_columns, responses_in, tried

SAME_LOAD = 1.01  # up to so many times its normal load, a device's is taken as unchanged


class StateFindings(NamedTuple):
    after: str | None  # None: the normal state
    state: State
    zones: list[ZoneRow]
    sightings: list[Sighting]
    loads_a: dict[str, float]  # of the devices with a stated pick-up; empty if there is no solution
    converged: bool  # with the DER and without


@dataclass(frozen=True)
class ProtectionCriteria:
    defaults: RelayDefaults
    margin_s: float
    fault_ohm: float
    near_pickup_pct: float

    def sweep(self, outages: Outages) -> "ProtectionSweep":
        rules = outages.rules
        return rules.topology.derived(_sweeps)(self, rules.before, rules.conditions)

    def __call__(self, outages: Outages, number: int) -> StateFindings:
        """A worker's task: the state after one fault zone's plan."""
        zone = outages.zones[number]
        return self.sweep(outages).check(outages.restored(zone), zone.branches[0])


class ProtectionSweep:
    def __init__(
        self, topology: Topology, criteria: ProtectionCriteria, normal: State, load: Conditions
    ) -> None:
        self._topology, self._criteria, self._conditions = topology, criteria, load
        self._relays, self._normal = Relays(topology, criteria.defaults), normal

    def check(self, state: State, after: str | None = None) -> StateFindings:
        """All zones of the normal state. Of another, those that differ from them."""
        protection = self.normal if after is None else self._protection(state)
        loads = self._loads(state)
        heavy = {
            name: load_sighting(name, worst)
            for name, own in loads.items()
            if (worst := max(own, key=lambda each: each.pct)).pct >= self._criteria.near_pickup_pct
        }
        rows, sightings = [], []
        is_weaker = _meshes(protection.supply) != _meshes(self.normal.supply)
        like = None if after is None or is_weaker else self.normal
        for zone in protection.zones:
            load = heavy.get(zone.device)
            is_heavier = load and load.size > SAME_LOAD * self._normal_pct.get(zone.device, 0)
            if after is None or is_weaker or is_heavier or not self._is_as_normal(zone):
                row, own = self._check_zone(protection, zone, like, after, load)
                rows += [row] if row else []
                sightings += own
        loads_a = {
            name: max(each.current_a for each in own if not each.is_ground)
            for name, own in loads.items()
            if not all(each.is_ground for each in own)
        }
        solve = NetworkModel.of(self._topology).solve
        converged = all(solve(state, each).converged for each in self._load_cases)
        return StateFindings(after, state, rows, sightings, loads_a, converged)

    @cached_property
    def normal(self) -> StateProtection:
        return self._protection(self._normal)

    def _check_zone(
        self,
        state: StateProtection,
        zone: ProtectionZone,
        like: StateProtection | None,
        after: str | None,
        load: Sighting | None,
    ) -> tuple[ZoneRow | None, list[Sighting]]:
        """It has no row if it has no fault to try, as a source's bus alone has none."""
        ends = ends_to_try(state, zone, like)
        responses = responses_in(state, zone, ends)
        trials = [(each, tried(self._relays, zone, each)) for each in responses]
        if not trials:
            return None, []
        sightings = zone_sightings(state, zone, ends, trials, self._criteria.margin_s)
        sightings += [load] if load else []
        by_current = sorted(
            (fault for _, fault in trials),
            key=lambda f: inf if f.current_a is None else f.current_a,
        )
        with_margin = (fault for fault in by_current if fault.margin_s is not None)
        tightest = min(with_margin, key=lambda fault: fault.margin_s or 0, default=None)
        chain = zone.devices[:-1] or zone.devices
        kinds, unchecked = kinds_of(sightings), self._why_unchecked(state, zone)
        row = ZoneRow(
            after=after,
            device=zone.device,
            chain=chain,
            buses=sum(element.kind == "bus" for element in zone.elements),
            branches=sum(element.kind == "branch" for element in zone.elements),
            verdict=verdict_of(kinds, unchecked),
            findings=kinds,
            unchecked=unchecked,
            backup=tightest.backup if tightest else next(iter(chain[1:]), None),
            margin_s=tightest.margin_s if tightest else None,
            least=by_current[0],
            greatest=by_current[-1],
            tightest=tightest,
        )
        return row, sightings

    def _why_unchecked(self, state: StateProtection, zone: ProtectionZone) -> str | None:
        if len(zone.devices) == 1:
            return UPSTREAM
        if zone.in_parallel:
            return "it is fed through several devices in parallel"
        for name in zone.devices[:-1]:
            device = self._topology.switches[name].device
            if device and (missing := missing_columns(device)):
                return lacking(None if name == zone.device else name, missing)
        return None if state.flow.converged else "its load has no power-flow solution"

    def _is_as_normal(self, zone: ProtectionZone) -> bool:
        normal = self.normal.zone_of.get(zone.elements[0])
        if normal is None or zone.transferred or zone.devices != normal.devices:
            return False
        return len(zone.elements) == len(normal.elements)

    def _protection(self, state: State) -> StateProtection:
        fault_ohm = self._criteria.fault_ohm
        return StateProtection(self._relays, state, self._conditions, fault_ohm, self._normal)

    def _loads(self, state: State) -> dict[str, list[DeviceLoad]]:
        """Each stated pick-up's current, in each load case that has a solution."""
        topology, conditions = self._topology, self._conditions
        model, pickups = NetworkModel.of(topology), topology.derived(Pickups)
        found: dict[str, list[DeviceLoad]] = {}
        for each in self._load_cases:
            if not (flow := model.solve(state, each)).converged:
                continue
            is_off = each is not conditions
            own = zip(pickups.currents_a(flow).tolist(), pickups.pickup_a.tolist(), strict=True)
            for name, (load_a, pickup_a) in zip(pickups.names, own, strict=True):
                found.setdefault(name, []).append(DeviceLoad(load_a, pickup_a, False, is_off))
            for name, (branch, end, pickup_a) in self._ground_elements.items():
                if flow.phases:
                    sum_a = float(np.abs(flow.phases.current_a[branch, end].sum()))
                    found.setdefault(name, []).append(DeviceLoad(sum_a, pickup_a, True, is_off))
        return found

    @cached_property
    def _load_cases(self) -> tuple[Conditions, ...]:
        """With the DER and without, as a fault nearby trips them."""
        offline = frozenset(self._topology.generator_buses)
        return tuple(dict.fromkeys((self._conditions, replace(self._conditions, offline=offline))))

    @cached_property
    def _ground_elements(self) -> dict[str, tuple[int, int, float]]:
        """By device: its branch, its end of that, and its ground pick-up."""
        topology, found = self._topology, {}
        for name, switch in topology.switches.items():
            if switch.branch and switch.device and (element := self._relays[name].ground_slow):
                branch = topology.branch_index[switch.branch]
                end = topology.ends[branch].index(topology.bus_index[switch.device.from_bus])
                found[name] = branch, end, element.least_a
        return found

    @cached_property
    def _normal_pct(self) -> dict[str, float]:
        loads = self._loads(self._normal).items()
        return {name: max(each.pct for each in own) for name, own in loads}


def _meshes(supply: Supply) -> frozenset[int]:
    """The branches in parallel. With one of them out, every fault current beyond is lower."""
    return frozenset(branch for chord in supply.chords for branch in supply.cycle(chord))


def _sweeps(topology: Topology) -> Callable[..., ProtectionSweep]:
    return lru_cache(1)(partial(ProtectionSweep, topology))


def kinds_of(sightings: Sequence[Sighting]) -> tuple[FindingKind, ...]:
    found = {each.kind for each in sightings}
    return tuple(kind for kind in FINDING_KINDS if kind in found)


def verdict_of(kinds: Sequence[FindingKind], unchecked: str | None) -> Verdict:
    """To be fed backwards is no fault in itself, as the devices are not directional."""
    if set(kinds) - {"fed_backwards"}:
        return "failed"
    return "unchecked" if unchecked else "review" if kinds else "passed"


def lacking(backup: str | None, columns: Sequence[str]) -> str:
    what = "no settings" if {"curve", "pickup_a"} <= set(columns) else f"no {' or '.join(columns)}"
    return f"it has {what}" if backup is None else f"{backup}, upstream of it, has {what}"
