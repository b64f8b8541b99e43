"""A plan's switching order, worked step by step and judged by `check` or by pandapower."""

import csv
import pickle
from dataclasses import replace
from random import Random

import pytest

import selfheal
from selfheal.grid import Device, Element
from selfheal.powerflow.results import Conditions
from tests.flows import solve_with_pandapower
from tests.grids import random_case, small_case
from tests.studies.test_contingency import SHORT, two_feeders
from tests.support import cli


def moves(steps):
    return [(s.action, s.switch, s.operated, round(s.restored_kw, 6)) for s in steps]


def worked(case, result):
    """Each step, with the state after it."""
    state = case.topology.normal.union(result.tripped)
    for step in (*result.order, *result.return_order):
        assert (step.switch in state) == (step.action == "close")
        state ^= {step.switch}
        yield step, state


def test_the_fault_is_isolated_before_anything_closes():
    case = two_feeders({"C-D": {"switch": "manual", "switch_to": "none"}})
    result = selfheal.plan(case, "A-B", engine="search")
    assert result.tripped == ("S-A",)
    assert moves(result.order) == [
        ("open", "A-B", "remote", 0),
        ("close", "S-A", "remote", 100),
        ("close", "C-D@C", "manual", 550),
    ]
    assert moves(result.return_order) == [
        ("close", "A-B", "remote", 0),
        ("open", "C-D@C", "manual", 0),
    ]
    assert [step.purpose for step in result.return_order] == ["make a parallel", "end the parallel"]


def test_a_blown_fuse_is_replaced_by_hand_after_the_repair():
    devices = (
        Device(from_bus="S", to_bus="A", kind="breaker"),
        Device(from_bus="B", to_bus="E", kind="fuse"),
    )
    result = selfheal.plan(two_feeders(protection=devices), "B-E", engine="search")
    assert result.order == ()
    assert moves(result.return_order) == [("close", "B-E", "manual", 50)]


def test_across_a_phase_shift_the_way_back_breaks_before_it_makes():
    shifted = SHORT | {"ratio": 1, "shift_deg": 30}
    result = selfheal.plan(two_feeders({"S-D": shifted}), "A-B", engine="search")
    assert moves(result.return_order) == [
        ("open", "C-D", "remote", -550),
        ("close", "A-B", "remote", 550),
    ]
    assert "phase shift of 30" in result.return_order[0].purpose


def test_a_step_that_counts_on_a_tripped_generator_says_so():
    branches = {"S-A": SHORT, "S-D": SHORT, "A-D": SHORT | {"normally_open": True, "max_a": 20}}
    case = small_case(
        branches, buses={"A": {"p_kw": 600}}, generators=[{"bus": "A", "p_kw": 400}]
    )  # 600 kW is 35 A, and 200 kW is 12 A
    (step,) = selfheal.plan(case, "S-A", engine="search").order
    assert "until the generators that tripped are back, branch A-D is at 173" in step.warning


def test_islands_are_started_last_and_stopped_first():
    result = selfheal.plan("microgrid", "sub-mill", engine="search", select="load")
    units = [each.unit for each in result.chosen.islands]
    assert [(s.action, s.switch) for s in result.order[-len(units) :]] == [
        ("start", unit) for unit in units
    ]
    assert result.return_order[0].action == "stop"
    assert result.return_order[-1].unserved_kw == 0


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 200))]
)
def test_every_step_is_safe_and_the_order_ends_in_the_normal_state(seed):
    case, rng = random_case(seed), Random(seed)
    case = replace(case, generators=tuple(g for g in case.generators if g.v_set_pu is None))
    topology = case.topology
    live = [b.name for b in case.branches if not b.normally_open]
    faults = [Element("branch", name) for name in rng.sample(live, rng.choice([1, 2]))]
    names = [fault.name for fault in faults]
    result = selfheal.plan(case, names, engine="search", select="load", inherit_limits=True)
    if result.chosen is None:
        assert result.order == ()
        return
    state, steps = topology.normal.union(result.tripped), list(worked(case, result))
    for i, (step, state) in enumerate(steps):
        supply = topology.supply(state)
        assert step.unserved_kw == pytest.approx(supply.unserved_kw)
        if i < len(result.order):
            assert not any(map(supply.is_live, faults))
        if i == len(result.order) - 1:
            assert state == result.chosen.applied_to(frozenset(result.start_open))
        if not supply.radial:
            assert step.purpose == "make a parallel"
            assert topology.supply(steps[i + 1][1]).radial
    assert state == topology.normal


def test_each_steps_figures_are_pandapowers():
    case = selfheal.load_case("ieee33")
    result = selfheal.plan(case, "2-3", engine="search", select="load", generators=False)
    conditions = Conditions(offline=frozenset(case.topology.generator_buses))
    for step, state in worked(case, result):
        flow = solve_with_pandapower(case.topology, state, conditions)
        assert step.v_min_pu == pytest.approx(flow.lowest_pu, abs=1e-6)
        assert (step.max_loading_pct or 0) == pytest.approx(flow.loading_pct.max(), abs=1e-3)
        assert flow.lowest_pu >= 0.9 and step.warning is None


@pytest.mark.slow
def test_the_command_prints_the_order_and_saves_it(tmp_path):
    printed = cli("plan", "town22", "--fault", "to_s1", "--engine", "search", "--out", tmp_path)
    assert "Switching order" in printed.stdout and "in faulted zone: no switch" in printed.stdout
    saved = selfheal.load_study(tmp_path)
    with (tmp_path / "switching-order.csv").open() as file:
        rows = [(row["part"], row["action"], row["switch"]) for row in csv.DictReader(file)]
    assert rows[0] == ("restore", "open", saved.order[0].switch) and rows[-1][0] == "return"
    assert len(rows) == len(saved.order) + len(saved.return_order)
    assert "Time, initials" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_result_keeps_its_order_through_json_and_pickle():
    result = selfheal.plan(two_feeders(), "A-B", engine="search")
    for copy in (
        pickle.loads(pickle.dumps(result)),
        selfheal.PlanResult.model_validate_json(result.model_dump_json()),
    ):
        assert copy == result and len(copy.order) == 3
    assert len({result, copy}) == 1
