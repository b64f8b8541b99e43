"""The screen of a three-phase case: the exact power flow, called back from the compiled search.

No balanced bound holds there, so a strict pass is plain enumeration, less what connectivity rules
out. A quick pass still ranks openings by sensitivities, from the branches' balanced equivalents.
In a large case it estimates each state first, and keeps the exact flow for those that would join
the front.
"""

import ctypes
from collections import Counter
from functools import cached_property
from math import hypot

import numpy as np

from selfheal.grid import NONE, State
from selfheal.powerflow.jit import Array
from selfheal.powerflow.limits import LimitViolation
from selfheal.powerflow.network import BASE_KVA
from selfheal.powerflow.results import Conditions, PowerFlowResult
from selfheal.restoration.engines.reduced.sweep import LOADING, OVER, UNDER
from selfheal.restoration.engines.search.arrays import ProblemArrays
from selfheal.restoration.engines.search.estimates import EstimatedFlow, Estimator
from selfheal.restoration.engines.search.feasibility import (
    OVERLOAD,
    OVERVOLTAGE,
    UNDERVOLTAGE,
    UNKNOWN,
)
from selfheal.restoration.engines.search.preprocess import WHOLE
from selfheal.restoration.pareto import COST_TOLERANCE_PCT
from selfheal.restoration.problem import Problem

Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
LARGE_CASE_BUSES = 1000  # with fewer, the exact flow is about as quick as the estimate
CALL_WORK = 4000  # of a flow or an estimate, besides what follows the number of buses
FLOW_WORK = 12  # for each bus, while the taps stay as they are
DOUBLING_STEPS = 24  # so many tap steps double that, and it grows with their square
UNSOLVED_STEPS = 100  # as long as it takes to find that there is no solution
FLOW_STAGES = 3  # the exact flows of a level get as much work as so many stages of estimates
BETTER_PU = 0.005  # a plan of equal cost is worth an exact flow if its voltage is so much higher
NEUTRAL_RETURN = 1.5  # a load on one phase drops so much more than its share of a balanced one
TYPICAL_DROP_V2 = 0.2


def is_large(problem: Problem) -> bool:
    return len(problem.topology.hops) >= LARGE_CASE_BUSES


