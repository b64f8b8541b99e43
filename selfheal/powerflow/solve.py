"""The fast power flow: the compiled sweep, and Newton's method for what a sweep cannot solve."""

from functools import lru_cache, partial

import numpy as np

from selfheal.grid import State, Topology
from selfheal.powerflow.compiler import Table
from selfheal.powerflow.flow import Conditions, Flow
from selfheal.powerflow.sweep.tables import tables_of
from selfheal.powerflow.sweep.whole import sweep_grid
from selfheal.powerflow.trees import trees_of


def solve(topology: Topology, state: State, conditions: Conditions) -> Flow:
    """The power flow of any state. Results are shared between callers: do not write to them."""
    return solver_of(topology).remembered(state, conditions)


class Solver:
    """The power flows of one topology."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._tables = tables_of(topology)
        # Threads can share this: a kernel holds the interpreter's lock from start to end.
        self._workspace = self._tables.workspace()
        self._trees = trees_of(topology)
        self._normal = lru_cache(8)(
            partial(self._sweep_from, self._tables.sources, topology.normal)
        )
        self.remembered = lru_cache(topology.cache_size)(self.solve)

    def solve(self, state: State, conditions: Conditions) -> Flow:
        flow = self.sweep(state, conditions)
        if flow is None:
            from selfheal.powerflow.meshed import solve_meshed

            return solve_meshed(self._topology, state, conditions)
        return flow

    def sweep(self, state: State, conditions: Conditions) -> Flow | None:
        """None if the state has a loop or the sweep does not converge."""
        trees, sources = self._trees, self._tables.sources
        if trees is None or (normal := self._normal(conditions)) is None:
            return self._sweep_from(sources, state, conditions)
        touched = trees.touched(state)
        part = self._sweep_from(sources[touched[trees.of_bus[sources]]], state, conditions)
        if part is None:
            return None
        branches = touched[trees.of_branch]
        return Flow(
            True,
            np.where(touched[trees.of_bus], part.v_pu, normal.v_pu),
            np.where(branches, part.current_a, normal.current_a),
            np.where(branches[:, None], part.p_kw, normal.p_kw),
            np.where(branches[:, None], part.q_kvar, normal.q_kvar),
            normal.loss_kw - float(normal.p_kw[branches].sum()) + part.loss_kw,
        )

    def _sweep_from(self, sources: Table, state: State, conditions: Conditions) -> Flow | None:
        tables, branches = self._tables, len(self._topology.ends)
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
        return Flow(True, v_pu, current_a, power_kva.real, power_kva.imag, loss_kw)


@lru_cache(maxsize=8)
def solver_of(topology: Topology) -> Solver:
    return Solver(topology)
