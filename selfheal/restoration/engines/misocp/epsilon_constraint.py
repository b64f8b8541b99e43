"""The Pareto front by the epsilon-constraint method (eq. 43-45).

A level is a limit on the number of operations. Each solve takes one level, and looks only for
plans that beat the best one known. docs/model.md has the steps.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from math import inf

from selfheal.restoration.engines.edges import SwitchableEdge
from selfheal.restoration.engines.misocp import lindist3flow, solvers
from selfheal.restoration.engines.misocp.ac_check import AcCheck, Cut, round_to_tree
from selfheal.restoration.engines.misocp.data import ModelData
from selfheal.restoration.engines.misocp.formulation import SwitchingData, build
from selfheal.restoration.engines.misocp.reduction import Feeders, ReducedFeeders
from selfheal.restoration.engines.misocp.solvers import (
    CallbackResult,
    Deadline,
    OutOfTime,
    SolverTask,
)
from selfheal.restoration.engines.misocp.standard_form import (
    Column,
    LinearRow,
    StandardForm,
    translate,
)
from selfheal.restoration.pareto import COST_TOLERANCE_PCT, PartialFront, Proof, Solver
from selfheal.restoration.problem import Problem

log = logging.getLogger(__name__)

LAST_SHARE = 0.2  # of the time limit: what is left by then is not split any further
PLATEAU = 2  # so many levels without a gain suggest that the front has ended
# Costs span many orders of magnitude and a solver's tolerances are absolute. So the cost to beat
# is scaled to SPAN, and to beat it is to gain STEP, which is far above those tolerances.
SPAN = 1e4
STEP = 1e-4
# A linearised model that errs can propose no end of plans that fail. So a level is given up after
# exact flows of so many buses in all, or this many flows if that is more, have refused them.
REFUSED_BUSES = 100_000
LEAST_REFUSALS = 20


def prepare(solver: Solver) -> None:
    """Imports the solver, so that no solve is charged for it. InputError if it is not installed."""
    solvers.session_class(solver)


def improve(
    problem: Problem, known: PartialFront, *, time_limit_s: float, solver: Solver
) -> PartialFront:
    """The `known` plans and proofs, with all that the solver adds to them in `time_limit_s`.

    For each level n, it minimises `Problem.cost` (in %) subject to operations ≤ n. Every plan
    passes `Problem.is_feasible`. A level that runs out of time keeps its plans, but gets no proof.
    Nor does the solver prove any level of a three-phase case, whose model is no relaxation.
    """
    deadline = Deadline(time_limit_s)
    front = _FrontProgress(problem, known, solver, deadline)
    known_points = [plan.operations for plan in known.candidates]
    timed_out: set[int] = set()
    with suppress(OutOfTime):
        while unproven := front.unproven():
            deadline.check()
            if timed_out.issuperset(unproven):
                timed_out.clear()
            operations = _next_level(front, timed_out, known_points)
            # A hard level leaves half of the time to the others, unless they have plans already.
            must_share = (
                len(unproven) > 1
                and operations >= max(known_points, default=0)
                and deadline.left_s > LAST_SHARE * time_limit_s
            )
            share = Deadline(deadline.left_s / 2) if must_share else deadline
            if not front.solve(operations, share):
                timed_out.add(operations)
    return PartialFront(front.ac_check.front(), tuple(sorted(front.proofs.items())))


def _next_level(front: "_FrontProgress", timed_out: set[int], known_points: list[int]) -> int:
    """The lowest level, or the top of its plateau, where one solve may prove all below it.

    Once time runs short the highest level comes first, since it can restore the most.
    """
    unproven = front.unproven()
    levels = [n for n in unproven if n not in timed_out]
    lowest = levels[0]
    if above := [n for n in known_points if n > lowest]:
        return max(n for n in levels if n < above[0])
    last_gain = max((plan.operations for plan in front.ac_check.front()), default=0)
    if lowest - last_gain > PLATEAU or (timed_out and unproven[-1] not in timed_out):
        return levels[-1]
    return lowest


class _FrontProgress:
    """The plans and proofs so far."""

    def __init__(
        self, problem: Problem, known: PartialFront, solver: Solver, deadline: Deadline
    ) -> None:
        self._is_relaxation = not problem.model.is_three_phase
        self._feeders = Feeders(problem) if self._is_relaxation else ReducedFeeders(problem)
        self._max_refusals = max(REFUSED_BUSES // len(problem.topology.hops), LEAST_REFUSALS)
        self._exhausted: set[int] = set()  # levels at which a linearised model has nothing more
        self._was_searched = bool(known.candidates)
        self._solver, self._deadline = solver, deadline
        self._levels = list(problem.levels)
        self._model = lru_cache(2)(self._build)
        self.ac_check = AcCheck(self._feeders, known.candidates)
        self.proofs: dict[int, Proof] = {0: "enumeration", **dict(known.proofs)}
        self._spread_proofs()

    def unproven(self) -> list[int]:
        """The levels that are still worth a solve.

        With no proof to win, those far beyond the end of a front that was searched are not.
        """
        levels = [n for n in self._levels if n not in self.proofs and n not in self._exhausted]
        if self._is_relaxation or not self._was_searched:
            return levels
        return [n for n in levels if n <= self.ac_check.front()[-1].operations + PLATEAU]

    def solve(self, operations: int, deadline: Deadline) -> bool:
        """Looks for a better plan within so many operations. False if that did not finish."""
        edges = self._feeders.edges_within(operations)
        floor = self._feeders.cost_beyond({bus for edge in edges for bus in edge.ends})
        finished = True
        if not edges or self.ac_check.best_cost(operations) <= floor + COST_TOLERANCE_PCT:
            self.proofs[operations] = "bound"
        else:
            max_refusals = inf if self._is_relaxation else self._max_refusals
            subproblem = Subproblem(
                *self._model(edges), self.ac_check, operations, floor, max_refusals
            )
            finished = solvers.solve(subproblem.task(), self._solver, deadline)
            if finished and subproblem.has_given_up:
                self._exhausted.add(operations)
            elif finished and subproblem.well_scaled:
                self._settle(operations)
            elif not finished and deadline.left_s > 0:
                log.warning("%s gave up on plans of %d operations", self._solver, operations)
                self._levels.remove(operations)
        self._spread_proofs()
        return finished

    def _settle(self, operations: int) -> None:
        """The model has no better plan at this level, and so none at lower ones of equal cost."""
        if self._is_relaxation:
            self.proofs[operations] = "solver"
            return
        most = self.ac_check.best_cost(operations) + COST_TOLERANCE_PCT
        self._exhausted |= {n for n in range(operations + 1) if self.ac_check.best_cost(n) <= most}

    def _build(self, edges: tuple[SwitchableEdge, ...]) -> tuple[SwitchingData, StandardForm]:
        check = self._deadline.check
        if isinstance(self._feeders, ReducedFeeders):
            by_phase = lindist3flow.PhaseData(self._feeders, edges)
            return by_phase, translate(lindist3flow.build(by_phase, check), check)
        data = ModelData(self._feeders, edges)
        return data, translate(build(data, check), check)

    def _spread_proofs(self) -> None:
        """Nothing beats the connectivity bound, and a proof covers lower levels of equal cost."""
        cost = self.ac_check.best_cost
        for n in reversed([n for n in self._levels if n not in self.proofs]):
            if cost(n) <= self._feeders.connectivity_bound + COST_TOLERANCE_PCT:
                self.proofs[n] = "bound"
            elif n + 1 in self.proofs and cost(n) <= cost(n + 1) + COST_TOLERANCE_PCT:
                self.proofs[n] = self.proofs[n + 1]


class Subproblem:
    """One point of the front: the least unserved load within a number of operations (eq. 45)."""

    def __init__(
        self,
        data: SwitchingData,
        form: StandardForm,
        ac_check: AcCheck,
        operations: int,
        floor: float,
        max_refusals: float,
    ) -> None:
        """`floor` is the cost of the de-energised buses outside the model, in %.

        The solve ends once the AC check has refused `max_refusals` of its proposals.
        """
        self._last_refusal = ac_check.refusals + max_refusals
        self._form, self._ac_check = form, ac_check
        self._operations, self._floor = operations, floor
        self._x = {edge: form.index["x"][i] for i, edge in enumerate(data.edges)}
        self._y, self._sources = form.index["y"], data.sources
        all_unserved = sum(data.cost_pct[bus] for bus in data.fed)
        self._gap = min(self._gap_now(), 2 * all_unserved + 1)
        self._scale = SPAN / self._gap
        # A bus that alone costs as much as the best plan must be energised.
        self._columns = [
            c._replace(lower=1, cost=0)
            if -c.cost >= self._gap
            else c._replace(cost=c.cost * self._scale)
            for c in form.columns
        ]
        self._all_unserved = -sum(column.cost for column in self._columns)
        place = form.index["operations"][None]
        self._columns[place] = Column(operations, operations, integer=True)

    def task(self) -> SolverTask:
        cuts = (cut for cut in self._ac_check.cuts if all(e in self._x for e in cut.energised))
        rows = (*self._form.rows, *map(self._row, cuts))
        return SolverTask(
            form=replace(self._form, columns=tuple(self._columns), rows=rows),
            cutoff=self._cutoff(),
            watched=[*self._x.values(), *self._y.values()],
            ac_check=self._check,
            round_off=self._round_off,
        )

    @property
    def well_scaled(self) -> bool:
        """False once the best cost has fallen so far that a STEP could hide a better plan."""
        return self._gap_now() >= self._gap / 1000

    @property
    def has_given_up(self) -> bool:
        return self._ac_check.refusals >= self._last_refusal

    def _check(self, values: Sequence[float]) -> CallbackResult:
        energised = {edge: None for edge, x in zip(self._x, values, strict=False) if x > 0.5}
        cuts = self._ac_check.check(self._x, energised)
        return CallbackResult([self._row(cut) for cut in cuts], self._cutoff())

    def _round_off(self, values: Sequence[float]) -> CallbackResult:
        x = dict(zip(self._x, values, strict=False))
        y = dict(zip(self._y, values[len(x) :], strict=True))
        self._ac_check.check_rounded(self._x, round_to_tree(x, y, self._sources), self._operations)
        return CallbackResult((), self._cutoff())

    def _gap_now(self) -> float:
        return self._ac_check.best_cost(self._operations) - self._floor

    def _cutoff(self) -> float:
        gap = 0 if self.has_given_up else min(self._gap_now(), self._gap)  # which nothing beats
        return gap * self._scale - STEP - self._all_unserved

    def _row(self, cut: Cut) -> LinearRow:
        energised = [(self._x[edge], -1.0) for edge in cut.energised]
        idle = [(self._x[edge], 1.0) for edge in cut.idle if edge in self._x]
        return LinearRow(1 - len(energised), inf, (*energised, *idle))
