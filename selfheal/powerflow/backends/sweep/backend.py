"""The default backend: the compiled sweep, and Newton's method for what it cannot solve."""

from functools import cached_property, lru_cache, partial
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from selfheal.grid import NONE, State
from selfheal.grid.energisation import DisjointSets
from selfheal.powerflow.backend import PowerFlowBackend
from selfheal.powerflow.backends.sweep.distflow import (
    TOLERANCE_V2,
    find_currents,
    flat_start,
    iterate,
)
from selfheal.powerflow.backends.sweep.tables import Tables
from selfheal.powerflow.backends.sweep.tree import Sweep, build_tree, has_source
from selfheal.powerflow.jit import Array, entry_point, kernel
from selfheal.powerflow.network import BASE_KVA, Network
from selfheal.powerflow.results import Conditions, PowerFlowResult

MANY_SOURCES = 8  # with fewer, too little is skipped to pay for the bookkeeping


class Trees:
    """The trees of the normal state, each named by a source's bus, or NONE if de-energised."""

    def __init__(self, tables: Tables) -> None:
        self._topology = topology = tables.topology
        supply, coupled = topology.supply(topology.normal), DisjointSets()
        for chord in supply.chords:
            coupled.join(*(supply.source[bus] for bus in topology.ends[chord]))
        self.of_bus = np.array([coupled.find(source) for source in supply.source])
        open_ends = tables.open_ends(topology.normal)
        hops = tables.hops[(open_ends[tables.hops["branch"]] >> tables.hops["side"]) & 1 == 0]
        self.of_branch = np.full(len(topology.ends), NONE)
        self.of_branch[hops["branch"]] = self.of_bus[hops["near"]]

    def touched(self, state: State) -> NDArray[np.bool_]:
        """By tree, and last for NONE: whether a switch in it or at its edge is not as normal."""
        topology = self._topology
        is_touched = np.zeros(len(self.of_bus) + 1, bool)
        is_touched[self.of_bus[list(topology.buses_at(state ^ topology.normal))]] = True
        is_touched[NONE] = True
        return is_touched


class SweepBackend(PowerFlowBackend):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.tables, topology = Tables(network), network.topology
        # Threads can share this: a kernel holds the interpreter's lock from start to end.
        self._workspace = self.tables.workspace()
        self.trees = Trees(self.tables) if len(topology.source_switch) >= MANY_SOURCES else None
        self._normal = lru_cache(8)(partial(self._sweep_from, self.tables.sources, topology.normal))

    @cached_property
    def newton(self) -> PowerFlowBackend:
        from selfheal.powerflow.backends.newton import NewtonBackend

        return NewtonBackend(self.network)

    def solve(self, state: State, conditions: Conditions) -> PowerFlowResult:
        flow = self.sweep(state, conditions)
        return self.newton.solve(state, conditions) if flow is None else flow

    def sweep(self, state: State, conditions: Conditions) -> PowerFlowResult | None:
        """None if the state has a loop or the sweep does not converge."""
        trees, sources = self.trees, self.tables.sources
        if trees is None or (normal := self._normal(conditions)) is None:
            return self._sweep_from(sources, state, conditions)
        touched = trees.touched(state)
        part = self._sweep_from(sources[touched[trees.of_bus[sources]]], state, conditions)
        if part is None:
            return None
        branches = touched[trees.of_branch]
        return PowerFlowResult(
            True,
            np.where(touched[trees.of_bus], part.v_pu, normal.v_pu),
            np.where(branches, part.current_a, normal.current_a),
            np.where(branches[:, None], part.p_kw, normal.p_kw),
            np.where(branches[:, None], part.q_kvar, normal.q_kvar),
            normal.loss_kw - float(normal.p_kw[branches].sum()) + part.loss_kw,
            normal.rating_a,
            shown_radial=True,
        )

    def _sweep_from(
        self, sources: Array, state: State, conditions: Conditions
    ) -> PowerFlowResult | None:
        tables, branches = self.tables, len(self.topology.ends)
        v_pu, current_a = np.zeros(len(tables.buses)), np.zeros(branches)
        power_kva = np.zeros((branches, 2), complex)
        solved, loss_kw = sweep_grid(
            tables.buses,
            tables.hops,
            tables.open_ends(state),
            *self._workspace,
            sources,
            tables.loads(conditions),
            v_pu,
            current_a,
            power_kva,
        )
        if not solved:
            return None
        return PowerFlowResult(
            True, v_pu, current_a, power_kva.real, power_kva.imag, loss_kw, self.network.max_a, True
        )


@entry_point("the power flow")
def sweep_grid(
    buses: Array,
    hops: Array,
    open_ends: Array,
    tree: Array,
    nodes: Array,
    non_tree: Array,
    position: Array,
    sources: Array,
    loads: Array,
    v_pu: Array,
    current_a: Array,
    power_kva: Array,
) -> tuple[bool, float]:
    """Fills the last three arrays. Returns whether it could solve the state, and the loss (kW)."""
    sweep = Sweep(buses, hops, open_ends, tree, nodes, non_tree, position)
    for source in sources:
        # Tree by tree, a grid of any size stays in the processor's cache.
        is_due = has_source(sweep, source) and v_pu[source] == 0
        if is_due and not solve_tree(sweep, loads, source, v_pu, current_a, power_kva):
            return False, 0.0
    loss_kw = 0.0
    for branch in range(len(power_kva)):
        for end in range(2):
            power_kva[branch, end] *= BASE_KVA
            loss_kw += power_kva[branch, end].real
    return True, loss_kw


@kernel
def solve_tree(
    sweep: Sweep, loads: Array, source: int, v_pu: Array, current_a: Array, power: Array
) -> bool:
    """Fills in all that one source feeds, with `power` in pu. If it cannot, it writes nothing."""
    tree, nodes = sweep.tree[0], sweep.nodes
    build_tree(sweep, loads, source, NONE)
    flat_start(tree, nodes)
    if _is_meshed(sweep) or not iterate(tree, nodes, TOLERANCE_V2):
        return False
    for k in range(tree.nodes):
        v_pu[nodes[k].bus] = sqrt(nodes[k].v2)
    find_currents(sweep, power, current_a)
    return True


@kernel
def _is_meshed(sweep: Sweep) -> bool:
    """Whether the tree has a loop, or a second source other than an equal one in its supernode."""
    buses, nodes = sweep.buses, sweep.nodes
    for k in range(1, sweep.tree[0].nodes):
        node = nodes[k]
        if has_source(sweep, node.bus):
            same_voltage = buses[node.bus].source_v == buses[nodes[0].bus].source_v
            if node.supernode != 0 or not same_voltage or node.v2_no_load != nodes[0].v2_no_load:
                return True
    return bool(sweep.tree[0].meshed)
