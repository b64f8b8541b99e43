"""The order of repairs, and what the dispatcher may know."""

from itertools import accumulate, permutations
from random import Random

import pytest

from selfheal import NONE
from selfheal.grid import Device
from selfheal.sim.crews.scheduling import horn_order
from tests.grids import small_case
from tests.sim.rig import Idle, events, play, play_scenario
from tests.sim.storms import Storm
from tests.support import DATA

TIE = {"normally_open": True}
INDICATORS = {"scada.location": "indicators"}


def grid(branches, **loads_kw):
    return small_case(branches, buses={bus: {"p_kw": kw} for bus, kw in loads_kw.items()})


def fault(branch, hours=1, at_s=1):
    return {"at_s": at_s, "branch": branch, "repair_s": 3600 * hours}


def repaired(*arguments, **options):
    return [event.element for event in events(play(*arguments, **options), "repair")]


@pytest.mark.parametrize(
    ("policy", "kwh"),
    [("optimal", 900 * 0.5 + 1000 * 10.5), ("load", 1000 * 10 + 900 * 10.5)],
)
def test_half_an_hours_repair_goes_before_one_of_ten_hours(policy, kwh):
    result = play_scenario(DATA / "timeline/order.yaml", {"crews.policy": policy})
    # Each breaker closes 5.04 s after its repair.
    assert result.summary.energy_not_supplied_kwh == pytest.approx(kwh + 1900 * 5.04 / 3600)


@pytest.mark.parametrize("seed", range(60))
def test_horns_rule_is_as_good_as_brute_force(seed):
    rng = Random(seed)
    parents = [rng.randrange(NONE, job) for job in range(6)]
    weights = [rng.choice([0, 0, 1, 2, rng.uniform(0, 9)]) for _ in parents]
    takes_s = [rng.choice([0, 1, 2, rng.uniform(0, 9)]) for _ in parents]

    def is_allowed(order):
        return all(parents[job] in (NONE, *order[:i]) for i, job in enumerate(order))

    def cost(order):
        done_s = accumulate(takes_s[job] for job in order)
        return sum(weights[job] * t_s for job, t_s in zip(order, done_s, strict=True))

    order = horn_order(parents, weights, takes_s)
    assert sorted(order) == list(range(6)) and is_allowed(order)
    assert cost(order) == pytest.approx(min(map(cost, filter(is_allowed, permutations(range(6))))))


@pytest.mark.parametrize("seed", range(25))
def test_one_crew_on_a_radial_grid_is_as_good_as_brute_force(seed):
    assert Storm(seed, 6).gap("optimal") == [pytest.approx(0, abs=1e-9)]


def test_with_several_crews_travel_and_ties_it_is_near_brute_force():
    gaps = [Storm(seed, 5, crews=2, ties=2, speed_kmh=30).gap("optimal")[0] for seed in range(20)]
    assert min(gaps) > -1e-6 and sum(gaps) / len(gaps) < 0.005


def test_two_repairs_that_pay_only_together_go_before_a_lesser_one():
    case = grid({"S-A": {}, "A-B": {}, "S-C": {}}, B=1000, C=100)
    faults = [fault("S-C"), fault("S-A"), fault("A-B")]
    assert repaired(case, faults)[-1] == "S-C"
    assert repaired(case, faults, {"crews.policy": "load"})[0] == "S-C"


def test_fifo_follows_the_reports():
    case = grid({"S-A": {}, "S-B": {}, "S-C": {}}, A=1, B=10, C=1000)
    faults = [fault("S-A"), fault("S-B", at_s=2), fault("S-C", at_s=3)]
    assert repaired(case, faults, {"crews.policy": "fifo"}) == ["S-A", "S-B", "S-C"]
    assert repaired(case, faults) == ["S-A", "S-C", "S-B"]


@pytest.mark.parametrize(("tie_a", "order"), [(100, ["S-C", "S-A"]), (10, ["S-A", "S-C"])])
def test_load_waits_for_its_repair_only_if_the_tie_has_left_it_out(tie_a, order):
    # A takes 58 A. The crew is busy at S-D until switching is long over.
    branches = {"S-A": {}, "S-B": {}, "S-C": {}, "S-D": {}, "B-A": TIE | {"max_a": tie_a}}
    faults = [fault("S-D"), fault("S-A", at_s=9), fault("S-C", at_s=9)]
    assert repaired(grid(branches, A=1000, C=100, D=1), faults) == ["S-D", *order]


def test_one_short_repair_is_enough_for_two_feeders_that_a_tie_joins():
    case = grid({"S-A": {}, "S-B": {}, "S-C": {}, "B-A": TIE}, A=1000, B=10, C=300)
    faults = [fault("S-A", 2), fault("S-B", 1), fault("S-C", 1)]
    assert repaired(case, faults) == ["S-B", "S-C", "S-A"]


