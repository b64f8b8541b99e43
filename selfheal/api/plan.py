"""`plan`: the Pareto front of restoration plans for faults on a case."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, get_args

from selfheal.api import frame
from selfheal.api.arguments import (
    ARGUMENTS,
    Names,
    Study,
    breaks_own_limit,
    find_all,
    listed,
    prepare_study,
    warn_of_violations,
)
from selfheal.errors import InputError, did_you_mean
from selfheal.grid import CaseSource, load_case, require_radial
from selfheal.grid.names import find_switches
from selfheal.powerflow.limits import COLLAPSE_PU, V_MAX_PU, V_MIN_PU, Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import LoadModel
from selfheal.restoration.pareto import (
    Engine,
    ParetoFront,
    Plan,
    Selection,
    Solver,
)
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Criterion, Problem

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture


class PlanResult(ParetoFront):
    """The Pareto front of restoration plans, and the chosen one."""

    @property
    def table(self) -> pd.DataFrame:
        """The front, a row a plan."""
        rows = [plan.model_dump() for plan in self.front]
        table = frame(rows, Plan.model_fields)
        return table.assign(selected=table.index == self.selected)

    def plot(self) -> Picture:
        """The front as a matplotlib figure."""
        from selfheal.report.plots import plot_plan

        return plot_plan(self)

    def _repr_html_(self) -> str:
        from selfheal.report.plots import show_plan

        return show_plan(self)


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
    v_min_pu: float = V_MIN_PU,
    v_max_pu: float = V_MAX_PU,
    solver: Solver = "scip",
    open: Names = (),
    locked: Names = (),
    inherit_limits: bool = False,
) -> PlanResult:
    """The Pareto front of restoration plans after `faults`, and the one that `select` chooses.

    For each number of switch operations up to `max_operations`, which counts for each group of
    feeders that ties join, a plan minimises the weighted unserved load, 100 Σ w P (unserved buses)
    / Σ w P (all buses) in %, over the radial states that `check` finds feasible (Pham et al., AIMS
    Energy 13(5), 2025). `time_limit_s` is for the whole front. Operations are counted from the
    state in which the faults are isolated and the switches in `open` are open; the `locked` ones
    stay as they are there. The arguments from `loads` to `v_max_pu` are those of `check`. With
    `inherit_limits`, a limit that the grid breaks before any fault may stay broken, but no further,
    as on the timeline. See docs/planner.md.
    """
    problems = [*_problems_of(engine, select, solver, time_limit_s, max_operations)]
    held: frozenset[str] = frozenset()
    if locked := listed(locked):
        with suppress(InputError):  # a bad case is reported below, with all else that is wrong
            case = load_case(case)
            find = partial(find_switches, case.topology)
            held = frozenset(find_all("`locked`", locked, find, problems))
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
    problem = problem_of(study, held, int(max_operations), inherit_limits)
    _warn_of_standing_violations(study, problem.criteria[0].limits)
    front = find_front(
        problem,
        engine=engine,
        select=select,
        time_limit_s=time_limit_s,
        solver=solver,
        faults=study.fault_labels,
    )
    return PlanResult.model_construct(**dict(front))


def problem_of(
    study: Study,
    locked: frozenset[str] = frozenset(),
    max_operations: int = 12,
    inherit_limits: bool = False,
) -> Problem:
    topology = study.case.topology
    require_radial(topology, topology.normal | study.open, advice="name one in `open`")
    state, held_open = topology.isolated_state(study.faults, study.open)
    limits = _inherited_limits(study) if inherit_limits else _with_sources_as_set(study)
    criterion = Criterion(study.conditions, limits)
    return Problem(topology, state, held_open | locked, (criterion,), max_operations)


def _inherited_limits(study: Study) -> Limits:
    """The timeline's rule, which never tolerates a collapse."""
    topology = study.case.topology
    model = NetworkModel.of(topology)
    if topology.supply(topology.normal).radial:
        limits = model.inherited_limits(study.conditions, study.limits)
    else:  # it is `open` that gives the case its normal, radial state
        state = topology.normal | study.open
        limits = model.limits_inherited_from(state, study.conditions, study.limits)
    collapses = any(v.kind == "undervoltage" and v.value < COLLAPSE_PU for v in limits.tolerated)
    return study.limits if collapses else limits


def _with_sources_as_set(study: Study) -> Limits:
    """Tolerates a source that is set outside its bus's own limits: no switching changes that.

    Likewise whatever else no switching relieves in a three-phase case.
    """
    topology, limits = study.case.topology, study.limits
    sources = {study.case.buses[bus].name for bus in topology.source_switch}
    model = NetworkModel.of(topology)
    flow = model.solve(topology.normal | study.open, study.conditions)
    at_sources = (v for v in model.bounds(limits).violations(flow) if v.element in sources)
    tolerated = tuple(v for v in at_sources if breaks_own_limit(topology, limits, v))
    lasting = model.unrelievable(topology.normal | study.open, study.conditions, limits)
    return replace(limits, tolerated=tolerated).without(lasting)


def _warn_of_standing_violations(study: Study, held: Limits) -> None:
    topology = study.case.topology
    before = topology.normal | study.open
    model = NetworkModel.of(topology)
    outcome = "Plans may leave it so, but no worse"
    if not model.within_limits(before, study.conditions, held):
        outcome = (
            "Plans must cure this too, even by shedding healthy load; `inherit_limits=True` "
            "tolerates what the normal state has already"
        )
    warn_of_violations(topology, before, study.conditions, study.limits, ARGUMENTS, outcome)


def _problems_of(
    engine: str, select: str, solver: str, time_limit_s: float, max_operations: int
) -> Iterator[str]:
    for argument, value, choices in (
        ("`engine`", engine, get_args(Engine)),
        ("`select`", select, get_args(Selection)),
        ("`solver`", solver, get_args(Solver)),
    ):
        if value not in choices:
            hint = did_you_mean(str(value), choices)
            yield f"{argument}: must be one of {', '.join(choices)}, not {value!r}{hint}"
    if not (isinstance(time_limit_s, Real) and time_limit_s > 0):
        yield f"`time_limit_s`: must be a number of seconds above 0, not {time_limit_s!r}"
    if not (isinstance(max_operations, Integral) and max_operations >= 0):
        yield f"`max_operations`: must be a whole number, at least 0, not {max_operations!r}"
