"""The two ends of the score's scale, by hand, and that no controller passes the upper one."""

from random import Random

import pytest

import selfheal
from selfheal.scenario import load_scenario
from selfheal.scoring.energy import least_weighted_kwh, weighted_kwh
from selfheal.scoring.scorecard import ScoredRun, family_scores, overall
from selfheal.scoring.suites import VERSION, load_suite
from tests.grids import small_case
from tests.islands import storms
from tests.islands.cases import HOUR_S, clinic
from tests.sim.rig import QUICK, Idle, play

LOADS = {name: {"p_kw": 100} for name in "ABC"}
FOUR_HOURS = 4 - 1 / 60  # less the minute that the bound leaves to protection


def feeder(**tie):
    branches = {"S-A": {}, "A-B": {}, "B-C": {}}
    return small_case(
        branches | ({"A-C": {"normally_open": True} | tie} if tie else {}), buses=LOADS
    )


def bound(case, faults, **settings):
    scenario = load_scenario({"case": case, "faults": [{"at_s": 0} | f for f in faults]}, settings)
    return least_weighted_kwh(scenario, 1e6)


def test_the_bound_by_hand():
    line, bus = {"branch": "A-B"}, {"bus": "B", "repair_s": 2 * HOUR_S}
    assert bound(feeder(), [line]) == pytest.approx(200 * FOUR_HOURS)
    assert bound(feeder(switch="remote"), [line]) == 0
    assert bound(feeder(switch="remote"), [line, bus]) == pytest.approx(100 * (FOUR_HOURS - 2))
    assert bound(feeder(switch="manual"), [line]) == pytest.approx(200 * (FOUR_HOURS - 3))
    assert bound(feeder(), [line | {"clears_after_trips": 1}]) == 0
    half = {"profile": [{"at_s": 2 * HOUR_S, "load": 0.5}], "grid.load_scale": 2}
    assert bound(feeder(), [line], **half) == pytest.approx(400 * (FOUR_HOURS - 1))


def test_the_bound_gives_a_store_to_the_highest_priority():
    """H and T weigh the same in all, so T's 900 kW weigh 650."""
    left_kwh = 2100 - 400 * FOUR_HOURS
    expected = (900 * FOUR_HOURS - left_kwh) * 650 / 900
    assert bound(clinic(energy_kwh=2100, soc=0.1), [{"branch": "A-B"}]) == pytest.approx(expected)
    assert bound(clinic(), [{"bus": "B"}]) == pytest.approx(1300 * FOUR_HOURS)


def test_load_that_is_left_out_counts_until_the_common_end():
    result = play(feeder(), ["A-B"], controller=Idle)
    until_s = result.summary.end_s + HOUR_S
    expected = 300 * (until_s - 1.1) / HOUR_S
    assert weighted_kwh(result.scenario, result.summary, until_s) == pytest.approx(expected)


def run(family, not_supplied_kwh, failure=None):
    energies = {"not_supplied_kwh": not_supplied_kwh, "baseline_kwh": 100, "bound_kwh": 20}
    return ScoredRun(family=family, name="", faults=(), failure=failure, **energies)


def test_a_failed_run_earns_nothing_and_still_counts():
    runs = [run("a", 20), run("a", 20, "limit_broken"), run("a", None, "crashed"), run("a", 60)]
    parts = family_scores([*runs, run("b", 140, "stranded"), run("b", 180)], sampled=True)
    assert [part.score for part in parts.values()] == pytest.approx([37.5, -75])
    assert (parts["a"].failed, parts["a"].failures) == (2, {"limit_broken": 1, "crashed": 1})
    # With the same to be gained in each run, it is Student's interval of 100, 0, 0 and 50.
    assert parts["a"].standard_error == pytest.approx(47.871 / 2, abs=1e-3)
    assert parts["a"].ci95 == pytest.approx((37.5 - 3.182 * 47.871 / 2, 100), abs=0.02)
    assert overall(parts)[0] == pytest.approx(-18.75)


def test_the_bundled_suites_change_only_with_their_version():
    quick, standard = (load_suite(name, None, ()) for name in ("quick", "standard"))
    assert (VERSION, standard.digest) == (1, "c0c7b1553e1879a1")
    assert {each.scenario.faults for each in quick.entries} <= {
        each.scenario.faults for each in standard.entries
    }


def _assert_not_beaten(result):
    until_s = result.summary.end_s
    least_kwh = least_weighted_kwh(result.scenario, until_s)
    assert least_kwh <= weighted_kwh(result.scenario, result.summary, until_s) + 1e-6
    return least_kwh > 0


@pytest.mark.slow
def test_the_bound_is_not_beaten_with_no_delay_and_crews_to_spare():
    ideal = QUICK | {"scada.latency_s": 0, "controller.gather_s": 0, "controller.compute_s": 0}
    ideal |= {"crews.count": 9, "islands.start_s": 0, "switching.manual_step_s": 0}
    town22, bounded = selfheal.load_case("town22"), 0
    for seed in range(120):
        rng = Random(seed)
        case = storms.random_grid(seed, manual_share=seed % 2 / 2, ties=seed % 3)
        lines = rng.sample([each.name for each in case.branches], rng.randint(1, 3))
        faults = [{"at_s": rng.uniform(0, 9000), "branch": name} for name in lines]
        bounded += _assert_not_beaten(
            play(case, faults, ideal | {"profile": storms.random_profile(rng)})
        )
    for entry in load_suite("standard", town22, ideal).entries[:200:2]:
        bounded += _assert_not_beaten(selfheal.run(entry.scenario, broker="none"))
    assert bounded > 100
