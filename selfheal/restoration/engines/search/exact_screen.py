"""The screen of a three-phase case: the exact power flow, called back from the compiled search.

No balanced bound holds there, so a strict pass is plain enumeration, less what connectivity rules
out. A quick pass still ranks openings by sensitivities, from the branches' balanced equivalents.
"""

import ctypes
from math import hypot

import numpy as np

from selfheal.grid import NONE, State
from selfheal.powerflow.jit import Array
from selfheal.powerflow.limits import LimitViolation
from selfheal.powerflow.network import BASE_KVA
from selfheal.powerflow.results import PowerFlowResult
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.feasibility import OVERLOAD, UNDERVOLTAGE, UNKNOWN
from selfheal.restoration.problem import Problem

Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
FLOW_WORK = 200  # besides one for each bus
NEUTRAL_RETURN = (
    1.5  # a load on one phase drops so much more voltage than its share of a balanced one
)
TYPICAL_DROP_V2 = 0.2


class ExactScreen:
    """Pass `address` to the kernels, and call `raise_failure` after them."""

    def __init__(self, problem: Problem, ws: Array, grid: ProblemArrays) -> None:
        self._problem, self._grid, self._ws = problem, grid, ws[0]
        self._start = grid.sweep.open_ends.copy()
        self._failures: list[BaseException] = []
        self._callback = Callback(self._guarded)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def raise_failure(self) -> None:
        if self._failures:
            raise self._failures[0]

    def _guarded(self, head: int) -> bool:
        """No exception can pass through a kernel."""
        violation = self._ws["violation"]
        violation["kind"], violation["is_bound"], violation["criterion"] = UNKNOWN, False, 0
        violation["need"] = violation["share"] = 1.0
        try:
            return not self._ws["is_cancelled"] and self._screen(head)
        except BaseException as error:
            self._failures.append(error)
            self._ws["is_cancelled"] = True
            return False

    def _screen(self, head: int) -> bool:
        """Whether the traced feeder meets every criterion. If not, the workspace shows why."""
        problem, ws, state = self._problem, self._ws, self._state_of(head)
        for i, criterion in enumerate(problem.criteria):
            ws["work"] += FLOW_WORK + self._grid.sweep.tree["nodes"][0]
            flow, bounds = (
                problem.power_flow(state, criterion),
                problem.model.bounds(criterion.limits),
            )
            if i == 0:
                ws["violation"]["v2_min"] = flow.lowest_pu**2
            if not bounds.are_met_by(flow):
                ws["violation"]["criterion"] = i
                self._explain(flow, bounds.worst(flow, bounds.narrowed(flow)))
                return False
        return True

    def _state_of(self, head: int) -> State:
        """With the other sources off, since their trees neither help nor harm this one."""
        topology, open_ends = self._problem.topology, self._grid.sweep.open_ends
        flips = open_ends ^ self._start
        moved = {
            name
            for branch in np.flatnonzero(flips).tolist()
            for end, name in enumerate(topology.end_switches[branch])
            if name and flips[branch] >> end & 1
        }
        heads = self._grid.positions["head"][0]
        others = (name for bus, name in topology.source_switch.items() if heads[bus] != head)
        return self._problem.state.symmetric_difference(moved).union(others)

    def _explain(self, flow: PowerFlowResult, found: list[LimitViolation]) -> None:
        topology, violation, sweep = self._problem.topology, self._ws["violation"], self._grid.sweep
        by_kind = {each.kind: each for each in found}
        self._write_powers(flow)
        if worst := by_kind.get("open_phase"):
            # Only an opening above the load helps, which is how an overload's bound reads.
            violation["kind"], violation["is_bound"] = OVERLOAD, True
            violation["node"] = sweep.position[topology.bus_index[worst.element]]
            violation["per_p"] = violation["per_q"] = 0.0
        elif not flow.converged:
            self._ws["is_exact"] = False  # another method might find a solution
        elif worst := by_kind.get("overload") or by_kind.get("overcurrent"):
            ends = topology.ends[topology.branch_index[worst.branch(topology) or ""]]
            k = violation["node"] = sweep.position[list(ends)].max()
            violation["kind"], violation["share"] = OVERLOAD, 1 - worst.limit / worst.value
            carried = max(hypot(sweep.nodes["p"][k], sweep.nodes["q"][k]), 1e-12)
            violation["need"] = max(carried * violation["share"], 1e-12)
        elif worst := by_kind.get("undervoltage"):
            need = max(worst.limit**2 - worst.value**2, 1e-9)
            violation["kind"], violation["need"] = UNDERVOLTAGE, need / NEUTRAL_RETURN
            violation["node"] = sweep.position[topology.bus_index[worst.element]]
            violation["share"] = need / (need + TYPICAL_DROP_V2)
        if violation["kind"] != UNKNOWN and violation["node"] == NONE:
            violation["kind"], violation["is_bound"] = UNKNOWN, False

    def _write_powers(self, flow: PowerFlowResult) -> None:
        """Each edge carries, in pu, as much as if all its phases were like the heaviest."""
        assert flow.phases
        sweep = self._grid.sweep
        nodes = sweep.nodes[: sweep.tree["nodes"][0]]
        branch, end = (sweep.hops[name][nodes["hop"][1:]] for name in ("branch", "side"))
        a, b, c = np.abs(flow.phases.current_a[branch, end]).T
        scale = 3 * np.maximum(np.maximum(a, b), c) / np.maximum(a + b + c, 1e-9) / BASE_KVA
        nodes["p"][1:], nodes["q"][1:] = (
            flow.p_kw[branch, end] * scale,
            flow.q_kvar[branch, end] * scale,
        )
        nodes["p"][0] = nodes["q"][0] = 0
        nodes["v2"], nodes["i2"] = np.maximum(flow.v_pu[nodes["bus"]], 0.1) ** 2, 0
