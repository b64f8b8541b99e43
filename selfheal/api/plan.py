"""`plan`: the Pareto front of restoration plans for faults on a case."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Integral, Real
from pathlib import Path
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
from selfheal.grid.units import Units
from selfheal.powerflow.limits import COLLAPSE_PU, V_MAX_PU, V_MIN_PU, Limits
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import LoadModel
from selfheal.restoration.islands.problem import IslandProblem, Period
from selfheal.restoration.pareto import (
    Engine,
    ParetoFront,
    Plan,
    Selection,
    Solver,
)
from selfheal.restoration.planner import find_front
from selfheal.restoration.problem import Criterion, Problem
from selfheal.scenario.settings import CENTURY_S, CrewSettings

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture


class PlanResult(ParetoFront):
    """The Pareto front of restoration plans, and the chosen one."""

    @property
    def table(self) -> pd.DataFrame:
        """The front, a row a plan."""
        rows = [plan.model_dump() for plan in self.front]
        has_islands = any(plan.islands for plan in self.front)
        table = frame(rows, [name for name in Plan.model_fields if name != "islands"])
        if has_islands:
            table["islands"] = [tuple(each.unit for each in plan.islands) for plan in self.front]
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
    horizon_s: float | None = None,
    profile: str | Path | Sequence[Mapping[str, object]] | None = None,
    islands: bool = True,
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

    Unless `islands` is off, grid-forming units hold islands too. The unserved load is then the mean
    from now until `horizon_s`, by default the longest of the faults' repairs, and over the
    `profile` if there is one. See docs/islands.md.
    """
    problems = [*_problems_of(engine, select, solver, time_limit_s, max_operations)]
    if not (horizon_s is None or (isinstance(horizon_s, Real) and 0 < horizon_s <= CENTURY_S)):
        problems.append(f"`horizon_s`: must be a number of seconds above 0, not {horizon_s!r}")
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
    periods = _periods(study, profile, float(horizon_s or _repair_s(study)))
    problem = _over_profile(problem, periods)
    _warn_of_standing_violations(study, problem.criteria[0].limits)
    front = find_front(
        problem,
        engine=engine,
        select=select,
        time_limit_s=time_limit_s,
        solver=solver,
        faults=study.fault_labels,
    )
    units = study.case.topology.derived(Units)
    if islands and generators and units.grid_forming:
        from selfheal.restoration.islands.front import front_with_islands

        outage = IslandProblem(
            problem.topology,
            problem.state,
            problem.locked,
            frozenset(study.faults),
            periods,
            problem.criteria[0].limits,
            tuple(units.grid_forming),
            {unit.name: unit.initial_kwh for unit in units.dispatchable if unit.capacity_kwh < inf},
        )
        front = front_with_islands(problem, outage, front, select, time_limit_s, solver)
    return PlanResult.model_construct(**dict(front))


def _repair_s(study: Study) -> float:
    """The longest that one of the faults takes."""
    case, usual_s = study.case, CrewSettings().repair_s
    rows = (
        case.buses[case.topology.bus_index[name]]
        if kind == "bus"
        else case.branches[case.topology.branch_index[name]]
        for kind, name in study.faults
    )
    return max((3600 * row.repair_h if row.repair_h else usual_s for row in rows), default=usual_s)


def _periods(study: Study, profile: object, horizon_s: float) -> tuple[Period, ...]:
    conditions = study.conditions
    if profile is None:
        return (Period(0, horizon_s, conditions),)
    from selfheal.scenario.files import make_settings
    from selfheal.scenario.profiles import steps_between

    given = str(profile) if isinstance(profile, Path) else profile
    steps = make_settings({"profile": given}, case=study.case).profile
    steps_s = [step for step in steps_between(steps, 0, horizon_s) if step.at_s < horizon_s]
    ends_s = [*(step.at_s for step in steps_s[1:]), horizon_s]
    return tuple(
        Period(
            step.at_s,
            to_s,
            replace(
                conditions,
                load_scale=conditions.load_scale * step.load,
                generation_scale=step.generation,
            ),
        )
        for step, to_s in zip(steps_s, ends_s, strict=True)
    )


def _over_profile(problem: Problem, periods: Sequence[Period]) -> Problem:
    """The ties must hold at the highest load with the least generation, and at the reverse."""
    (criterion,) = problem.criteria
    loads = [period.conditions.load_scale for period in periods]
    generations = [period.conditions.generation_scale for period in periods]
    levels = dict.fromkeys(((max(loads), min(generations)), (min(loads), max(generations))))
    extremes = (replace(criterion.conditions, load_scale=a, generation_scale=b) for a, b in levels)
    return replace(problem, criteria=tuple(replace(criterion, conditions=c) for c in extremes))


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