class ExactScreen:
    """Pass `address` to the kernels, and call `raise_failure` after them."""

    def __init__(self, problem: Problem, ws: Array, grid: ProblemArrays) -> None:
        self._problem, self._grid, self._ws = problem, grid, ws[0]
        self._start = grid.sweep.open_ends.copy()
        self._is_large = is_large(problem)
        self._flow_work: Counter[tuple[int, int]] = Counter()  # by pass and level
        self._estimated_pu: dict[int, float] = {}  # by level: the lowest of its latest plan
        self._solved: set[tuple[State, int]] = set()  # with the number of the criterion
        self._failures: list[BaseException] = []
        self._callback = Callback(self._guarded)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def raise_failure(self) -> None:
        if self._failures:
            raise self._failures[0]

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._problem)

    def _guarded(self, head: int) -> bool:
        """No exception can pass through a kernel."""
        violation = self._ws["violation"]
        violation["kind"], violation["is_bound"], violation["criterion"] = UNKNOWN, False, 0
        violation["need"] = violation["share"] = 1.0
        try:
            if not self._ws["is_cancelled"]:
                return self._screen(head)
        except BaseException as error:
            self._failures.append(error)
            self._ws["is_cancelled"] = True
        self._ws["is_exact"] = False
        return False

    def _screen(self, head: int) -> bool:
        """Whether the traced feeder meets every criterion. If not, the workspace shows why."""
        ws, moved, sweep = self._ws, self._moved(), self._grid.sweep
        if self._is_large and moved and not ws["is_strict"]:
            ws["work"] += (CALL_WORK + len(sweep.nodes)) * len(self._problem.criteria)
            if found := self._estimator(sweep.open_ends, WHOLE - head):
                return self._screen_estimated(head, moved, found)
        passes, work = self._solve(head, moved)
        ws["work"] += work
        return passes

    def _screen_estimated(self, head: int, moved: State, found: EstimatedFlow) -> bool:
        """A state in doubt gets an exact flow only from the first half of its level's work."""
        ws, level = self._ws, len(moved)
        ws["is_exact"], account = False, (int(ws["stamp"]), level)
        allowance = FLOW_STAGES * ws["allowance"] / (2 if found.excess > 0 else 1)
        is_gain = found.excess <= 1 and self._would_join_front(level, found)
        if is_gain and self._flow_work[account] < allowance:
            passes, work = self._solve(head, moved, teaches=True)
            self._flow_work[account] += work
            if passes:
                self._estimated_pu[level] = found.lowest_pu
            return passes
        ws["violation"]["v2_min"] = 0.0  # so that it displaces no plan that has been solved
        if found.excess > 0:
            self._explain_estimate(found.criterion)
        elif is_gain:
            self._estimator.write_powers(0, self._nodes())
        return found.excess <= 0 and not is_gain

    def _would_join_front(self, level: int, found: EstimatedFlow) -> bool:
        *fewer, as_many = self._ws["best"]["cost"][: level + 1].tolist()
        if found.cost > min(fewer) - COST_TOLERANCE_PCT:
            return False
        if abs(found.cost - as_many) > COST_TOLERANCE_PCT:
            return bool(found.cost < as_many)
        return found.excess <= 0 and found.lowest_pu > self._estimated_pu.get(level, 0) + BETTER_PU

    def _solve(self, head: int, moved: State, teaches: bool = False) -> tuple[bool, int]:
        """The verdict of the exact flow, and its work.

        The other sources are off, since their trees neither help nor harm this one.
        """
        problem, violation, work = self._problem, self._ws["violation"], 0
        heads, breakers = self._grid.positions["head"][0], problem.topology.source_switch
        state = (problem.state ^ moved).union(
            n for bus, n in breakers.items() if heads[bus] != head
        )
        for i, criterion in enumerate(problem.criteria):
            flow = problem.power_flow(state, criterion)
            bounds = problem.model.bounds(criterion.limits)
            work += CALL_WORK + (self._work_of(flow) if (state, i) not in self._solved else 0)
            self._solved.add((state, i))
            if i == 0:
                violation["v2_min"] = flow.lowest_pu**2
            if not bounds.are_met_by(flow):
                violation["criterion"] = i
                if teaches:
                    self._estimator.learn(i, flow, bounds)
                self._explain(flow, bounds.worst(flow, bounds.narrowed(flow)))
                return False, work
        return True, work

    def _work_of(self, flow: PowerFlowResult) -> int:
        """Told from the result, so that it is the same whether or not that was cached."""
        model = self._problem.model
        normal = model.solve(model.topology.normal, Conditions())
        assert flow.phases
        assert normal.phases
        step = model.unbalanced.control_tables.controls.taps["step"]
        steps = (abs(flow.phases.taps - normal.phases.taps) / step).round().sum()
        steps += 0 if flow.converged else UNSOLVED_STEPS
        return int(FLOW_WORK * len(flow.v_pu) * (1 + (steps / DOUBLING_STEPS) ** 2))

    def _moved(self) -> State:
        end_switches = self._problem.topology.end_switches
        flips = self._grid.sweep.open_ends ^ self._start
        return frozenset(
            name
            for branch in np.flatnonzero(flips).tolist()
            for end, name in enumerate(end_switches[branch])
            if name and flips[branch] >> end & 1
        )

    def _nodes(self) -> Array:
        return self._grid.sweep.nodes[: self._grid.sweep.tree["nodes"][0]]

    def _explain(self, flow: PowerFlowResult, found: list[LimitViolation]) -> None:
        topology, by_kind = self._problem.topology, {each.kind: each for each in found}
        self._write_powers(flow)
        if worst := by_kind.get("open_phase"):
            self._note_open_phase(topology.bus_index[worst.element])
        elif not flow.converged:
            self._ws["is_exact"] = False  # another method might find a solution
        elif worst := by_kind.get("overload") or by_kind.get("overcurrent"):
            ends = topology.ends[topology.branch_index[worst.branch(topology) or ""]]
            far = max(ends, key=self._grid.sweep.position.item)
            self._note_overload(far, worst.value / worst.limit)
        elif worst := by_kind.get("undervoltage") or by_kind.get("overvoltage"):
            self._note_voltage(topology.bus_index[worst.element], worst.value, worst.limit)

    def _explain_estimate(self, criterion: int) -> None:
        arrays = self._estimator.arrays[criterion]
        reading, buses = arrays.reading[0], arrays.nodes["bus"]
        self._ws["violation"]["criterion"] = criterion
        self._estimator.write_powers(criterion, self._nodes())
        beyond, at = reading["beyond"], reading["at"]
        if reading["open_phase_at"] != NONE:
            self._note_open_phase(buses[reading["open_phase_at"]])
        elif beyond[LOADING] > 0:
            self._note_overload(buses[at[LOADING]], 1 + beyond[LOADING])
        elif beyond[UNDER] > 0:
            v_pu = arrays.nodes["lowest_pu"][at[UNDER]]
            self._note_voltage(buses[at[UNDER]], v_pu, v_pu + beyond[UNDER])
        else:
            v_pu = abs(arrays.nodes["v"][at[OVER]]).max()
            self._note_voltage(buses[at[OVER]], v_pu, v_pu - beyond[OVER])

    def _note(self, kind: int, bus: int) -> bool:
        """False, with the kind left unknown, if the bus is not in the traced feeder."""
        violation = self._ws["violation"]
        node = violation["node"] = self._grid.sweep.position[bus]
        violation["kind"] = UNKNOWN if node == NONE else kind
        return bool(node != NONE)

    def _note_open_phase(self, bus: int) -> None:
        """Only an opening above the load helps, which is how an overload's bound reads."""
        violation = self._ws["violation"]
        violation["is_bound"] = self._note(OVERLOAD, bus)
        violation["per_p"] = violation["per_q"] = 0.0

    def _note_overload(self, far_bus: int, loading: float) -> None:
        violation = self._ws["violation"]
        if self._note(OVERLOAD, far_bus):
            node = self._grid.sweep.nodes[violation["node"]]
            violation["share"] = 1 - 1 / loading
            violation["need"] = max(hypot(node["p"], node["q"]) * violation["share"], 1e-12)

    def _note_voltage(self, bus: int, v_pu: float, limit_pu: float) -> None:
        violation, need = self._ws["violation"], max(abs(limit_pu**2 - v_pu**2), 1e-9)
        if self._note(UNDERVOLTAGE if v_pu < limit_pu else OVERVOLTAGE, bus):
            violation["need"] = need / NEUTRAL_RETURN
            violation["share"] = need / (need + TYPICAL_DROP_V2)

    def _write_powers(self, flow: PowerFlowResult) -> None:
        """Each edge carries, in pu, as much as if all its phases were like the heaviest."""
        assert flow.phases
        nodes, hops = self._nodes(), self._grid.sweep.hops
        branch, end = (hops[name][nodes["hop"][1:]] for name in ("branch", "side"))
        a, b, c = np.abs(flow.phases.current_a[branch, end]).T
        scale = 3 * np.maximum(np.maximum(a, b), c) / np.maximum(a + b + c, 1e-9) / BASE_KVA
        nodes["p"][1:] = flow.p_kw[branch, end] * scale
        nodes["q"][1:] = flow.q_kvar[branch, end] * scale
        nodes["p"][0] = nodes["q"][0] = 0
        nodes["v2"], nodes["i2"] = np.maximum(flow.v_pu[nodes["bus"]], 0.1) ** 2, 0
