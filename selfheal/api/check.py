"""The power flow and the limits of one switching state."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import asdict
from math import fsum, isnan, nan
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, PrivateAttr

from selfheal.api import frame
from selfheal.api.arguments import ARGUMENTS, Names, Study, prepare_study
from selfheal.api.normal_state import service_overloads, warn_of_violations
from selfheal.formats import FORMAT
from selfheal.grid import CaseSource, Supply, Topology
from selfheal.grid.phases import LETTERS, Phases, letters_of
from selfheal.grid.priorities import share_of
from selfheal.powerflow.limits import COLLAPSE_PU, V_MAX_PU, V_MIN_PU
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Floats, LoadModel, PhaseValues, PowerFlowResult

if TYPE_CHECKING:
    import pandas as pd

    from selfheal.report.charts.canvas import Picture

logger = logging.getLogger(__name__)

Columns = dict[str, list[Any]]


class StateViolation(BaseModel):
    """One reason why a state is not feasible. A value is in pu, in % of a rating, or in A."""

    model_config = ConfigDict(frozen=True)

    kind: Literal[
        "live_fault",
        "loop",
        "collapse",
        "undervoltage",
        "overvoltage",
        "overload",
        "overcurrent",
        "open_phase",
    ]
    element: str | None = None
    value: float | None = None
    limit: float | None = None
    branches: tuple[str, ...] = ()  # of a loop
    tolerated: bool = False  # an overloaded service in a three-phase case: it leaves it feasible


class CheckResult(BaseModel):
    """One switching state. An electrical figure is None where there is nothing to measure."""

    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    case: str
    faults: tuple[str, ...]
    open_switches: tuple[str, ...]
    buses: int
    load_kw: float
    radial: bool
    converged: bool
    feasible: bool
    loss_kw: float | None
    v_min_pu: float | None
    v_min_bus: str | None
    v_max_pu: float | None
    v_max_bus: str | None
    max_loading_pct: float | None
    max_loading_branch: str | None
    unserved_kw: float
    weighted_unserved_pct: float
    violations: tuple[StateViolation, ...]
    taps: dict[str, float] = {}  # in pu, by regulated transformer
    capacitors: dict[str, bool] = {}  # whether each is on
    _bus_columns: Columns = PrivateAttr({"bus": []})
    _branch_columns: Columns = PrivateAttr({"branch": []})
    _limits_pu: list[list[float]] = PrivateAttr([[V_MIN_PU], [V_MAX_PU]])

    @property
    def bus_table(self) -> pd.DataFrame:
        """A row a bus, indexed by name."""
        return frame(self._bus_columns).set_index("bus")

    @property
    def branch_table(self) -> pd.DataFrame:
        """A row a branch, indexed by name."""
        return frame(self._branch_columns).set_index("branch")

    def plot(self) -> Picture:
        """The voltage profile as a matplotlib figure."""
        from selfheal.report.plots import plot_check

        return plot_check(self.bus_table, np.array(self._limits_pu))

    def _repr_html_(self) -> str:
        from selfheal.report.plots import show_check

        return show_check(self, self.bus_table, np.array(self._limits_pu))


def check(
    case: CaseSource,
    *,
    faults: Names = (),
    close: Names = (),
    open: Names = (),
    loads: LoadModel = "zip",
    generators: bool = True,
    load_scale: float = 1,
    v_min_pu: float = V_MIN_PU,
    v_max_pu: float = V_MAX_PU,
) -> CheckResult:
    """Isolates the `faults`, works the switches in `close` and `open`, and solves the state.

    Each load draws P = load_scale p_kw (z V² + i V + p), with V in pu and the shares of its load
    class, or with p = 1 under `loads="constant-power"`; Q likewise. `generators=False` disconnects
    all DER. The state is feasible if it is radial, energises no fault, keeps each live bus within
    `v_min_pu` to `v_max_pu`, each branch within its rating, and each device below its stated
    pick-up. A bus's own voltage limit holds unless that argument is given, with whatever value. See
    docs/power-flow.md.
    """
    study = prepare_study(
        case,
        faults=faults,
        close=close,
        open=open,
        loads=loads,
        generators=generators,
        load_scale=load_scale,
        v_min_pu=v_min_pu,
        v_max_pu=v_max_pu,
    )
    topology = study.case.topology
    warn_of_violations(topology, topology.normal, study.conditions, study.limits, ARGUMENTS)
    # In a radial case the openings are those of a plan, and come after the faults.
    opened_before = frozenset() if topology.supply(topology.normal).radial else study.open
    isolated, _ = topology.isolated_state(study.faults, opened_before)
    state = (isolated | study.open) - study.close
    flow = NetworkModel.of(topology).solve(state, study.conditions)
    result = _result(study, topology.supply(state), flow)
    for violation in result.violations:
        if violation.kind == "live_fault":
            logger.warning(
                "this state energises the fault on %s; the figures are those of a grid without it",
                violation.element,
            )
    return result


def _result(study: Study, supply: Supply, flow: PowerFlowResult) -> CheckResult:
    case, topology, model = study.case, supply.topology, NetworkModel.of(supply.topology)
    v_pu, lowest, highest = (
        np.where(v > 0, v, np.nan) for v in (flow.v_pu, flow.v_min_pu, flow.v_max_pu)
    )
    loading_pct = np.where(flow.converged & (flow.rating_a < np.inf), flow.loading_pct, np.nan)
    v_min_pu, v_min_bus = _extreme(lowest, list(topology.bus_index), -1)
    v_max_pu, v_max_bus = _extreme(highest, list(topology.bus_index), 1)
    max_loading_pct, max_loading_branch = _extreme(loading_pct, list(topology.branch_index), 1)
    violations = [*_structural_violations(study, supply)]
    if not flow.converged or (v_min_pu is not None and v_min_pu < COLLAPSE_PU):
        violations.append(
            StateViolation(kind="collapse", element=v_min_bus, value=v_min_pu, limit=COLLAPSE_PU)
        )
    violations += (StateViolation(**asdict(v)) for v in model.bounds(study.limits).violations(flow))
    is_feasible = not violations
    overloads = service_overloads(topology, flow, study.limits)
    violations += (StateViolation(**asdict(each), tolerated=True) for each in overloads)
    scale, demand = study.conditions.load_scale, topology.demand
    unserved = model.unserved_shares(supply.state)
    backend = model.unbalanced if flow.phases and flow.converged else None
    result = CheckResult(
        case=case.name,
        faults=study.fault_labels,
        open_switches=tuple(name for name in topology.switches if name in supply.state),
        buses=len(case.buses),
        load_kw=fsum(bus.p_kw for bus in case.buses) * scale,
        radial=supply.radial,
        converged=flow.converged,
        feasible=is_feasible,
        loss_kw=flow.loss_kw if flow.converged else None,
        v_min_pu=v_min_pu,
        v_min_bus=v_min_bus,
        v_max_pu=v_max_pu,
        v_max_bus=v_max_bus,
        max_loading_pct=max_loading_pct,
        max_loading_branch=max_loading_branch,
        unserved_kw=share_of(demand.kw, unserved) * scale,
        weighted_unserved_pct=share_of(demand.weighted_pct, unserved),
        violations=tuple(violations),
        taps=backend.taps(flow) if backend else {},
        capacitors=backend.capacitors(flow) if backend else {},
    )
    result._limits_pu = study.limits.by_bus(case.buses).tolist()
    result._bus_columns = _bus_columns(supply, v_pu, scale)
    result._branch_columns = _branch_columns(supply, flow, loading_pct)
    if flow.phases:
        result._bus_columns |= _bus_phase_columns(topology, flow.phases, highest)
        result._branch_columns |= _branch_phase_columns(topology, flow.phases, flow.converged)
    return result


def _structural_violations(study: Study, supply: Supply) -> Iterator[StateViolation]:
    for fault, label in zip(study.faults, study.fault_labels, strict=True):
        if supply.is_live(fault):
            yield StateViolation(kind="live_fault", element=label)
    rows = study.case.branches
    for loop in supply.loops:
        closing = max(loop, key=lambda branch: (rows[branch].normally_open, branch))
        names = tuple(rows[branch].name for branch in loop)
        yield StateViolation(kind="loop", element=rows[closing].name, branches=names)


def _extreme(values: Floats, names: list[str], sign: int) -> tuple[float | None, str | None]:
    if np.isnan(values).all():
        return None, None
    index = np.nanargmax(sign * values)
    return float(values[index]), names[index]


def _bus_columns(supply: Supply, v_pu: Floats, load_scale: float) -> Columns:
    buses = supply.topology.case.buses
    return {
        "bus": [bus.name for bus in buses],
        "live": [i not in supply.de_energised for i in range(len(buses))],
        "source": [
            None if i in supply.de_energised else buses[s].name for i, s in enumerate(supply.source)
        ],
        "v_pu": _listed(v_pu),
        "load_kw": [bus.p_kw * load_scale for bus in buses],
        "priority": [bus.priority for bus in buses],
    }


def _branch_columns(supply: Supply, flow: PowerFlowResult, loading_pct: Floats) -> Columns:
    topology, branches = supply.topology, supply.topology.case.branches
    solved = {
        "current_a": flow.current_a,
        "loading_pct": loading_pct,
        "p_from_kw": flow.p_kw[:, 0],
        "q_from_kvar": flow.q_kvar[:, 0],
        "p_to_kw": flow.p_kw[:, 1],
        "q_to_kvar": flow.q_kvar[:, 1],
        "loss_kw": flow.p_kw.sum(axis=1),
    }
    columns: Columns = {
        "branch": [branch.name for branch in branches],
        "from_bus": [branch.from_bus for branch in branches],
        "to_bus": [branch.to_bus for branch in branches],
        "closed": [topology.conducts(i, supply.state) for i in range(len(branches))],
    }
    return columns | {k: _listed(np.where(flow.converged, v, np.nan)) for k, v in solved.items()}


def _bus_phase_columns(topology: Topology, values: PhaseValues, highest_pu: Floats) -> Columns:
    masks = topology.derived(Phases).of_bus
    columns: Columns = {
        "live": [bool(live & own) for live, own in zip(values.live.tolist(), masks, strict=True)],
        "phases": list(map(letters_of, masks)),
        "live_phases": list(map(letters_of, (values.live & masks).tolist())),
        "v_max_pu": _listed(highest_pu),
    }
    v_pu = np.where(values.v_pu == 0, np.nan, values.v_pu).T
    columns |= {
        f"v_{letter}_pu": _listed(np.abs(v)) for letter, v in zip(LETTERS, v_pu, strict=True)
    }
    angles_deg = zip(LETTERS, np.angle(v_pu, deg=True), strict=True)
    return columns | {f"angle_{letter}_deg": _listed(each) for letter, each in angles_deg}


def _branch_phase_columns(topology: Topology, values: PhaseValues, converged: bool) -> Columns:
    """As they enter at the from_bus."""
    of_end = topology.derived(Phases).of_end
    masks = np.array([of_end(i, 0) for i in range(len(topology.ends))], int)
    columns: Columns = {"phases": list(map(letters_of, masks.tolist()))}
    for k, letter in enumerate(LETTERS):
        current_a = np.abs(values.current_a[:, 0, k]).astype(float)
        columns[f"current_{letter}_a"] = _listed(
            np.where(converged & masks >> k & 1, current_a, np.nan)
        )
    return columns


def _listed(values: Floats) -> list[float]:
    """With the one shared NaN, which lists compare as equal to itself."""
    return [nan if isnan(value) else value for value in values.tolist()]
