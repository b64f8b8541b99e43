"""The power flow of a large grid as it goes from state to state, solved only where it changes.

Each tree is solved from a flat start, so its values depend on its own switches and loads alone, and
not on the way there. Sources that run in parallel, or feed a loop, go to Newton's method as a case
of their own.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import fsum, inf
from typing import NamedTuple

import numpy as np

from selfheal.grid import Supply
from selfheal.grid.subcase import subcase
from selfheal.powerflow.backends.sweep.backend import SweepBackend, solve_tree
from selfheal.powerflow.backends.sweep.tree import Sweep
from selfheal.powerflow.jit import Array, entry_point
from selfheal.powerflow.network import BASE_KVA, Network
from selfheal.powerflow.results import Conditions, PowerFlowResult, Region


class Values(NamedTuple):
    v_pu: Array
    current_a: Array
    power_kva: Array

    def at(self, region: Region) -> "Values":
        buses, branches = region
        return Values(self.v_pu[buses], self.current_a[branches], self.power_kva[branches])

    def put(self, region: Region, values: "Values") -> None:
        buses, branches = region
        self.v_pu[buses], self.current_a[branches], self.power_kva[branches] = values


class RunningFlow:
    """Its results share their arrays, so each is good only until the next is asked for."""

    def __init__(self, backend: SweepBackend) -> None:
        self._network, self._topology = backend.network, backend.topology
        self._tables, self._workspace = backend.tables, backend.tables.workspace()
        buses, branches = len(self._tables.buses), len(self._topology.ends)
        self._values = Values(np.zeros(buses), np.zeros(branches), np.zeros((branches, 2), complex))
        self._open_ends = self._tables.open_ends(self._topology.normal)
        self._supply = self._topology.supply(self._topology.normal)
        self._conditions: Conditions | None = None
        self._loads: Array = None
        self._written = np.empty(buses, np.int64), np.empty(branches, np.int64)
        # By source. Of those in parallel, the first stands for all.
        self._regions: dict[int, Region] = {}
        self._loss_kw: dict[int, float] = {}
        self._lowest_pu: dict[int, float] = {}
        self._unsolved: set[int] = set()
        self._flow: PowerFlowResult | None = None
        self._undo: tuple[PowerFlowResult | None, Region, Region, Values]

    def follow(
        self, supply: Supply, conditions: Conditions, moved: list[int]
    ) -> tuple[PowerFlowResult, Region | None]:
        """The flow, and where it may differ from the last; None for anywhere.

        `moved` must hold the buses at every switch that has moved since then.
        """
        self._follow_switches(supply, moved)
        sources = self._supply.sources_around([*moved, *self._follow_loads(conditions)])
        old = Region.union(self._regions.pop(each) for each in sources if each in self._regions)
        before, self._supply, old_values = self._flow, supply, self._values.at(old)
        self._values.put(old, Values(0, 0, 0))
        for source in sources:
            self._loss_kw.pop(source, None)
            self._lowest_pu.pop(source, None)
        self._unsolved.difference_update(sources)
        for source in sources:
            is_done = self._values.v_pu[source] or source in self._unsolved
            if supply.source[source] == source and not is_done:
                self._solve(source, conditions)
        region = Region.union([old, *(self._regions[s] for s in sources if s in self._regions)])
        self._undo = before, region, old, old_values
        self._flow = flow = self._result()
        return flow, region if before and before.converged and flow.converged else None

    def previous(self) -> PowerFlowResult | None:
        """A copy of the flow before the last."""
        before, region, old, old_values = self._undo
        if before is None or not before.converged:
            return before
        values = Values(*(each.copy() for each in self._values))
        values.put(region, Values(0, 0, 0))
        values.put(old, old_values)
        v_pu, current_a, power = values
        return replace(before, v_pu=v_pu, current_a=current_a, p_kw=power.real, q_kvar=power.imag)

    def _follow_switches(self, supply: Supply, moved: Iterable[int]) -> None:
        topology, place = self._topology, self._tables.place
        for bus in moved:
            names = [hop.near_switch for hop in topology.hops[bus]]
            for name in filter(None, (*names, topology.source_switch.get(bus))):
                if (name in supply.state) != (name in self._supply.state):
                    index, ends = place[name]
                    others = int(self._open_ends[index]) & ~ends
                    self._open_ends[index] = others | ends * (name in supply.state)

    def _follow_loads(self, conditions: Conditions) -> Iterable[int]:
        """Returns the buses whose load or generation has changed; if all have, the sources."""
        before, self._conditions = self._conditions, conditions
        if before == conditions:
            return ()
        if before is None or before.at(()) != conditions.at(()):
            self._loads = self._tables.loads(conditions).copy()
            return self._topology.source_switch
        factors = set(before.cold_load) ^ set(conditions.cold_load)
        factors |= set(before.ramping) ^ set(conditions.ramping)
        names = list((before.offline ^ conditions.offline).union(name for name, _ in factors))
        buses = [self._topology.bus_index[name] for name in names]
        if buses:
            self._loads[buses] = self._tables.loads_at(conditions, names)
        return buses

    def _solve(self, source: int, conditions: Conditions) -> None:
        tables, (buses, branches) = self._tables, self._written
        arrays = (tables.buses, tables.hops, self._open_ends, *self._workspace, self._loads)
        bus_count, branch_count = sweep_tree(*arrays, source, *self._values, buses, branches)
        region: Region | None = Region(buses[:bus_count].copy(), branches[:branch_count].copy())
        if not bus_count:
            together = self._supply.sources_around([source])
            if (region := self._solve_by_newton(together, conditions)) is None:
                self._unsolved.update(together)
        if region is not None:
            self._regions[source] = region
            self._loss_kw[source] = self._values.power_kva[region.branches].real.sum()
            self._lowest_pu[source] = self._values.v_pu[region.buses].min()

    def _solve_by_newton(self, sources: list[int], conditions: Conditions) -> Region | None:
        from selfheal.powerflow.backends.newton import NewtonBackend

        whole, state, buses = self._topology, self._supply.state, self._supply.fed_by(sources)
        part = subcase(whole, buses).topology
        names = [whole.case.buses[bus].name for bus in buses]
        own_state = state.intersection(part.switches)
        flow = NewtonBackend(Network(part)).solve(own_state, conditions.at(set(names)))
        if not flow.converged:
            return None
        hops = (hop for bus in buses for hop in whole.hops[bus])
        branches = sorted({hop.branch for hop in hops if hop.near_switch not in state})
        rows = [part.branch_index[whole.case.branches[branch].name] for branch in branches]
        v_pu = flow.v_pu[[part.bus_index[name] for name in names]]
        power_kva = flow.p_kw[rows] + 1j * flow.q_kvar[rows]
        region = Region(np.array(buses, np.int64), np.array(branches, np.int64))
        self._values.put(region, Values(v_pu, flow.current_a[rows], power_kva))
        return region

    def _result(self) -> PowerFlowResult:
        converged, values = not self._unsolved, self._values
        v_pu, current_a, power = values if converged else map(np.zeros_like, values)
        loss_kw = fsum(self._loss_kw.values()) if converged else 0.0
        flow = PowerFlowResult(
            converged, v_pu, current_a, power.real, power.imag, loss_kw, self._network.max_a
        )
        if converged:  # which saves a pass over all buses
            vars(flow)["lowest_pu"] = float(min(self._lowest_pu.values(), default=inf))
        return flow


@entry_point("the power flow of a large grid")
def sweep_tree(
    buses: Array,
    hops: Array,
    open_ends: Array,
    tree: Array,
    nodes: Array,
    non_tree: Array,
    position: Array,
    loads: Array,
    source: int,
    v_pu: Array,
    current_a: Array,
    power_kva: Array,
    written_buses: Array,
    written_branches: Array,
) -> tuple[int, int]:
    """Solves one tree. Returns how many buses and branches it has listed: none if it could not."""
    sweep = Sweep(buses, hops, open_ends, tree, nodes, non_tree, position)
    if not solve_tree(sweep, loads, source, v_pu, current_a, power_kva):
        return 0, 0
    bus_count = tree[0].nodes
    branch_count = bus_count - 1 + tree[0].non_tree
    for k in range(bus_count):
        written_buses[k] = nodes[k].bus
    for i in range(branch_count):
        hop = nodes[i + 1].hop if i + 1 < bus_count else non_tree[i + 1 - bus_count].hop
        written_branches[i] = hops[hop].branch
        for end in range(2):
            power_kva[hops[hop].branch, end] *= BASE_KVA
    return bus_count, branch_count
