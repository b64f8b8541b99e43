"""`contingency`: the N-1 table of a case."""

from __future__ import annotations

import time
from math import fsum
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from selfheal.api import frame
from selfheal.api.arguments import Names
from selfheal.api.jobs import problems_of_execution
from selfheal.api.planning import planning_rules, problems_of_planner
from selfheal.api.studies import StudyResult, save_study, study_destination
from selfheal.campaign.execution.pool import OnProgress
from selfheal.campaign.execution.tasks import run_tasks
from selfheal.campaign.execution.trial import Execution
from selfheal.caveats import gathered, warn
from selfheal.errors import InputError
from selfheal.grid import CaseSource
from selfheal.powerflow.limits import V_MAX_PU, V_MIN_PU
from selfheal.powerflow.results import LoadModel
from selfheal.restoration.pareto import Engine, Selection
from selfheal.restoration.reasons import REASONS, Binding
from selfheal.studies.contingency.outages import Outages, ZoneTask
from selfheal.studies.contingency.table import (
    ContingencyRow,
    ContingencyTable,
    Reinforcement,
    rank_reinforcements,
)

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture


class ContingencyResult(StudyResult, ContingencyTable):
    """The N-1 table: `rows`, one for each live branch, and the elements to `reinforce`."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each branch. Each reason is a column, as `thermal_kw`."""
        columns: list[str] = []
        for name in ContingencyRow.model_fields:
            columns += [f"{each}_kw" for each in REASONS] if name == "reasons" else [name]
        rows = [
            dict(row)
            | {f"{reason}_kw": kw for reason, kw in row.reasons.items()}
            | {"binding": tuple(each.element for each in row.binding if each.element)}
            for row in self.rows
        ]
        return frame(rows, columns).set_index("branch")

    @property
    def reasons(self) -> pd.DataFrame:
        """kW by branch and reason. Each row sums to that branch's `unserved_kw`."""
        rows = [{"branch": row.branch, **row.reasons} for row in self.rows]
        return frame(rows, ["branch", *REASONS]).set_index("branch")

    @property
    def binding_table(self) -> pd.DataFrame:
        """A row for each share of a branch's unserved load, with the element that binds."""
        rows = [{"branch": row.branch, **dict(each)} for row in self.rows for each in row.binding]
        return frame(rows, ["branch", *Binding.model_fields])

    @property
    def reinforce_table(self) -> pd.DataFrame:
        """The elements that bind, those that hold back most first."""
        return frame([dict(each) for each in self.reinforce], Reinforcement.model_fields)

    def plot(self, kind: Literal["reasons", "diagram"] = "reasons") -> Picture:
        """The worst faults with their reasons, or the unserved load of each on the diagram."""
        from selfheal.report.contingency_page import plot_contingency

        return plot_contingency(self, self._grid, kind)

    def __repr__(self) -> str:
        short = sum(bool(row.binding) for row in self.rows)
        return (
            f"<ContingencyResult {self.case!r}: {short} of {len(self.rows)} faults leave load out>"
        )

    __str__ = __repr__

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "contingencies.csv": self.table,
            "reasons.csv": self.binding_table,
            "reinforce.csv": self.reinforce_table,
        }

    def _page(self) -> str:
        from selfheal.report.contingency_page import contingency_page

        return contingency_page(self, self._grid)


