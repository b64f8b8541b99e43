"""The fast power flow: the compiled sweep, and Newton's method for what a sweep cannot solve."""

from functools import lru_cache

import numpy as np

from selfheal.grid import State, Topology
from selfheal.powerflow.flow import Conditions, Flow
from selfheal.powerflow.sweep.tables import tables_of
from selfheal.powerflow.sweep.whole import sweep_grid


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
        self.remembered = lru_cache(topology.cache_size)(self.solve)

    def solve(self, state: State, conditions: Conditions) -> Flow:
        flow = self.sweep(state, conditions)
        if flow is None:
            from selfheal.powerflow.meshed import solve_meshed

            return solve_meshed(self._topology, state, conditions)
        return flow

    def sweep(self, state: State, conditions: Conditions) -> Flow | None:
        """None if the state has a loop or the sweep does not converge."""
        tables, branches = self._tables, len(self._topology.ends)
        v_pu, current_a = np.zeros(len(tables.buses)), np.zeros(branches)
        power_kva = np.zeros((branches, 2), complex)
        solved, loss_kw = sweep_grid(
            tables.buses,
            tables.hops,
            tables.open_ends(state),
            *self._workspace,
            tables.sources,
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
