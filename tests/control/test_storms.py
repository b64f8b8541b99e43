"""Many faults on a large grid: areas stay small, and plan on extracts of it."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

import selfheal
from benchmarks.storm import storm
from benchmarks.synthetic import tied_feeders
from selfheal.control.flisr import areas
from selfheal.grid.feeder_groups import NormalFeeders
from selfheal.grid.feeder_map import FeederMap
from selfheal.powerflow.model import NetworkModel
from selfheal.powerflow.results import Conditions
from tests.control.test_safety import blocks, check_random_run
from tests.grids import small_case
from tests.networks import pandapower_net
from tests.sim.grids import protected_case
from tests.sim.rig import events, play


def check_extracts(case):
    whole, feeder_map = case.topology, case.topology.derived(FeederMap)
    flow = NetworkModel.of(whole).solve(whole.normal, Conditions())
    for feeder in set(whole.derived(NormalFeeders).part):
        part = feeder_map.extract(feeder_map.sharing(frozenset([feeder])))
        own = NetworkModel.of(part).solve(part.normal, Conditions())
        live = np.flatnonzero(own.v_pu)
        there = [whole.bus_index[part.case.buses[bus].name] for bus in live]
        assert own.v_pu[live] == pytest.approx(flow.v_pu[there], abs=1e-7)
        assert part.demand.weighted_pct_of(live) == whole.demand.weighted_pct_of(there)


def test_an_extract_has_the_voltages_and_weights_of_the_whole_grid():
    for case in (tied_feeders(500), selfheal.load_case(pandapower_net("oberrhein"))):
        check_extracts(case)
    for seed in range(30):
        check_extracts(protected_case(seed))


def test_a_fault_on_a_large_grid_is_restored_as_on_a_small_one():
    small, large = (play(tied_feeders(buses), ["3.3-3.4"]) for buses in (400, 3000))
    assert large.summary.incidents[0].unserved_kw == small.summary.incidents[0].unserved_kw
    [plan] = large.summary.plans
    assert set(plan["start_open"]) == large.scenario.case.topology.normal | {"3.3-3.4"}


def test_far_apart_faults_of_one_instant_are_planned_apart():
    result = play(tied_feeders(2000), ["20.18-20.19", "3.18-3.19"])
    assert [plan["faults"] for plan in result.summary.plans] == [["20.18-20.19"], ["3.18-3.19"]]
    assert result.restoration_s == pytest.approx(10.18)


@pytest.mark.parametrize(
    ("buses", "faults"), [(600, 12), pytest.param(2000, 100, marks=pytest.mark.slow)]
)
def test_a_storm_ends_with_all_load_back_and_a_clean_audit(buses, faults):
    result = storm(tied_feeders(buses), faults, seed=1)
    summary = result.summary
    assert (summary.audit, summary.dark_at_end_kw, summary.normal_at_end) == ((), 0, True)
    assert len(events(result, "repair")) == faults


@pytest.mark.parametrize("seeds", blocks(2, 60), ids=["quick", "long"])
def test_bounded_areas_are_safe_under_every_failure(seeds, monkeypatch):
    monkeypatch.setattr(areas, "SMALL_GRID_BUSES", 0)
    monkeypatch.setattr(areas, "MOST_FEEDERS", 2)
    monkeypatch.setattr(areas, "TIES_AWAY", 1)
    ring = tied_feeders(400)
    rng = Random(0)
    manual = {"switch": "manual", "switch_to": "manual"}
    branches = (b.model_copy(update=manual) if rng.random() < 0.3 else b for b in ring.branches)
    cases = replace(ring, branches=tuple(branches)), selfheal.load_case("rbts2")
    for seed in seeds:
        check_random_run(cases[seed % 2], seed)


def test_no_parallel_is_made_onto_a_fault_that_has_yet_to_trip():
    """The first repair reveals the fault on A-B, and the second brings a return to normal."""
    lines = {name: {} for name in ("S-A", "A-B", "B-C", "C-D", "S-E")}
    lines["C-E"] = {"normally_open": True, "max_a": 7}  # for C alone
    case = small_case(lines, buses={bus: {"p_kw": 100} for bus in "ABCDE"})
    faults = [
        {"at_s": 50, "branch": "S-A", "repair_s": 957},
        {"at_s": 100, "branch": "A-B", "repair_s": 5000},
        {"at_s": 1, "branch": "C-D", "repair_s": 1012},
    ]
    result = play(case, faults, {"crews.count": 3})
    assert not [each for each in events(result, "trip") if each.t_s > 1017]
    assert not result.summary.audit and result.summary.normal_at_end


def test_a_faulted_tie_is_known_from_the_patrol_while_its_own_report_is_late():
    unswitched = {"switch": "none", "switch_to": "none"}
    tie = unswitched | {"normally_open": True, "switch_to": "manual"}
    lines = {"S-A": {}, "A-B": unswitched, "S-C": {}, "B-C": tie}
    case = small_case(lines, buses={bus: {"p_kw": 100} for bus in "ABC"})
    result = play(case, ["B-C"], {"scada.location": "indicators", "scada.loss": 0.3}, seed=2)
    kinds = [report.kind for report in events(result, "report")]
    assert kinds.index("patrol") < kinds.index("fault")
    assert len(events(result, "trip")) == 1
