"""`protection`: a check of the devices' settings, in the normal state and after each plan."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import inf
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from selfheal import bundled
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
from selfheal.relaying.curves import RelayDefaults
from selfheal.relaying.reach import Reach
from selfheal.restoration.pareto import Engine, Selection
from selfheal.scenario import Scenario, Settings
from selfheal.scenario.files import load_scenario, make_settings
from selfheal.scenario.tree import Overrides
from selfheal.studies.contingency.outages import Outages, ZoneTask
from selfheal.studies.protection.gaps import warn_of_gaps, warn_of_results
from selfheal.studies.protection.ranking import device_rows, rank_findings, studied_states
from selfheal.studies.protection.sweep import ProtectionCriteria
from selfheal.studies.protection.tables import (
    DeviceRow,
    ProtectionFinding,
    ProtectionTables,
    StudiedState,
    TriedFault,
    ZoneRow,
)

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture

SETTINGS_READ = (
    *(f"protection.{name}" for name in RelayDefaults._fields),
    "grid.load_scale",
    "controller.keep_protection",
    "controller.keep_protection_ohm",
)
_FAULTS_OF_A_ZONE = ("least", "greatest", "tightest")


class ProtectionResult(StudyResult, ProtectionTables):
    """The `findings`, the gravest first, and the `zones` and `devices` that they come from."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each zone in the normal state, and for each that a contingency changes."""
        own = [name for name in ZoneRow.model_fields if name not in _FAULTS_OF_A_ZONE]
        of_fault = {"a": "current_a", "cleared_by": "cleared_by", "clearing_s": "clearing_s"}
        ends = {
            f"{end}_{k}": (end, v) for end in ("least", "greatest") for k, v in of_fault.items()
        }
        rows = [
            dict(row) | {k: getattr(getattr(row, end), field) for k, (end, field) in ends.items()}
            for row in self.zones
        ]
        at = own.index("backup")
        return frame(rows, [*own[:at], *ends, *own[at:]])

    @property
    def findings_table(self) -> pd.DataFrame:
        """A row for each finding, the gravest first."""
        rows = [dict(each) | {"fault": each.fault and str(each.fault)} for each in self.findings]
        return frame(rows, ProtectionFinding.model_fields)

    @property
    def faults_table(self) -> pd.DataFrame:
        """Each zone's least, greatest and tightest fault, in the keys that a scenario takes."""
        rows = [
            {"after": row.after, "device": row.device, "role": role, **dict(fault)}
            for row in self.zones
            for role in _FAULTS_OF_A_ZONE
            if (fault := getattr(row, role))
        ]
        return frame(rows, ["after", "device", "role", *TriedFault.model_fields])

    @property
    def devices_table(self) -> pd.DataFrame:
        """A row for each device: its verdict, the settings that it lacks, and its load."""
        return frame(map(dict, self.devices), DeviceRow.model_fields).set_index("device")

    @property
    def contingencies_table(self) -> pd.DataFrame:
        """A row for each state that was studied besides the normal one."""
        return frame(map(dict, self.contingencies), StudiedState.model_fields).set_index("after")

    def plot(self, device: str | None = None, after: str | None = None) -> Picture:
        """The time-current curves of a device and those upstream of it.

        By default, those of the gravest finding. With a `device`, the state is the normal one, or
        that `after` a fault on the named branch.
        """
        from selfheal.report.protection_page import plot_protection

        return plot_protection(self, self._grid, device, after)

    def __repr__(self) -> str:
        counts = f"{len(self.findings)} findings, {len(self.unchecked)} devices unchecked"
        return f"<ProtectionResult {self.case!r}: {counts}>"

    __str__ = __repr__

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {
            "findings.csv": self.findings_table,
            "zones.csv": self.table,
            "zone-faults.csv": self.faults_table,
            "devices.csv": self.devices_table,
            "states.csv": self.contingencies_table,
        }

    def _page(self) -> str:
        from selfheal.report.protection_page import protection_page

        return protection_page(self, self._grid)


