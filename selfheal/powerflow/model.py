"""The electrical model of one case: the only way in to its power flows and limits."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import Element, State, Topology
from selfheal.grid.phases import Poles
from selfheal.grid.units import energised
from selfheal.powerflow.backend import PowerFlowBackend
from selfheal.powerflow.backends.sweep.backend import SweepBackend
from selfheal.powerflow.islands.model import IslandModel, islands_of
from selfheal.powerflow.limits import COLLAPSE_PU, Bounds, Limits, LimitViolation
from selfheal.powerflow.network import Network
from selfheal.powerflow.results import Conditions, PowerFlowResult

if TYPE_CHECKING:
    from selfheal.powerflow.backends.unbalanced.backend import UnbalancedBackend

BackendName: TypeAlias = Literal["pandapower", "sweep", "unbalanced", "opendss"]


class NetworkModel:
    """Owns a case's per-unit data, its backends and their caches. `NetworkModel.of` gives it."""

    solve: Callable[[State, Conditions], PowerFlowResult]
    """By the default backend. Results are shared between callers: do not write to them."""
    within_limits: Callable[[State, Conditions, Limits], bool]

    def __init__(self, topology: Topology) -> None:
        self.topology, self.network = topology, Network(topology)
        self.sweep = SweepBackend(self.network)
        self.is_three_phase = topology.case.is_three_phase
        self._solvers: dict[PowerFlowBackend, Callable[[State, Conditions], PowerFlowResult]] = {}
        self.solve = self.solver("sweep")
        self.within_limits = lru_cache(2 * topology.cache_size)(self._within_limits)
        self.bounds = lru_cache(64)(lambda limits: Bounds(topology, limits))
        self.inherited_limits = lru_cache(256)(self._inherited_limits)

    @classmethod
    def of(cls, topology: Topology) -> "NetworkModel":
        return topology.derived(cls)

    def backend(self, name: BackendName) -> PowerFlowBackend:
        """A three-phase case has its own in place of either balanced one."""
        if name == "opendss":
            return self._opendss
        if name == "unbalanced" or self.is_three_phase:
            return self.unbalanced
        return self.sweep if name == "sweep" else self._pandapower

    def solver(self, name: BackendName) -> Callable[[State, Conditions], PowerFlowResult]:
        """A backend's `solve`, through a cache: a long run meets the same states again."""
        backend = self.backend(name)
        if backend not in self._solvers:
            self._solvers[backend] = lru_cache(self.topology.cache_size)(backend.solve)
        return self._solvers[backend]

    def live_phases(
        self, state: State, intact: Poles = (), forming: frozenset[str] = frozenset()
    ) -> NDArray[np.uint8]:
        """By bus of a three-phase case, with the islands that the `forming` units hold."""
        live: NDArray[np.uint8] = self.unbalanced.live_phases(state, intact)
        for island in islands_of(self.topology, state, forming, intact) if forming else ():
            live |= self.islands.live_phases(island, intact)
        return live

    def missing_phases(
        self, state: State, intact: Poles = (), forming: frozenset[str] = frozenset()
    ) -> dict[int, int]:
        """Each bus of a three-phase case that lacks any phase, with the mask of those it has."""
        own = np.array(self.unbalanced.phases.of_bus)
        live = self.live_phases(state, intact, forming) & own
        return {bus: live.item(bus) for bus in np.flatnonzero(live != own).tolist()}

    def unserved_shares(
        self, state: State, intact: Poles = (), forming: frozenset[str] = frozenset()
    ) -> dict[int, float]:
        """Of each bus's load, where any is out. A load needs all its phases to be served."""
        if not self.is_three_phase:
            return dict.fromkeys(energised(self.topology, state, forming).de_energised, 1.0)
        share = self.unbalanced.phases.unserved_share
        shares = (
            (bus, share(bus, live)[0])
            for bus, live in self.missing_phases(state, intact, forming).items()
        )
        return {bus: each for bus, each in shares if each}

    def unrelievable(
        self, state: State, conditions: Conditions, limits: Limits
    ) -> tuple[LimitViolation, ...]:
        """In a three-phase case, the violations of a radial state that no switching relieves.

        Each is still there with every switch open but those on its own way to the source.
        """
        topology, bounds = self.topology, self.bounds(limits)
        if not self.is_three_phase:
            return ()
        supply, by_path = topology.supply(state), defaultdict(list)
        for each in bounds.violations(self.solve(state, conditions)):
            if each.kind == "overload":
                ends = topology.ends[topology.branch_index[each.element]]
                bus = ends[supply.parent[ends[1]] == ends[0]]
            elif each.kind in ("undervoltage", "overvoltage") and each.value > COLLAPSE_PU:
                bus = topology.bus_index[each.element]
            else:
                continue
            path = supply.switches_to_source(Element("bus", topology.case.buses[bus].name))
            by_path[frozenset(path)].append(each)
        operable = {s.name for s in topology.switches.values() if s.branch and s.kind != "fuse"}
        found = []
        for path_switches, own in by_path.items():
            alone = self.solve(state.union(operable - path_switches), conditions)
            lasting = {(each.kind, each.element) for each in bounds.violations(alone)}
            found += [each for each in own if (each.kind, each.element) in lasting]
        return tuple(found)

    def _within_limits(self, state: State, conditions: Conditions, limits: Limits) -> bool:
        return self.bounds(limits).are_met_by(self.solve(state, conditions))

    def limits_inherited_from(self, state: State, conditions: Conditions, limits: Limits) -> Limits:
        """The limits, widened to a state wherever that violates them already."""
        widened = self.bounds(limits).widened_to(self.solve(state, conditions))
        return widened.without(self.unrelievable(state, conditions, limits))

    def _inherited_limits(self, conditions: Conditions, limits: Limits) -> Limits:
        return self.limits_inherited_from(self.topology.normal, conditions, limits)

    @cached_property
    def islands(self) -> IslandModel:
        return IslandModel(self, NetworkModel.of)

    @cached_property
    def unbalanced(self) -> "UnbalancedBackend":
        from selfheal.powerflow.backends.unbalanced.backend import UnbalancedBackend

        return UnbalancedBackend(self.network)

    @cached_property
    def _opendss(self) -> PowerFlowBackend:
        from selfheal.powerflow.backends.opendss import OpenDssBackend

        return OpenDssBackend(self.unbalanced)

    @cached_property
    def _pandapower(self) -> PowerFlowBackend:
        from selfheal.powerflow.backends.pandapower import PandapowerBackend

        return PandapowerBackend(self.network)
