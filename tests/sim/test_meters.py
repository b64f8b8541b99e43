"""Scans of the meters, and what the events of one power flow share."""

from dataclasses import replace

import numpy as np
import pytest

import selfheal
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from selfheal.sim.meters import Meters


def test_a_scan_reports_just_the_readings_whose_rounded_value_has_changed():
    topology, rng = selfheal.load_case("ieee33").topology, np.random.default_rng(1)
    meters, flow = Meters(topology), NetworkModel.of(topology).solve(topology.normal, Conditions())
    reported, last, quiet = np.full((3, len(topology.ends)), np.nan), {}, 0
    for t_s in range(200):
        # Steps of a quarter of the last digit, so that many values lie on a rounding's edge.
        flow = replace(
            flow,
            v_pu=1 + 0.000025 * rng.integers(-1, 3, flow.v_pu.shape),
            p_kw=0.025 * rng.integers(-2, 3, flow.p_kw.shape),
            q_kvar=100.1 + 0.025 * rng.integers(-1, 3, flow.p_kw.shape),
        )
        silent = frozenset({"2-3"} if t_s % 20 < 10 else ())
        expected = {}
        for i, row in enumerate(topology.case.branches):
            v_pu = flow.v_pu.item(topology.bus_index[row.from_bus])
            now = (round(v_pu, 4), round(flow.p_kw.item(i, 0), 1), round(flow.q_kvar.item(i, 0), 1))
            if now != last.get(row.name) and row.name not in silent:
                expected[row.name] = last[row.name] = now
        reports = meters.scan(flow, t_s, silent, reported)
        assert {r.switch: (r.v_pu, r.p_kw, r.q_kvar) for r in reports} == expected
        quiet += len(last) - len(expected)
    assert quiet > 1000


def test_a_poll_of_a_three_phase_meter_reads_what_a_scan_does():
    topology = selfheal.load_case("town22").topology
    meters, flow = Meters(topology), NetworkModel.of(topology).solve(topology.normal, Conditions())
    scanned = meters.scan(flow, 0, frozenset(), np.full((15, len(meters.index)), np.nan))
    assert len(scanned) > 1 and all(report.phases for report in scanned)
    assert tuple(meters.read(name, flow, 0) for name in meters.index) == scanned


@pytest.mark.parametrize("backend", ["sweep", pytest.param("pandapower", marks=pytest.mark.slow)])
def test_a_long_log_holds_each_power_flow_once_as_run_and_as_read(backend, tmp_path):
    faults = [{"branch": "2-19", "at_s": 1 + 86_400 * day} for day in range(3)]
    overrides = {"controller.engine": "search", "controller.compute_s": 1}
    result = selfheal.run(
        {"case": "ieee33", "faults": faults},
        overrides=overrides | {"grid.power_flow": backend},
        broker="none",
        out=tmp_path,
    )
    read = selfheal.load_run(tmp_path)
    assert read.events == result.events
    for events in (result.events, read.events):
        flows = [event for event in events if event.event == "flow"]
        assert len({id(flow.v_pu) for flow in flows}) <= 1 + len(flows) // 3
