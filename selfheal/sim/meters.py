"""The meter at each remote switch: its bus's voltage, and the power into its branch."""

from collections.abc import Iterable
from functools import lru_cache
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from selfheal.events.types import share_fields_set
from selfheal.grid import State, Topology
from selfheal.grid.phases import LETTERS, Phases, letters_of
from selfheal.powerflow.model import BackendName, NetworkModel
from selfheal.powerflow.results import Conditions, Floats, Indices, PowerFlowResult
from selfheal.scada.messages import MeasurementReport, PhaseMeasurement

V_DECIMALS, POWER_DECIMALS = 4, 1
# A value nearer than this to a reading rounds to it: just under half of its last digit.
_SAME_READING = 0.4999 / 10.0 ** np.array([[V_DECIMALS], [POWER_DECIMALS], [POWER_DECIMALS]])


class Scan(NamedTuple):
    reports: tuple[MeasurementReport, ...]
    reported: Floats  # by quantity (v_pu, p_kw, q_kvar) and meter; NaN if it has not reported


class Meters:
    """A case's meters, scanned as arrays. `topology.derived` gives them."""

    def __init__(self, topology: Topology) -> None:
        self._model, self._names, places = NetworkModel.of(topology), [], []
        for switch in topology.switches.values():
            if switch.kind == "remote" and switch.branch is not None:
                bus = topology.bus_index[switch.ends[0]]
                branch = topology.branch_index[switch.branch]
                self._names.append(switch.name)
                places.append((bus, 2 * branch + topology.ends[branch].index(bus)))
        self.index = {name: i for i, name in enumerate(self._names)}
        self._bus, self._end = np.array(places, np.int64).reshape(-1, 2).T.copy()
        self._by_bus = np.argsort(self._bus, kind="stable")
        self._first = np.searchsorted(self._bus[self._by_bus], np.arange(len(topology.hops) + 1))
        self._phases: list[str] = []  # of each meter, in a three-phase case
        if self._model.is_three_phase:
            of_end = topology.derived(Phases).of_end
            self._phases = [letters_of(of_end(*divmod(end, 2))) for _, end in places]
            self._base_kv = np.array([topology.case.buses[bus].kv for bus, _ in places]) / sqrt(3)
        self.first_scan = lru_cache(4)(self._first_scan)

    def read(self, name: str, flow: PowerFlowResult, t_s: float) -> MeasurementReport:
        i = self.index[name]
        if self._phases:
            return self._phase_report(i, t_s, self._by_phase(flow, slice(i, i + 1))[:, 0].tolist())
        bus, end = self._bus[i], self._end[i]
        reading = _rounded(flow.v_pu.item(bus), flow.p_kw.item(end), flow.q_kvar.item(end))
        return _report(name, t_s, *reading)

    def at(self, buses: Indices, names: Iterable[str]) -> Indices:
        """The meters at these buses, and those that are named, in order."""
        first, counts = self._first[buses], self._first[buses + 1] - self._first[buses]
        places = np.arange(counts.sum()) + np.repeat(first - (counts.cumsum() - counts), counts)
        named = [self.index[name] for name in names if name in self.index]
        meters: Indices = self._by_bus[places]
        return np.union1d(meters, named) if named else np.sort(meters)

    def scan(
        self,
        flow: PowerFlowResult,
        t_s: float,
        silent: frozenset[str],
        reported: Floats,
        only: Indices | None = None,
    ) -> tuple[MeasurementReport, ...]:
        """The readings that differ from those `reported`, which it brings up to date."""
        if self._phases:
            return self._scan_by_phase(flow, t_s, silent, reported)
        meters = slice(None) if only is None else only
        p_kw, q_kvar, ends = flow.p_kw.reshape(-1), flow.q_kvar.reshape(-1), self._end[meters]
        values = np.array((flow.v_pu[self._bus[meters]], p_kw[ends], q_kvar[ends]))
        last_read = reported[:, meters]
        moved = np.flatnonzero(~(np.abs(values - last_read) < _SAME_READING).all(axis=0))
        now, before = values[:, moved].T.tolist(), last_read[:, moved].T.tolist()
        moved = moved if only is None else only[moved]
        changed = {
            i: reading
            for i, exact, last in zip(moved.tolist(), now, before, strict=True)
            if (reading := _rounded(*exact)) != last and self._names[i] not in silent
        }
        if changed:
            reported.T[list(changed)] = list(changed.values())
        return tuple(_report(self._names[i], t_s, *reading) for i, reading in changed.items())

    def _scan_by_phase(
        self, flow: PowerFlowResult, t_s: float, silent: frozenset[str], reported: Floats
    ) -> tuple[MeasurementReport, ...]:
        values = self._by_phase(flow, slice(None))
        differing = np.flatnonzero((values != reported).any(axis=0)).tolist()
        changed = [i for i in differing if self._names[i] not in silent]
        reported[:, changed] = values[:, changed]
        return tuple(self._phase_report(i, t_s, values[:, i].tolist()) for i in changed)

    def _by_phase(self, flow: PowerFlowResult, meters: slice) -> Floats:
        """By meter, rounded: the three totals, then the four values of each phase."""
        assert flow.phases
        buses, ends = self._bus[meters], self._end[meters]
        v_pu, current_a = flow.phases.v_pu[buses], flow.phases.current_a.reshape(-1, 3)[ends]
        kva = v_pu * current_a.conj() * self._base_kv[meters, None]
        totals = flow.p_kw.reshape(-1)[ends], flow.q_kvar.reshape(-1)[ends]
        rest = np.round([kva.real, kva.imag, np.abs(current_a)], POWER_DECIMALS)
        each = np.concatenate(([np.abs(v_pu).round(V_DECIMALS)], rest)).transpose(2, 0, 1)
        whole = [flow.v_pu[buses].round(V_DECIMALS), *np.round(totals, POWER_DECIMALS)]
        values: Floats = np.concatenate((whole, *each)) + 0.0  # never a negative zero
        return values

    def _phase_report(self, i: int, t_s: float, values: list[float]) -> MeasurementReport:
        phases = {
            letter: dict(zip(PhaseMeasurement.model_fields, values[3 + 4 * k :], strict=False))
            for k, letter in enumerate(LETTERS)
            if letter in self._phases[i]
        }
        return _report(self._names[i], t_s, values[0], values[1], values[2], phases)

    def _first_scan(
        self,
        backend: BackendName,
        state: State,
        conditions: Conditions,
        t_s: float,
        silent: frozenset[str],
    ) -> Scan:
        """Every meter reports at the start, and the same in each run of a case."""
        flow = self._model.solver(backend)(state, conditions)
        reported = np.full((15 if self._phases else 3, len(self._names)), np.nan)
        return Scan(self.scan(flow, t_s, silent, reported), reported)


def _rounded(v_pu: float, p_kw: float, q_kvar: float) -> list[float]:
    return [
        round(v_pu, V_DECIMALS),
        round(p_kw, POWER_DECIMALS) + 0.0,  # never a negative zero
        round(q_kvar, POWER_DECIMALS) + 0.0,
    ]


def _report(
    name: str, t_s: float, v_pu: float, p_kw: float, q_kvar: float, phases: Any = None
) -> MeasurementReport:
    report = MeasurementReport(
        t_s=t_s, switch=name, v_pu=v_pu, p_kw=p_kw, q_kvar=q_kvar, phases=phases
    )
    share_fields_set(report)
    return report
