"""Finds the Pareto front of a restoration problem, or says why it has no feasible plan."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from selfheal.grid import State
from selfheal.grid.priorities import share_of
from selfheal.restoration.engines import search
from selfheal.restoration.groups import split
from selfheal.restoration.joint_front import joint_front
from selfheal.restoration.pareto import (
    Candidate,
    Engine,
    ParetoFront,
    PartialFront,
    Plan,
    Proof,
    Selection,
    Solver,
)
from selfheal.restoration.problem import Problem
from selfheal.restoration.protected_front import protected_front
from selfheal.restoration.selection import choose


def find_front(
    problem: Problem,
    *,
    engine: Engine,
    select: Selection,
    time_limit_s: float,
    solver: Solver = "scip",
    faults: Iterable[str] = (),
) -> ParetoFront:
    """The Pareto front of operations and cost. `faults` are only labels for the result."""
    search.prepare()
    if engine == "misocp" or (engine == "auto" and solver != "scip"):
        _prepare_solver(solver)
    if problem.model.is_three_phase:
        search.prepare_three_phase(problem)
    engines = _Engines(engine, solver, time_limit_s)
    findings, is_complete = engines.front(
        replace(problem, reach=None) if problem.reach else problem
    )
    if any(problem.unseen(each.state) for each in findings.candidates):
        quick, is_complete = _Engines("search", solver, time_limit_s), False
        findings = protected_front(problem, findings, lambda each: quick.front(each)[0])
    proofs, candidates = dict(findings.proofs), findings.candidates
    front = tuple(describe_plan(problem, each, proofs.get(each.operations)) for each in candidates)
    return ParetoFront(
        case=problem.topology.case.name,
        faults=tuple(faults),
        engine=engine,
        solve_s=engines.spent_s,
        selected=choose([(c.operations, c.cost) for c in candidates], select) if front else None,
        front=front,
        complete=is_complete,
        reason=None if front else why_no_plan(problem, is_complete),
        start_open=tuple(sorted(problem.state)),
    )


class _Engines:
    """Runs an engine on the groups of one problem, which share its time limit."""

    def __init__(self, engine: Engine, solver: Solver, time_limit_s: float) -> None:
        self._engine, self._solver, self._limit_s = engine, solver, time_limit_s
        self._started_s = perf_counter()

    @property
    def spent_s(self) -> float:
        return perf_counter() - self._started_s

    def front(self, problem: Problem) -> tuple[PartialFront, bool]:
        """And whether it is complete."""
        parts = split(problem)
        if len(parts) > 1:
            return joint_front(problem, parts, self.solve)
        (findings,) = self.solve(parts)
        return findings, _is_complete(problem, findings)

    def solve(self, parts: Sequence[Problem]) -> list[PartialFront]:
        fronts = [PartialFront()] * len(parts)
        if self._engine != "misocp":
            passes = self._passes(parts)
            fronts = [search.search(part, passes, self._limit_s) for part in parts]
        if self._engine != "search":
            unproven = [i for i, part in enumerate(parts) if not _is_complete(part, fronts[i])]
            for done, i in enumerate(unproven):
                share_s = max(self._limit_s - self.spent_s, 0) / (len(unproven) - done)
                if share_s or self._engine == "misocp":
                    fronts[i] = self._improve(parts[i], fronts[i], share_s)
        return fronts

    def _passes(self, parts: Sequence[Problem]) -> Sequence[search.Pass]:
        is_three_phase = parts[0].model.is_three_phase
        if self._engine == "auto":
            return search.thorough(self._limit_s / len(parts), is_three_phase)
        if is_three_phase:
            return search.THREE_PHASE_BRIEF if parts[0].is_brief else search.THREE_PHASE_QUICK
        return search.BRIEF if parts[0].is_brief else search.QUICK

    def _improve(self, part: Problem, known: PartialFront, limit_s: float) -> PartialFront:
        spent_s = self.spent_s
        _prepare_solver(self._solver)
        from selfheal.restoration.engines.misocp import improve

        self._started_s = perf_counter() - spent_s  # imports are not charged
        return improve(part, known, time_limit_s=limit_s, solver=self._solver)


def _prepare_solver(solver: Solver) -> None:
    from selfheal.restoration.engines.misocp import prepare

    prepare(solver)


def _is_complete(problem: Problem, findings: PartialFront) -> bool:
    return dict(findings.proofs).keys() >= set(problem.levels)


def describe_plan(problem: Problem, candidate: Candidate, proof: Proof | None) -> Plan:
    topology, state, criterion = problem.topology, candidate.state, problem.criteria[0]
    flow = problem.power_flow(state, criterion)
    unserved = dict.fromkeys(np.flatnonzero(flow.v_max_pu == 0).tolist(), 1.0)
    if criterion.conditions.intact:  # where a bus may be live, and some of its load out
        unserved = problem.model.unserved_shares(state, criterion.conditions.intact)
    live_pu = flow.v_min_pu[flow.v_min_pu > 0]

    def in_order(names: frozenset[str]) -> tuple[str, ...]:
        return tuple(sorted(names, key=problem.model.sweep.tables.place.__getitem__))

    return Plan(
        operations=candidate.operations,
        weighted_unserved_pct=share_of(topology.demand.weighted_pct, unserved),
        unserved_kw=share_of(topology.demand.kw, unserved) * criterion.conditions.load_scale,
        close=in_order(problem.state - state),
        open=in_order(state - problem.state),
        v_min_pu=float(live_pu.min()) if live_pu.size else None,
        loss_kw=flow.loss_kw,
        proven=proof is not None,
        proof=proof,
    )


def why_no_plan(problem: Problem, is_proven: bool) -> str:
    all_open = problem.state.union(filter(problem.can_move, problem.topology.switches))
    lasting, present = worst_violation(problem, all_open), worst_violation(problem, problem.state)
    if lasting:
        return f"{lasting}, even with every switch open that may move"
    count = f"{problem.max_operations} switching operation{'s' * (problem.max_operations != 1)}"
    verdict = "exists" if is_proven else "was found, though one may exist"
    if present:
        return f"{present}, and no feasible plan within {count} {verdict}"
    return f"the present state is ruled out, and no other within {count} {verdict}"


def worst_violation(problem: Problem, state: State) -> str | None:
    """The worst violation of the first criterion that a state fails."""
    for criterion in problem.criteria:
        flow = problem.power_flow(state, criterion)
        if not flow.converged:
            return "the power flow has no solution"
        if violations := problem.violations(state, criterion):
            return str(violations[0])
    return None