def contingency(
    case: CaseSource,
    *,
    load_scale: float = 1,
    critical_scale: bool = False,
    engine: Engine = "search",
    select: Selection = "load",
    time_limit_s: float = 15,
    max_operations: int = 12,
    loads: LoadModel = "zip",
    generators: bool = True,
    v_min_pu: float = V_MIN_PU,
    v_max_pu: float = V_MAX_PU,
    open: Names = (),
    locked: Names = (),
    inherit_limits: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
    on_progress: OnProgress | None = None,
) -> ContingencyResult:
    """Faults each live branch in turn, plans its restoration, and says why load stays out.

    Each row's plan is the one that `plan` chooses with the same arguments and no islands. See
    docs/contingency.md.

    Args:
        case: A bundled name, a folder, a network file, or a case or network in memory.
        load_scale: Multiplies every load, as for the peak.
        critical_scale: Also finds the highest scale at which each fault is fully restorable.
        engine: As for `plan`. "auto" tries to prove what "search" leaves unproven.
        select: As for `plan`. By default, the plan that restores most.
        time_limit_s: For each zone's front.
        max_operations: The most switches that a plan may move.
        loads: "zip" or "constant-power".
        generators: If False, every DER is disconnected.
        v_min_pu: The lowest voltage allowed. If given, it replaces each bus's own limit.
        v_max_pu: The highest, likewise.
        open: Switches that are open before the fault. A plan may close them, unless `locked`.
        locked: Switches that no plan may move.
        inherit_limits: Tolerates the violations that exist before any fault.
        workers: Local processes; by default one a core, if the study is long enough.
        scheduler: A Dask cluster to run on, as "tcp://HOST:8786".
        out: The folder for the summary, the CSV tables and the page.
        force: Write into a folder that is not empty. Only selfheal's earlier output is replaced.
        on_progress: Is called with the numbers of zones done and in all, and 0.

    Raises:
        InputError: With every problem of the arguments.
    """
    started_s = time.perf_counter()
    problems = [*problems_of_planner(engine, select, "scip", time_limit_s, max_operations)]
    problems += problems_of_execution(Execution("none", "", 1, 1, workers, scheduler))
    destination = study_destination(out, force, problems)
    with gathered() as caveats:
        study, rules = planning_rules(
            case,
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
        outages = Outages(rules, engine, select, time_limit_s, critical_scale)
        if not outages.zones:
            raise InputError(f"{study.case.name}: no branch is live, so there is none to fault")
        _warn_of_gaps(outages, generators)
    task, zones = ZoneTask(outages, Outages.row), outages.zones
    firsts = run_tasks(study.case, task, len(zones), workers, scheduler, on_progress)
    by_branch = {
        name: row.model_copy(update={"branch": name})
        for zone, row in zip(zones, firsts, strict=True)
        for name in zone.branches
    }
    rows = tuple(by_branch[name] for name in rules.topology.branch_index if name in by_branch)
    result = ContingencyResult(
        case=study.case.name,
        load_scale=load_scale,
        load_kw=fsum(rules.topology.demand.kw) * load_scale,
        normal_scale=outages.scales.of_normal_state() if critical_scale else None,
        rows=rows,
        reinforce=rank_reinforcements(rows),
        warnings=caveats.texts,
        wall_s=round(time.perf_counter() - started_s, 3),
    )
    result._grid = study.case
    save_study(result, destination)
    return result


def _warn_of_gaps(outages: Outages, generators: bool) -> None:
    """What the case lacks, or the study leaves out."""
    rules, topology, case = outages.rules, outages.rules.topology, outages.rules.topology.case
    if unseen := outages.trips.unseen:
        warn(
            "no device sees a fault on %s branch(es), such as %s; their rows take the nearest "
            "device to trip, and `selfheal protection` lists them",
            f"{len(unseen):,}",
            unseen[0].name,
        )
    if unfed_kw := topology.supply(rules.before).unserved_kw * rules.conditions.load_scale:
        warn("%s kW has no supply even before any fault, and is in no row", f"{unfed_kw:,.1f}")
    if generators and any(row.grid_forming for row in case.generators):
        warn("the table counts no islands; `selfheal plan` shows what they hold for one fault")
    if not any(row.max_a or row.max_from_a for row in case.branches):
        warn("no branch has a rating, so no thermal limit binds; max_a in branches.csv gives one")
    if not topology.has_customers:
        warn("customers are not counted; the column customers in buses.csv gives them", minor=True)
