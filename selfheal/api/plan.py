"""`plan`: the Pareto front of restoration plans for faults on a case."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import PrivateAttr, computed_field, model_validator

from selfheal.api import frame
from selfheal.api.arguments import (
    Names,
    Study,
)
from selfheal.api.planning import planning_rules, problems_of_planner
from selfheal.api.studies import StudyResult, save_study, study_destination
from selfheal.caveats import gathered
from selfheal.grid import CaseSource
from selfheal.grid.units import Units
from selfheal.powerflow.limits import V_MAX_PU, V_MIN_PU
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
from selfheal.restoration.problem import Problem
from selfheal.restoration.reasons import Binding, Reason, totals
from selfheal.scenario.settings import CENTURY_S, Settings
from selfheal.scenario.travel import usual_repair_s
from selfheal.studies.plan_detail import DeferredDetail, PlanDetail, plan_detail
from selfheal.studies.switching_order import OrderStep

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture


class PlanResult(StudyResult, ParetoFront):
    """The Pareto front of restoration plans, and the chosen one with its reasons and its order."""

    warnings: tuple[str, ...] = ()
    study: str = "plan"
    _detail: DeferredDetail = PrivateAttr()

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def reasons(self) -> dict[Reason, float]:
        """The chosen plan's `unserved_kw`, split by reason. Empty if there is no plan."""
        return totals(self.binding) if self.chosen else {}

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def binding(self) -> tuple[Binding, ...]:
        """Each share of the unserved load, with the element that binds."""
        return self._detail.value.binding

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def tripped(self) -> tuple[str, ...]:
        """The devices that have locked out when the order begins."""
        return self._detail.value.tripped

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def order(self) -> tuple[OrderStep, ...]:
        """The safe sequence from the trip to the chosen plan, a switch a step."""
        return self._detail.value.order

    @computed_field(repr=False)  # type: ignore[prop-decorator]
    @property
    def return_order(self) -> tuple[OrderStep, ...]:
        """The way back to normal, after the repair."""
        return self._detail.value.return_order

    @model_validator(mode="wrap")
    @classmethod
    def _with_saved_detail(cls, saved: Any, validate: Callable[[Any], Self]) -> Self:
        result = validate(saved)
        if isinstance(saved, dict):
            result._detail = DeferredDetail(PlanDetail.model_validate(saved).model_copy)
        return result

    @property
    def table(self) -> pd.DataFrame:
        """The front, a row a plan."""
        rows = [plan.model_dump() for plan in self.front]
        has_islands = any(plan.islands for plan in self.front)
        table = frame(rows, [name for name in Plan.model_fields if name != "islands"])
        if has_islands:
            table["islands"] = [tuple(each.unit for each in plan.islands) for plan in self.front]
        return table.assign(selected=table.index == self.selected)

    @property
    def order_table(self) -> pd.DataFrame:
        """The switching order, a row a step. Its `part` is "restore" or "return"."""
        parts = (("restore", self.order), ("return", self.return_order))
        rows = [{"part": part, **dict(step)} for part, steps in parts for step in steps]
        return frame(rows, ["part", *OrderStep.model_fields]).set_index("step")

    def plot(self) -> Picture:
        """The front as a matplotlib figure."""
        from selfheal.report.plots import plot_plan

        return plot_plan(self)

    def _repr_html_(self) -> str:
        from selfheal.report.plots import show_plan

        return show_plan(self)

    def _tables(self) -> dict[str, pd.DataFrame]:
        reasons = frame([dict(each) for each in self.binding], Binding.model_fields)
        return {
            "front.csv": self.table,
            "reasons.csv": reasons,
            "switching-order.csv": self.order_table,
        }

    def _page(self) -> str:
        from selfheal.report.pages import render

        return render("order.html", result=self)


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
    out: str | Path | None = None,
    force: bool = False,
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

    `out` is a folder for the front, the switching order and its page. With `force` it need not be
    empty, and selfheal's earlier output in it is replaced.
    """
    problems = [*problems_of_planner(engine, select, solver, time_limit_s, max_operations)]
    if not (horizon_s is None or (isinstance(horizon_s, Real) and 0 < horizon_s <= CENTURY_S)):
        problems.append(f"`horizon_s`: must be a number of seconds above 0, not {horizon_s!r}")
    destination = study_destination(out, force, problems)
    with gathered() as caveats:
        study, rules = planning_rules(
            case,
            faults=faults,
            open=open,
            locked=locked,
            loads=loads,
            generators=generators,
            load_scale=load_scale,
            v_min_pu=v_min_pu,
            v_max_pu=v_max_pu,
            max_operations=max_operations,
            inherit_limits=inherit_limits,
            problems=problems,
        )
        periods = _periods(study, profile, float(horizon_s or _repair_s(study)))
    problem = _over_profile(rules.problem(study.faults), periods)
    front = by_ties = find_front(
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
    result = PlanResult.model_construct(**dict(front), warnings=caveats.texts)
    chosen = study.faults, rules.before, by_ties, front.chosen, periods[-1].to_s
    result._detail = DeferredDetail(partial(plan_detail, problem, *chosen))
    result._grid = study.case
    save_study(result, destination)
    return result


def _repair_s(study: Study) -> float:
    """The longest that one of the faults takes."""
    topology, settings = study.case.topology, Settings()
    longest_s = max((usual_repair_s(topology, settings, each) for each in study.faults), default=0)
    return longest_s or settings.crews.repair_s  # a horizon cannot be 0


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
