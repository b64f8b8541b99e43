"""The planner's entry points: `find_front` for any problem, and `plan` for faults on a case."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from time import perf_counter
from typing import get_args

import numpy as np

from selfheal.errors import InputError, did_you_mean
from selfheal.grid import CaseSource, load_case, require_radial
from selfheal.grid.names import find_switches
from selfheal.powerflow.flow import LoadModel
from selfheal.powerflow.solve import solve
from selfheal.powerflow.study import (
    Names,
    Study,
    find_all,
    listed,
    prepare_study,
    warn_of_standing_breaches,
)
from selfheal.powerflow.sweep.tables import tables_of
from selfheal.restoration import search
from selfheal.restoration.choice import choose
from selfheal.restoration.front import (
    Candidate,
    Engine,
    Findings,
    Plan,
    PlanResult,
    Proof,
    Selection,
    Solver,
)
from selfheal.restoration.problem import Criterion, Problem
from selfheal.restoration.reasons import why_no_plan


def plan(
    case: CaseSource,
    faults: Names,
    *,
    engine: Engine = "auto",
    select: Selection = "balanced",
    time_limit_s: float = 15,
    max_operations: int = 12,
    loads: LoadModel = "zip",
    generators: bool = True,
    load_scale: float = 1,
    v_min_pu: float = 0.9,
    v_max_pu: float = 1.1,
    solver: Solver = "scip",
    open: Names = (),
    locked: Names = (),
) -> PlanResult:
    """The Pareto front of restoration plans after `faults`, and the chosen one.

    Switching is counted from the state in which the faults are isolated, the switches in `open`
    are open, and the rest is as normal. The `locked` switches stay as they are in that state.
    """
    problems = [*_problems_of(engine, select, solver, time_limit_s, max_operations)]
    held: frozenset[str] = frozenset()
    if locked := listed(locked):
        with suppress(InputError):  # a bad case is reported below, with all else that is wrong
            case = load_case(case)
            find = partial(find_switches, case.topology)
            held = frozenset(find_all("--lock", locked, find, problems))
    study = prepare_study(
        case,
        faults=faults,
        open=open,
        loads=loads,
        generators=generators,
        load_scale=load_scale,
        v_min_pu=v_min_pu,
        v_max_pu=v_max_pu,
        other_problems=problems,
    )
    problem = problem_of(study, held, int(max_operations))
    warn_of_standing_breaches(study, problem.topology.normal | study.open)
    return find_front(
        problem,
        engine=engine,
        select=select,
        time_limit_s=time_limit_s,
        solver=solver,
        faults=study.fault_labels,
    )


def problem_of(
    study: Study, locked: frozenset[str] = frozenset(), max_operations: int = 12
) -> Problem:
    topology = study.case.topology
    require_radial(topology, topology.normal | study.open, advice="add --open SWITCH")
    state, held_open = topology.isolated_state(study.faults, study.open)
    criterion = Criterion(study.conditions, study.limits)
    return Problem(topology, state, held_open | locked, (criterion,), max_operations)


def find_front(
    problem: Problem,
    *,
    engine: Engine,
    select: Selection,
    time_limit_s: float,
    solver: Solver = "scip",
    faults: Iterable[str] = (),
) -> PlanResult:
    """The Pareto front of operations and cost. `faults` are only labels for the result."""
    search.prepare()
    if engine == "misocp" or (engine == "auto" and solver != "scip"):
        _prepare_solver(solver)
    started = perf_counter()
    findings = Findings()
    if engine != "misocp":
        passes = search.QUICK if engine == "search" else search.thorough(time_limit_s)
        findings = search.search(problem, passes)
    spent_s = perf_counter() - started
    if engine == "misocp" or (
        engine == "auto" and spent_s < time_limit_s and not _is_complete(problem, findings)
    ):
        _prepare_solver(solver)
        from selfheal.restoration.misocp import improve

        started = perf_counter() - spent_s
        findings = improve(problem, findings, time_limit_s=time_limit_s - spent_s, solver=solver)
    proofs, candidates = dict(findings.proofs), findings.candidates
    front = tuple(_describe(problem, each, proofs.get(each.operations)) for each in candidates)
    is_complete = _is_complete(problem, findings)
    return PlanResult(
        case=problem.topology.case.name,
        faults=tuple(faults),
        engine=engine,
        solve_s=perf_counter() - started,
        selected=choose([(c.operations, c.cost) for c in candidates], select) if front else None,
        front=front,
        complete=is_complete,
        reason=None if front else why_no_plan(problem, is_complete),
        start_open=tuple(sorted(problem.state)),
    )


def _problems_of(
    engine: str, select: str, solver: str, time_limit_s: float, max_operations: int
) -> Iterator[str]:
    for flag, value, choices in (
        ("--engine", engine, get_args(Engine)),
        ("--select", select, get_args(Selection)),
        ("--solver", solver, get_args(Solver)),
    ):
        if value not in choices:
            hint = did_you_mean(str(value), choices)
            yield f"{flag}: must be one of {', '.join(choices)}, not {value!r}{hint}"
    if not (isinstance(time_limit_s, Real) and time_limit_s > 0):
        yield f"--time-limit: must be a number of seconds above 0, not {time_limit_s!r}"
    if not (isinstance(max_operations, Integral) and max_operations >= 0):
        yield f"--max-operations: must be a whole number, at least 0, not {max_operations!r}"


def _prepare_solver(solver: Solver) -> None:
    from selfheal.restoration.misocp import prepare

    prepare(solver)


def _is_complete(problem: Problem, findings: Findings) -> bool:
    return dict(findings.proofs).keys() >= set(problem.levels)


def _describe(problem: Problem, candidate: Candidate, proof: Proof | None) -> Plan:
    topology, state, criterion = problem.topology, candidate.state, problem.criteria[0]
    flow = solve(topology, state, problem.conditions_in(state, criterion))
    dark = np.flatnonzero(flow.v_pu == 0).tolist()
    live_pu = flow.v_pu[flow.v_pu > 0]

    def in_order(names: frozenset[str]) -> tuple[str, ...]:
        return tuple(sorted(names, key=tables_of(topology).place.__getitem__))

    return Plan(
        operations=candidate.operations,
        weighted_unserved_pct=topology.demand.weighted_pct_of(dark),
        unserved_kw=topology.demand.kw_of(dark) * criterion.conditions.load_scale,
        close=in_order(problem.state - state),
        open=in_order(state - problem.state),
        v_min_pu=float(live_pu.min()) if live_pu.size else None,
        loss_kw=flow.loss_kw,
        proven=proof is not None,
        proof=proof,
    )