def test_where_nobody_isolates_a_fault_all_its_feeder_waits_for_it():
    case = grid({"S-A": {}, "A-B": {}, "S-C": {}, "S-D": {}}, A=1000, B=1, C=100, D=1)
    faults = [fault("S-D"), fault("A-B", at_s=9), fault("S-C", at_s=9)]
    assert repaired(case, faults, controller="after_repair") == ["S-D", "A-B", "S-C"]
    assert repaired(case, faults) == ["S-D", "S-C", "A-B"]


def test_a_blown_fuse_on_the_way_counts_with_its_fault():
    fuse = Device(from_bus="A", to_bus="B", kind="fuse")
    loads = {"B": {"p_kw": 1000}, "C": {"p_kw": 1}, "D": {"p_kw": 100}}
    branches = {"S-A": {}, "A-B": {}, "B-C": {}, "S-D": {}}
    heads = [Device(from_bus="S", to_bus=bus, kind="breaker") for bus in "AD"]
    case = small_case(branches, buses=loads, protection=(fuse, *heads))
    assert repaired(case, [fault("S-D"), fault("B-C")]) == ["B-C", "S-D"]


def test_a_long_queue_is_in_smiths_order_and_a_late_report_jumps_it():
    rng = Random(1)
    loads_kw = {f"b{i}": rng.uniform(1, 9) for i in range(60)} | {"late": 1000}
    case = grid({f"S-{bus}": {} for bus in loads_kw}, **loads_kw)
    hours = {bus: rng.uniform(1, 2) for bus in loads_kw}
    faults = [fault(f"S-{bus}", h, 9000 if bus == "late" else 1) for bus, h in hours.items()]
    result = play(case, faults, controller=Idle)
    expected = sorted(loads_kw.keys() - {"late"}, key=lambda bus: -loads_kw[bus] / hours[bus])
    begun = sum(1 + 3600 * h < 9000 for h in accumulate(map(hours.get, expected), initial=0))
    expected.insert(begun, "late")
    assert list(result.crews.element) == [f"S-{bus}" for bus in expected]


@pytest.mark.parametrize("policy", ["optimal", "fifo"])
def test_what_no_patrol_has_found_changes_no_order(policy):
    case = grid({"S-A": {}, "A-B": {}, "A-C": {}, "S-D": {}}, A=1, B=300, C=1, D=200)
    unknowns = (
        [fault("A-B", 0.1)],
        [fault("A-C", 0.1)],
        [fault("A-B", 99)],
        [fault("A-B"), fault("A-C")],
    )
    for count in (1, 2):
        settings = INDICATORS | {"crews.policy": policy, "crews.count": count}
        runs = (play(case, [*each, fault("S-D")], settings, Idle).crews for each in unknowns)
        firsts = {tuple(work[work.sent_s < 1800].element) for work in runs}
        assert firsts == {("S-A", "S-D")[:count]}


def test_a_fault_that_has_drawn_no_current_is_not_allowed_for():
    case = grid({"S-A": {}, "A-B": {}, "S-C": {}, "S-D": {}}, A=1, B=1000, C=100, D=1)
    faults = [fault("S-D"), fault("S-A", at_s=9), fault("S-C", at_s=9)]
    assert repaired(case, [*faults, fault("A-B", 99, at_s=99)])[:2] == ["S-D", "S-A"]
    assert repaired(case, [*faults, fault("A-B", 99, at_s=9)])[:2] == ["S-D", "S-C"]


def test_a_crew_that_finds_a_long_repair_goes_on_to_the_next_patrol():
    case = grid({"S-A": {}, "S-B": {}}, A=110, B=100)
    work = play(case, [fault("S-A", 20), fault("S-B", 1)], INDICATORS).crews
    assert work[["task", "element", "done_s"]].values.tolist() == [
        ["patrol", "S-A", 1801.1],
        ["patrol", "S-B", 3601.1],
        ["repair", "S-B", 7201.1],
        ["repair", "S-A", 79201.1],
    ]


def test_the_policies_differ_on_the_bundled_storm():
    optimal, load, fifo = (
        play_scenario("rbts2-storm", {"crews.policy": policy}).summary
        for policy in ("optimal", "load", "fifo")
    )
    assert all(each.normal_at_end and not each.audit for each in (optimal, load, fifo))
    kwh = [each.energy_not_supplied_kwh for each in (optimal, load, fifo)]
    assert kwh[0] < 0.9 * kwh[1] < 0.9 * kwh[2]


def test_what_a_repair_has_just_freed_does_not_wait_for_the_fault_beyond_it():
    case = grid({"S-A": {}, "A-B": {}, "B-C": {}, "S-D": {}}, B=1000, C=1, D=100)
    faults = [fault("A-B"), fault("B-C"), fault("S-D")]
    assert repaired(case, faults) == ["A-B", "S-D", "B-C"]
    assert repaired(case, faults, controller="after_repair") == ["A-B", "B-C", "S-D"]
