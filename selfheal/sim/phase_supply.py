"""Who has supply in a three-phase case, where a bus may have some of its phases and not others."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from selfheal.grid import Element, State
from selfheal.grid.phases import Poles, letters_of
from selfheal.grid.priorities import share_of
from selfheal.powerflow.model import NetworkModel
from selfheal.scenario.fault_types import FaultedPhases


class PhaseChange(NamedTuple):
    lost: frozenset[int]
    restored: frozenset[int]
    live_phases: dict[str, str]  # as `SupplyChanged` has them


class PhaseSupply:
    """A bus is out once any load at it lacks a phase, or, if it has no load, once none is live."""

    def __init__(self, model: NetworkModel) -> None:
        self._topology, self._phases = model.topology, model.unbalanced.phases
        self._own = np.array(self._phases.of_bus, np.uint8)
        self._live, self._live_in = self._own, lru_cache(2)(model.live_phases)
        self._out: dict[int, float] = {}  # the share of each such bus's load
        self.follow(self._topology.normal, (), frozenset())

    def follow(self, state: State, intact: Poles, forming: frozenset[str]) -> PhaseChange:
        before, self._live = self._live, self._live_in(state, intact, forming) & self._own
        lost, restored, partly = set[int](), set[int](), {}
        for bus in np.flatnonzero(before != self._live).tolist():
            live, was_out = self._live.item(bus), self._out.pop(bus, None) is not None
            share = (
                self._phases.unserved_share(bus, live)[0]
                if self._is_loaded(bus)
                else float(not live)
            )
            if share:
                self._out[bus] = share
                if live or (was_out and before[bus]):
                    partly[self._topology.case.buses[bus].name] = letters_of(live)
            if bool(share) != was_out:
                (lost if share else restored).add(bus)
        return PhaseChange(frozenset(lost), frozenset(restored), partly)

    def unserved(self) -> tuple[float, float]:
        """In kW, and in % of all weighted load."""
        demand = self._topology.demand
        return share_of(demand.kw, self._out), share_of(demand.weighted_pct, self._out)

    def feeds(self, place: Element, struck: FaultedPhases, state: State, intact: Poles) -> bool:
        """Whether a fault draws current: one to ground needs one live phase, and any other two."""
        topology, live = self._topology, self._live_in(state, intact, frozenset())
        if place.kind == "bus":
            there = live.item(topology.bus_index[place.name])
        elif (branch := topology.branch_index[place.name]) in topology.out_of_service:
            return False
        else:
            poles, (a, b) = self._phases.poles(state, intact), topology.ends[branch]
            from_far_end = self._phases.passed(branch, b, live.item(b) & poles[2 * branch + 1])
            there = live.item(a) & poles[2 * branch] | from_far_end
        return int(there & struck.mask).bit_count() > (not struck.to_ground)

    def _is_loaded(self, bus: int) -> bool:
        row = self._topology.case.buses[bus]
        return bool(row.p_kw or row.customers)
