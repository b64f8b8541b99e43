"""The built-in controller restores unconnected feeders apart, and together where it must."""

import pytest

from selfheal.grid import Device
from tests.grids import small_case
from tests.sim.rig import events, play, play_scenario


def substation():
    """Two feeders from S with no tie between them, each tied to a source of its own."""
    lines = {}
    for a, b, source in (("A", "B", "T"), ("C", "D", "U")):
        lines |= {f"S-{a}": {}, f"{a}-{b}": {"switch": "manual", "switch_to": "manual"}}
        lines |= {f"{b}-{source}": {"normally_open": True}}
    buses = {bus: {"p_kw": 100} for bus in "ABCD"} | {bus: {"source_pu": 1} for bus in "TU"}
    return small_case(lines, buses=buses)


def faults(*rows):
    return [{"at_s": at_s, "bus" if "-" not in name else "branch": name} for at_s, name in rows]


def test_a_fault_elsewhere_recalls_no_crew():
    result = play(substation(), faults((1, "A"), (600, "C")), {"crews.count": 2})
    first, second = result.summary.incidents
    assert first.restoration_s == second.restoration_s > 3600
    assert not events(result, "command_dropped")


@pytest.mark.parametrize("gap_s", [0.001, 0.5, 1, 1.5])
def test_two_areas_plan_one_after_the_other(gap_s):
    result = play(substation(), faults((1, "S-A"), (1 + gap_s, "S-C")))
    assert [each.restoration_s for each in result.summary.incidents] == pytest.approx(
        [6.14, 6.14], abs=1
    )
    assert [each["faults"] for each in result.summary.plans[:2]] == [["S-A"], ["S-C"]]


def test_a_fault_at_the_source_joins_the_areas_that_it_feeds():
    result = play(substation(), faults((1, "A"), (100, "C"), (200, "S")), {"crews.count": 3})
    assert not result.summary.audit and result.summary.normal_at_end
    assert max(len(each["faults"]) for each in result.summary.plans) == 3


def test_isolation_past_a_stuck_breaker_takes_over_the_neighbouring_area():
    settings = {"switching.stuck": ["S-A"], "crews.count": 2}
    result = play(substation(), faults((1, "C"), (100, "S"), (20_000, "A")), settings)
    assert not result.summary.audit and result.summary.dark_at_end_kw < 300


def two_substations(max_a):
    """T feeds A and C, which are tied to B and D. U feeds those through one transformer."""
    lines = {"T-M": {}, "M-A": {}, "M-C": {}, "U-N": {"max_a": max_a}, "N-B": {}, "N-D": {}}
    by_hand = {"normally_open": True, "switch": "manual"}
    lines |= {"A-B": by_hand, "C-D": by_hand}
    breakers = [name.split("-") for name in lines if name[0] in "TUMN"]
    return small_case(
        lines,
        buses={bus: {"p_kw": 500} for bus in "ABCD"} | {"U": {"source_pu": 1}},
        protection=tuple(Device(from_bus=a, to_bus=b, kind="breaker") for a, b in breakers),
    )


def test_feeders_of_one_busbar_are_restored_side_by_side():
    result = play(two_substations(400), faults((1, "M-A"), (600, "M-C")), {"crews.count": 2})
    assert [each.restoration_s for each in result.summary.incidents] == [3606.1] * 2


def test_two_transfers_do_not_overload_the_transformer_that_they_share():
    # 500 kW is 29 A, so 100 A has room for one transfer. The first is still with its crew.
    result = play(two_substations(100), faults((1, "M-A"), (600, "M-C")), {"crews.count": 2})
    assert not result.summary.audit and not result.summary.violations
    assert sorted(each.unserved_kw for each in result.summary.incidents) == [0, 500]


def test_a_repair_behind_a_fuse_recalls_no_crew():
    result = play_scenario("rbts2-storm")
    assert not events(result, "command_dropped")
    assert len(events(result, "close", element="34-44@34")) == 1


def test_the_crews_of_one_area_travel_side_by_side():
    result = play("rbts2", faults((1, "12-13"), (3000, "21-22")), {"crews.count": 2})
    work = result.crews[result.crews.crew == "switching 2"]
    assert work.sent_s.min() == pytest.approx(3000, abs=15)
    assert result.summary.incidents[0].first_restoration_s == pytest.approx(3600, abs=15)
