import random

import pytest

from selfheal import Case, load_case
from selfheal.grid import Branch, Bus
from selfheal.scenario import Fault, Scenario
from tests.agents.runs import moves, on_fault, run
from tests.control.test_live_transfer import OUT_OF_PHASE, across_a_shift


def three_feeders(b_a=100, c_a=200, ohm=0.1, switch=None):
    """S feeds A1-A2-A3, B and C, at 10 kV and 500 kW a bus. Ties join A3 to B and to C.

    100 A is 1,732 kVA.
    """

    def branch(ends, **fields):
        start, end = ends.split("-")
        return Branch(from_bus=start, to_bus=end, **{"r_ohm": 0.1, "x_ohm": 0.1} | fields)

    loads = [Bus(bus=name, kv=10, p_kw=500) for name in ("A1", "A2", "A3", "B", "C")]
    branches = (
        branch("S-A1"),
        branch("A1-A2", switch=switch, switch_to=switch),
        branch("A2-A3"),
        branch("S-B", max_a=b_a),
        branch("S-C", max_a=c_a),
        branch("A3-B", normally_open=True),
        branch("A3-C", normally_open=True, r_ohm=ohm),
    )
    return Case("three", (Bus(bus="S", kv=10, source_pu=1), *loads), branches)


def heal(case, *faults, **settings):
    scenario = Scenario(case, faults or (Fault(at_s=1, branch="A1-A2"),))
    dotted = {key.replace("__", "."): value for key, value in settings.items()}
    result = run(scenario, dotted, controller="rule_based")
    assert result.summary.stopped is None
    return result


@pytest.mark.parametrize(("b_a", "c_a", "tie"), [(100, 200, "A3-C"), (200, 100, "A3-B")])
def test_it_isolates_closes_the_roomiest_tie_and_returns_to_normal(b_a, c_a, tie):
    result = heal(three_feeders(b_a, c_a))
    restoration = ["trip S-A1", "open A1-A2", "close S-A1", f"close {tie}"]
    assert moves(result) == [*restoration, "close A1-A2", f"open {tie}"]
    # Trip 0.1, report 2, gather 1, compute 1, three operations of 2.04 and two confirmations of 2.
    assert result.restoration_s == pytest.approx(14.22)
    assert result.summary.normal_at_end
    assert not result.summary.audit


def test_it_closes_no_tie_that_cannot_carry_the_load():
    result = heal(three_feeders(80, 80))  # 1,386 kVA, for 1,500
    assert result.summary.incidents[0].unserved_kw == 1000
    assert not result.summary.violations
    assert result.summary.normal_at_end


def test_a_stuck_tie_gives_way_to_the_next_best():
    result = heal(three_feeders(), switching__stuck=["A3-C"])
    assert moves(result)[3] == "close A3-B"
    assert result.summary.normal_at_end


def test_a_stuck_isolator_widens_the_isolation():
    result = heal(three_feeders(), switching__stuck=["A1-A2"])
    assert moves(result)[:3] == ["trip S-A1", "open A2-A3", "close A3-C"]
    assert result.summary.incidents[0].unserved_kw == 1000


def test_a_silent_tie_gives_way_too():
    result = heal(three_feeders(), scada__outages=[{"switch": "A3-C", "to_s": 5000}])
    assert moves(result)[3] == "close A3-B"


def test_a_tie_that_collapses_the_voltage_is_not_tried_again():
    result = heal(three_feeders(ohm=60))
    assert moves(result).count("close A3-C") == 1
    assert result.summary.incidents[0].unserved_kw == 0
    assert result.summary.normal_at_end


def test_motors_go_first_and_a_crew_narrows_the_isolation():
    result = heal(three_feeders(switch="manual"))
    assert moves(result)[:4] == ["trip S-A1", "open A2-A3", "close A3-C", "open A1-A2@A1"]
    incident = result.summary.incidents[0]
    assert incident.first_restoration_s < 15
    assert 3900 < incident.restoration_s < 3930  # a journey, and one more operation by hand
    assert incident.unserved_kw == 0
    assert result.summary.normal_at_end


def test_a_second_fault_does_not_wait_for_the_crew():
    faults = Fault(at_s=1, branch="A1-A2"), Fault(at_s=100, bus="C")
    result = heal(three_feeders(switch="manual"), *faults)
    closed_s = next(e.t_s for e in result.events if (e.event, e.element) == ("close", "A3-B"))
    assert closed_s < 130


def test_it_works_from_indicators():
    result = run(on_fault("9-10"), {"scada.location": "indicators"}, controller="rule_based")
    assert result.summary.incidents[0].unserved_kw == 0
    assert sum(move.startswith("trip") for move in moves(result)) == 1
    assert result.summary.normal_at_end


def test_it_recloses_after_every_temporary_fault():
    faults = [Fault(at_s=1000 * i, branch="A1-A2", clears_after_trips=1) for i in range(1, 7)]
    assert moves(heal(three_feeders(), *faults)) == ["trip S-A1", "close S-A1"] * 6


TROUBLES = {
    "none": {},
    "lossy": {"scada.loss": 0.2, "scada.jitter_s": 3},
    "indicators": {"scada.location": "indicators"},
    "sticky": {"switching.failure": 0.15},
}


def random_run(name, trouble, seed):
    case, rng = load_case(name), random.Random(seed)
    places = [{"branch": row.name} for row in case.branches]
    places += [{"bus": row.name} for row in case.buses[1::4]]
    faults = tuple(
        Fault(at_s=rng.choice([1, rng.uniform(1, 30), rng.uniform(1, 20_000)]), **place)
        for place in rng.sample(places, rng.randint(1, 4))
    )
    return run(Scenario(case, faults, seed=seed), TROUBLES[trouble], controller="rule_based")


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 40), marks=pytest.mark.slow)])
@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("name", ["ieee33", "rbts2"])
def test_it_always_settles_safely(name, trouble, seeds):
    for seed in seeds:
        summary = random_run(name, trouble, seed).summary
        # It solves no power flow, so it may break a limit.
        assert {finding.rule for finding in summary.audit} <= {"limit_broken"}, seed
        assert summary.normal_at_end or trouble == "sticky", seed


@pytest.mark.parametrize("angles", [{}, *(angles for angles, _ in OUT_OF_PHASE)])
def test_it_breaks_before_it_makes_only_where_out_of_phase(angles):
    result = heal(across_a_shift(**angles), Fault(at_s=1, branch="S-A"))
    make_first = ["close S-A", "open A-B"]
    assert moves(result)[-2:] == (make_first[::-1] if angles else make_first)
    assert result.summary.normal_at_end
    assert not result.summary.audit
