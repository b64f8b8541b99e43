"""Staged restoration against the paper's policy."""

import pytest

import selfheal
from benchmarks import policies
from selfheal.powerflow.results import Conditions
from tests.flows import solve_with_pandapower
from tests.grids import small_case
from tests.sim.rig import events, moves, play, play_scenario, times

ASSUMED = {"controller.dg_support": "assumed"}
FEEDER_1_104 = ["1-104", "104-105", "106-107", "110-111", "116-117", "123-145", "129-130"]


def test_the_papers_policy_breaks_the_voltage_limit_until_the_generators_return():
    result = play("ieee33", ["2-3"], ASSUMED | {"generators.enter_v_min_pu": 0})
    (low,) = result.summary.violations
    assert (low.kind, low.from_s, low.to_s) == ("undervoltage", 11.18, 311.18)
    assert 0.77 <= low.value <= 0.85


def test_staged_restoration_serves_all_load_with_no_limit_broken():
    result = play_scenario("ieee33-staged")
    (incident,) = result.summary.incidents
    assert incident.weighted_unserved_pct == 0
    # The second stage: the generators' 300 s, their report, gathering, planning and one command.
    assert (incident.first_restoration_s, incident.restoration_s) == (
        10.18,
        10.18 + 300 + 2 + 1 + 1 + 2.04,
    )
    assert not result.summary.violations
    assert result.summary.normal_at_end


def test_pandapower_confirms_every_state_of_a_staged_run():
    result = play_scenario("ieee33-staged")
    topology = result.scenario.case.topology
    state, offline = topology.normal, frozenset()
    for event in result.events:  # one move at a time, so also between moves of the same instant
        if event.event in ("trip", "open", "close"):
            state ^= {event.element}
        elif event.event in ("dg_trip", "dg_reconnect"):
            offline ^= {event.element}
        else:
            continue
        v_pu = solve_with_pandapower(topology, state, Conditions(offline=offline)).v_pu
        assert v_pu[v_pu > 0].min() >= 0.9 - 1e-6


@pytest.mark.parametrize("fault", FEEDER_1_104)
def test_vietnam190_comes_back_within_its_limits(fault):
    result = play("vietnam190", [fault])
    assert not result.summary.violations
    assert result.summary.normal_at_end
    assert {e.element for e in events(result, "dg_reconnect")} == {"110", "148"}


def test_without_ties_vietnam190_keeps_load_off_until_its_generators_are_back():
    stuck = {"switching.stuck": ["34-105", "116-162", "130-190"]}
    result = play("vietnam190", ["129-130"], stuck)
    last_back_s = max(times(result, "dg_reconnect"))
    dark_kw = [e.unserved_kw for e in events(result, "supply") if e.t_s < last_back_s][-1]
    assert dark_kw > result.summary.incidents[0].unserved_kw
    assert not result.summary.violations
    assert result.summary.normal_at_end


def test_a_first_stage_that_serves_less_is_taken_if_it_energises_a_generator():
    # The tie carries 11 A, or 190 kW: A's 180 kW, or G's 50 kW, whose generator then helps.
    thin = {"r_ohm": 0.01, "x_ohm": 0.01}
    branches = {"S-M": thin, "M-A": thin, "M-G": thin, "S-T": thin}
    branches["T-M"] = thin | {"normally_open": True, "max_a": 11}
    loads = {"A": {"p_kw": 180}, "G": {"p_kw": 50}}
    result = play(
        small_case(branches, buses=loads, generators=[{"bus": "G", "p_kw": 100}]), ["S-M"]
    )
    assert [e.unserved_kw for e in events(result, "supply")] == [230, 180, 0]
    assert not result.summary.violations


def test_no_healthy_customer_is_shed_to_cure_an_old_violation():
    result = play("vietnam190", ["160-161"], {"grid.loads": "constant-power"})
    assert not [e for e in events(result, "supply") if "132" in e.lost]
    assert result.summary.violations
    assert all(violation.inherited for violation in result.summary.violations)


def test_where_no_way_to_normal_holds_the_controller_stays_and_says_so():
    # The two sources differ so much that a parallel would overload the tie.
    branches = {"S-A": {}, "T-B": {}, "A-B": {"normally_open": True, "max_a": 30}}
    case = small_case(
        branches, buses={"T": {"source_pu": 1.08}, "A": {"p_kw": 100}, "B": {"p_kw": 100}}
    )
    result = play(case, ["S-A"], {"controller.live_transfer": "open"})
    assert moves(result)[1:] == [(7.14, "close", "A-B")]
    assert times(result, "not_normal") == [14401.1 + 3]
    assert play(case, ["S-A"], ASSUMED).summary.normal_at_end


def test_the_first_plan_on_the_timeline_is_that_of_plan():
    logged = play("ieee33", ["4-5", "13-14"], ASSUMED).summary.plans[0]
    alone = selfheal.plan("ieee33", ["4-5", "13-14"], engine="search", select="load")
    assert logged["front"] == alone.model_dump(mode="json")["front"]
    assert logged["selected"] == alone.selected


@pytest.mark.slow
def test_the_page_that_compares_the_policies_is_current():
    assert policies.PAGE.read_text() == policies.page()
