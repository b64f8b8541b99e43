"""Manual switches and repair crews."""

import pytest

from tests.grids import small_case
from tests.sim.rig import Script, answer, events, moves, play, play_scenario, times

REMOTE = {"switch": "remote", "switch_to": "none"}
MANUAL = {"switch": "manual", "switch_to": "none"}


def line():
    """A breaker, a remote switch and then manual ones, with a remote tie at the far end."""
    branches = {"S-A": REMOTE, "A-B": REMOTE, "B-C": MANUAL, "C-D": MANUAL, "S-E": REMOTE}
    branches["E-D"] = REMOTE | {"normally_open": True}
    return small_case(branches, buses={bus: {"p_kw": 100} for bus in "ABCDE"})


def three_feeders(**columns):
    branches = {"S-A": {}, "S-B": {"repair_h": 2}, "S-C": {}}
    return small_case(
        branches, buses={"A": {"p_kw": 100}, "B": {"p_kw": 300}, "C": {"p_kw": 200}} | columns
    )


def test_the_first_manual_operation_takes_the_journey_and_the_others_queue():
    script = Script({0: answer("open B-C", "open C-D"), 5000: answer("close C-D")})
    assert moves(play(line(), [], controller=script)) == [
        (3602, "open", "B-C@B"),
        (3902, "open", "C-D@C"),
        (5302, "close", "C-D@C"),
    ]


def test_each_incident_needs_its_own_journey():
    faults = [{"at_s": at_s, "branch": "B-C"} for at_s in (1, 100_000)]
    first, second = play(line(), faults).summary.incidents
    assert first.restoration_s == second.restoration_s > 3600


def test_a_recalled_operation_is_not_done_and_the_journey_is_not_lost():
    script = Script({0: answer("open B-C"), 100: answer("recall B-C", "open C-D")})
    assert moves(play(line(), [], controller=script)) == [(3602, "open", "C-D@C")]


def test_remote_switches_restore_at_once_and_the_crew_does_the_rest():
    result = play(line(), ["B-C"])
    # The breaker's closing is confirmed at 13.18; a second plan leaves 1 s later, for 2 s.
    # The crew opens at 3616.18, and its next order goes out once the remote closing is confirmed.
    assert moves(result, 10_000)[1:] == [
        (7.14, "open", "A-B@A"),
        (11.18, "close", "S-A@S"),
        (3616.18, "open", "B-C@B"),
        (3620.22, "close", "A-B@A"),
        (3924.22, "open", "C-D@C"),
        (3928.26, "close", "E-D@E"),
    ]
    (incident,) = result.summary.incidents
    assert (incident.first_restoration_s, incident.restoration_s) == (10.18, 3927.26)
    assert incident.breakdown_s.switching == pytest.approx(3900 + 4 * 0.04)
    assert result.summary.normal_at_end


def test_a_repair_before_the_crew_arrives_calls_the_switching_off():
    result = play(line(), [{"at_s": 1, "branch": "B-C", "repair_s": 600}])
    assert not [event for event in events(result, "open", "close") if event.by == "crew"]
    assert result.summary.normal_at_end


def test_by_the_policy_load_the_largest_load_comes_first():
    faults = ["S-A", "S-B", {"at_s": 1, "branch": "S-C", "repair_s": 100}]
    result = play(three_feeders(), faults, {"crews.policy": "load"})
    assert [(e.t_s, e.element) for e in events(result, "repair")] == [
        (7201.1, "S-B"),
        (7301.1, "S-C"),
        (21701.1, "S-A"),
    ]


def test_priority_outweighs_size():
    result = play(three_feeders(A={"p_kw": 100, "priority": 1}), ["S-C", "S-A"])
    assert [event.element for event in events(result, "repair")] == ["S-A", "S-C"]


def test_a_crew_goes_first_to_what_switching_cannot_bring_back():
    result = play("ieee33", ["2-19", {"at_s": 1, "bus": "17"}])
    assert [event.element for event in events(result, "repair")] == ["17", "2-19"]


def test_crews_work_side_by_side():
    assert (
        times(play(three_feeders(), ["S-A", "S-C"], {"crews.count": 2}), "repair") == [14401.1] * 2
    )


def test_the_bundled_manual_scenario():
    result = play_scenario("rbts2-manual-switches")
    assert [(e.t_s, e.element) for e in events(result, "repair")] == [
        (18001.1, "12-13"),
        (36001.1, "41-216"),
    ]
    # Four manual operations (3600 + 3 * 300 s), one remote, and ten trips of a message.
    assert result.restoration_s == pytest.approx(0.1 + 1 + 1 + 4500 + 0.04 + 10 * 2)
    assert moves(result)[-1] == (36001.1, "close", "41-216@41")  # the new fuse
    assert result.summary.normal_at_end


def test_nobody_is_switched_off_to_wait_for_the_journey():
    # Feeder E can take A only once its own F has moved to feeder G, by a manual tie.
    branches = {"S-A": {}, "S-E": {"max_a": 13}, "E-F": {}, "S-G": {}}
    branches |= {"E-A": {"normally_open": True}, "G-F": MANUAL | {"normally_open": True}}
    result = play(
        small_case(branches, buses={bus: {"p_kw": 100} for bus in "AEF"}),
        ["S-A"],
        {"controller.live_transfer": "open"},
    )
    assert result.summary.incidents[0].unserved_kw == 0
    assert result.buses.set_index("bus").dark_s["F"] < 320


@pytest.mark.parametrize(
    ("first", "second", "repaired_s"),
    [
        ({"repair_s": 100}, {"at_s": 1, "repair_s": 9000}, 9001.1),
        ({"clears_after_trips": 1}, {"at_s": 1, "repair_s": 100}, 101.1),
        ({"repair_s": 100}, {"at_s": 101, "repair_s": 7200}, 7301),
    ],
)
def test_two_faults_in_one_place_are_repaired_when_both_are(first, second, repaired_s):
    faults = [{"at_s": 1, "branch": "S-A"} | first, {"branch": "S-A"} | second]
    assert times(play(three_feeders(), faults), "repair") == [repaired_s]