def protection(
    case: CaseSource | Scenario,
    *,
    margin_s: float = 0.2,
    fault_ohm: float = 0,
    near_pickup_pct: float = 80,
    normal_only: bool = False,
    keep_protection: bool = False,
    overrides: Overrides = (),
    load_scale: float = 1,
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
) -> ProtectionResult:
    """Checks the protective devices, in the normal state and after each contingency's plan.

    The curves, the fault currents and the order of trips are the timeline's. The arguments from
    `load_scale` on are those of `contingency`, and give the same plans. See docs/protection.md.

    Args:
        case: A case as for `check`, or a scenario, whose case and protection settings are taken.
        margin_s: The least time from a device's clearing until its backup times out.
        fault_ohm: Faults are tried bolted, and through this resistance. In a three-phase case it
            is that of a fault from one phase to ground.
        near_pickup_pct: Load from this share of a pick-up on is a finding.
        normal_only: Leaves the contingencies out.
        keep_protection: Plans refuse a transfer that leaves a fault unseen, as the setting
            `controller.keep_protection` makes them.
        overrides: Settings by dotted key, as in {"protection.interrupting_s": 0.08}.
        load_scale: Multiplies every load, as for the peak.
        engine: As for `plan`.
        select: As for `plan`. By default, the plan that restores most.
        time_limit_s: For each contingency's front.
        max_operations: The most switches that a plan may move.
        loads: "zip" or "constant-power".
        generators: If False, every DER is disconnected.
        v_min_pu: The lowest voltage that a plan may leave.
        v_max_pu: The highest.
        open: Switches that are open in every state, as for a planned outage.
        locked: Switches that no plan may move.
        inherit_limits: Plans tolerate the violations that exist before any fault.
        workers: Local processes; by default one a core, if the study is long enough.
        scheduler: A Dask cluster to run on, as "tcp://HOST:8786".
        out: The folder for the summary, the CSV tables and the page.
        force: Write into a folder that is not empty. Only selfheal's earlier output is replaced.
        on_progress: Is called with the numbers of contingencies done and in all, and 0.

    Raises:
        InputError: With every problem of the arguments.
    """
    started_s = time.perf_counter()
    problems = [*_problems_of(margin_s, fault_ohm, near_pickup_pct)]
    problems += problems_of_planner(engine, select, "scip", time_limit_s, max_operations)
    problems += problems_of_execution(Execution("none", "", 1, 1, workers, scheduler))
    destination = study_destination(out, force, problems)
    with gathered() as caveats:
        source, settings = _case_and_settings(case, overrides, problems)
        if isinstance(load_scale, Real):
            load_scale *= settings.grid.load_scale
        study, rules = planning_rules(
            source,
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
        if keep_protection or settings.controller.keep_protection:
            ohm = settings.controller.keep_protection_ohm or float(fault_ohm)
            rules = replace(rules, reach=Reach(ohm, rules.conditions))
        defaults = settings.protection.relay_defaults
        criteria = ProtectionCriteria(defaults, margin_s, float(fault_ohm), near_pickup_pct)
        outages = Outages(rules, engine, select, time_limit_s)
        warn_of_gaps(study.case, criteria.sweep(outages), generators)
    with gathered() as later:
        states = [criteria.sweep(outages).check(rules.before)]
        zones, task = () if normal_only else outages.zones, ZoneTask(outages, criteria)
        states += run_tasks(study.case, task, len(zones), workers, scheduler, on_progress)
        warn_of_results(study.case, states)
    findings = rank_findings(states)
    result = ProtectionResult(
        case=study.case.name,
        margin_s=margin_s,
        fault_ohm=fault_ohm,
        near_pickup_pct=near_pickup_pct,
        load_scale=load_scale,
        three_phase=study.case.is_three_phase,
        keep_protection=rules.reach is not None,
        settings=settings.protection,
        findings=findings,
        devices=device_rows(rules.topology, states, findings),
        zones=tuple(row for state in states for row in state.zones),
        contingencies=studied_states(zones, states, findings),
        warnings=(*later.texts, *caveats.texts),
        wall_s=round(time.perf_counter() - started_s, 3),
    )
    result._grid = study.case
    save_study(result, destination)
    return result


def _problems_of(margin_s: float, fault_ohm: float, near_pickup_pct: float) -> Iterator[str]:
    for name, value, unit in (("margin_s", margin_s, "seconds"), ("fault_ohm", fault_ohm, "ohms")):
        if not (isinstance(value, Real) and 0 <= float(value) < inf):
            yield f"`{name}`: must be a number of {unit}, at least 0, not {value!r}"
    if not (isinstance(near_pickup_pct, Real) and 1 < float(near_pickup_pct) <= 100):
        yield f"`near_pickup_pct`: must be a percentage above 1, up to 100, not {near_pickup_pct!r}"


def _case_and_settings(
    source: CaseSource | Scenario, overrides: Overrides, problems: list[str]
) -> tuple[CaseSource, Settings]:
    settings = Settings()
    if isinstance(source, Scenario) or (isinstance(source, str | Path) and _is_scenario(source)):
        try:
            scenario = load_scenario(source, overrides)
        except InputError as error:
            raise InputError(*error.problems, *problems) from None
        source, settings = scenario.case, scenario.settings
    else:
        with InputError.collected(problems):
            settings = make_settings(overrides)
    usual = dict(_by_key(Settings().model_dump()))
    stated = (key for key, value in _by_key(settings.model_dump()) if value != usual[key])
    implied = ("grid.power_flow", "grid.case_limits")  # by the case, and by other keys
    if unread := [key for key in stated if key not in (*SETTINGS_READ, *implied)]:
        read = ", ".join(SETTINGS_READ)
        warn("this study leaves out %s; of the settings it reads only %s", ", ".join(unread), read)
    return source, settings


def _is_scenario(source: str | Path) -> bool:
    if Path(source).suffix.lower() in (".yaml", ".yml"):
        return True
    return str(source) in bundled.catalogue("scenarios") and not Path(source).exists()


def _by_key(sections: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for section, values in sections.items():
        if isinstance(values, dict):
            yield from ((f"{section}.{name}", value) for name, value in values.items())
        else:
            yield section, values
