"""The timeline's rules. Every time here is worked out by hand from the settings."""

import pytest

import selfheal
from selfheal import Controller
from tests.grids import small_case
from tests.sim.rig import Idle, Script, answer, events, moves, play, play_scenario, times

ASSUMED = {"controller.dg_support": "assumed"}


class ActsAtOnce(Controller):
    def act(self, observation):
        if any(report.kind == "fault" for report in observation.reports):
            return answer("open 2-19", compute_s=0.5)
        if any(r.kind == "switch" and r.switch == "2-19" for r in observation.reports):
            return answer("close 1-2", "close 8-21", compute_s=0)
        return None


@pytest.mark.parametrize("broker", ["none", "embedded"])
def test_the_worked_case(broker):
    scenario = {"case": "ieee33", "faults": [{"at_s": 1, "branch": "2-19"}]}
    result = selfheal.run(scenario, controller=ActsAtOnce, broker=broker)
    assert moves(result) == [
        (1.1, "trip", "1-2"),
        (5.64, "open", "2-19"),
        (9.68, "close", "1-2"),
        (9.68, "close", "8-21"),
    ]
    assert times(result, "report", "2-19")[:2] == [3.1, 7.64]
    assert times(result, "command", "2-19") == [3.6]
    assert events(result, "open")[0].arrived_s == 5.6
    (incident,) = result.summary.incidents
    assert incident.restoration_s == 8.68
    assert dict(incident.breakdown_s) == {
        "protection": 0.1,
        "communication": 8,
        "waiting": 0,
        "computation": 0.5,
        "switching": 0.08,
    }


def test_the_built_in_controller_keeps_the_worked_times_and_adds_its_gathering():
    assert (
        play(
            "ieee33", ["2-19"], {"controller.compute_s": 0.5, "controller.gather_s": 0}
        ).restoration_s
        == 8.68
    )
    result = play("ieee33", ["2-19"], {"controller.compute_s": 0.5})
    assert result.restoration_s == 9.68
    assert result.summary.incidents[0].breakdown_s.waiting == 1


@pytest.mark.parametrize("latency_s", [0, 0.25, 5])
def test_latency_counts_four_times(latency_s):
    result = play("ieee33", ["2-19"], {"scada.latency_s": latency_s})
    assert result.restoration_s == pytest.approx(0.1 + 1 + 1 + 0.08 + 4 * latency_s)


def test_generators_trip_after_their_source_and_return_after_a_steady_voltage():
    result = play("ieee33", ["2-19"])
    assert times(result, "dg_trip") == [3.1] * 4
    assert times(result, "dg_reconnect") == [311.18] * 4
    assert result.summary.incidents[0].generators_back_s == 310.18


def test_a_break_in_the_voltage_starts_the_wait_again():
    result = play("ieee33", ["2-19", {"at_s": 200, "branch": "23-24"}])
    assert times(result, "dg_reconnect", "7") == [200 + 10.18 + 300]


def test_a_generator_outside_its_window_stays_off():
    result = play("ieee33", ["2-19"], {"generators.enter_v_min_pu": 0.999, "crews.count": 0})
    assert not events(result, "dg_reconnect")
    assert result.summary.incidents[0].generators_offline == ("7", "10", "14", "33")


def test_a_bus_fault_is_isolated_on_every_side_and_its_load_stays_dark():
    result = play("ieee33", [{"at_s": 1, "bus": "5"}], ASSUMED)
    assert [name for _, op, name in moves(result, 8) if op == "open"] == ["4-5", "5-6"]
    assert result.summary.incidents[0].unserved_kw == 60


def test_a_fault_on_the_source_bus_is_cleared_from_upstream():
    result = play("ieee33", [{"at_s": 1, "bus": "1", "repair_s": 100}])
    assert moves(result, 2) == [(1.1, "trip", "source@1")]
    assert result.restoration_s is None
    assert result.summary.normal_at_end


def test_a_fault_on_a_dead_branch_waits_until_it_is_energised():
    result = play("ieee33", ["2-19", {"at_s": 2, "branch": "23-24"}])
    assert [e.live for e in events(result, "fault")] == [True, False]
    assert times(result, "trip") == [1.1, 11.28]
    (incident,) = result.summary.incidents
    assert incident.first_restoration_s == 20.36  # the 0.1 s before the second trip is no pick-up
    assert incident.breakdown_s.protection == 0.2
    assert not result.summary.audit


def test_a_fault_during_computation_cancels_the_stale_plan():
    faults = [{"at_s": 1, "branch": "B1-B2"}, {"at_s": 5, "branch": "S-A1"}]
    result = play(two_feeders(), faults, {"controller.compute_s": 10})
    assert [(e.t_s, e.reason) for e in events(result, "command_dropped")] == [(7.1, "cancelled")]
    assert times(result, "command")[0] == 7.1 + 1 + 10
    # The stale plan would have closed the tie, which now leads from one dark end to another.
    assert [move[1:] for move in moves(result, 100)[2:]] == [("open", "B1-B2"), ("close", "S-B1")]


def test_a_fault_during_switching_stops_the_plan_between_its_steps():
    result = play(two_feeders(), ["B1-B2", {"at_s": 6, "branch": "S-A1"}])
    # The opening is confirmed at 9.14, by when the second fault is known: plan again.
    assert moves(result, 100) == [
        (1.1, "trip", "S-B1"),
        (6.1, "trip", "S-A1"),
        (7.14, "open", "B1-B2"),
        (12.18, "close", "S-B1"),
    ]


def test_the_return_to_normal_closes_before_it_opens():
    result = play("ieee33", [{"at_s": 1, "branch": "2-19", "repair_s": 1000}])
    # Repaired at 1001.1, reported 2 s later, gathered for 1 s; each move takes 2.04 s and 2 s more.
    assert moves(result)[-2:] == [(1006.14, "close", "2-19"), (1010.18, "open", "8-21")]
    assert times(result, "parallel") == [1006.14]
    assert max(times(result, "supply")) == 11.18
    assert result.summary.normal_at_end
    assert not result.summary.violations


def test_a_fault_after_a_repair_begins_a_new_incident():
    result = play("ieee33", [{"at_s": t, "branch": "2-19", "repair_s": 500} for t in (1, 5000)])
    assert [(i.start_s, i.restoration_s) for i in result.summary.incidents] == [
        (1, 10.18),
        (5000, 10.18),
    ]


def test_commands_never_overtake_those_of_an_earlier_answer():
    script = Script({0: answer("open 17-18", compute_s=10), 1: answer("open 32-33", compute_s=0)})
    assert times(play("ieee33", [], controller=script), "open") == [12.04, 12.04]


def test_cancel_drops_only_what_has_not_left():
    script = Script(
        {
            0: answer("open 17-18", compute_s=1),
            1: answer("open 32-33", compute_s=5),
            2: answer(cancel=True),
        }
    )
    assert moves(play("ieee33", [], controller=script)) == [(3.04, "open", "17-18")]


def test_a_collapse_trips_its_own_feeder_only():
    case = small_case(
        {"S-A": {"r_ohm": 30, "x_ohm": 30}, "S-B": {}},
        buses={"A": {"p_kw": 2000}, "B": {"p_kw": 100}},
    )
    result = play(case, [], controller=Idle)
    assert moves(result) == [(0.1, "trip", "S-A")]
    assert [(v.kind, v.from_s, v.to_s) for v in result.summary.violations] == [("collapse", 0, 0.1)]


def test_after_a_collapse_the_controller_brings_back_what_the_feeder_can_carry():
    case = small_case(
        {"S-A": {}, "A-B": {"r_ohm": 30, "x_ohm": 30}},
        buses={"A": {"p_kw": 100}, "B": {"p_kw": 2000}},
    )
    result = play(case, [], ASSUMED)
    assert result.summary.dark_at_end_kw == 2000
    assert len(events(result, "trip")) == len(events(result, "not_normal")) == 1


def test_the_controller_is_told_nothing_that_is_hidden():
    script = Script({})
    hidden = {"switching.stuck": ["8-21"], "scada.outages": [{"switch": "9-15", "to_s": 5}]}
    play("ieee33", ["2-19"], hidden, controller=script, seed=7)
    told = script.seen[0].settings.model_dump_json()
    assert "8-21" not in told and "9-15" not in told and "2-19" not in told and "seed" not in told


def test_measurements_follow_the_power_flow():
    script = Script({})
    play("ieee33", ["2-19"], {"grid.loads": "constant-power"}, controller=script)
    head = next(m for m in script.seen[0].measurements if m.switch == "1-2")
    loss_kw = selfheal.check("ieee33", loads="constant-power").loss_kw
    assert head.p_kw == pytest.approx(3715 - 1700 + loss_kw, abs=0.1)
    assert [(m.t_s, m.p_kw) for m in script.reports("measurement") if m.switch == "1-2"] == [
        (1.1, 0)
    ]


@pytest.mark.parametrize("scenario", ["ieee33-bad-scada", "ieee33-storm"])
def test_the_log_is_the_same_with_any_broker_and_without_measurements(scenario, tmp_path):
    logs = set()
    for broker, measurements in [("none", True), ("embedded", True), ("none", False)]:
        overrides = {
            "grid.power_flow": "sweep",
            "controller.compute_s": 1,
            "scada.measurements": measurements,
        }
        out = tmp_path / f"{broker}{measurements}"
        selfheal.run(scenario, overrides=overrides, broker=broker, out=out)
        logs.add((out / "events.jsonl").read_bytes())
    assert len(logs) == 1


def test_pandapower_and_the_sweep_give_the_same_run():
    swept = play_scenario("ieee33-staged")
    solved = play_scenario("ieee33-staged", {"grid.power_flow": "pandapower"})
    assert moves(swept) == moves(solved)
    for ours, theirs in zip(events(swept, "flow"), events(solved, "flow"), strict=True):
        assert ours.v_pu == pytest.approx(theirs.v_pu, abs=2e-6)


def test_idle_time_adds_no_events():
    def count(apart_s):
        faults = [{"at_s": 1 + i * apart_s, "branch": "2-19", "repair_s": 20} for i in range(10)]
        profile = [{"at_s": 360 * i + 350, "load": 0.5 + i % 2 / 10} for i in range(2000)]
        result = play("ieee33", faults, {"profile": profile})
        return len([event for event in result.events if event.event != "load"])

    assert count(60_480) == count(360)


def two_feeders():
    branches = {"S-A1": {}, "A1-A2": {}, "S-B1": {}, "B1-B2": {}, "A2-B2": {"normally_open": True}}
    return small_case(branches, buses={bus: {"p_kw": 100} for bus in ("A1", "A2", "B1", "B2")})


def test_two_hundred_faults_in_a_year():
    faults = [{"at_s": 150_000 * i + 0.5, "branch": "2-19"} for i in range(200)]
    alone, together = play("ieee33", faults[:1]).summary, play("ieee33", faults).summary
    assert [incident.restoration_s for incident in together.incidents] == [10.18] * 200
    assert together.energy_not_supplied_kwh == pytest.approx(200 * alone.energy_not_supplied_kwh)


def test_a_collapse_elsewhere_does_not_restart_a_generators_wait():
    branches = {"S-A": {}, "S-B": {}, "B-C": {"r_ohm": 30, "x_ohm": 30, "normally_open": True}}
    case = small_case(branches, buses={"C": {"p_kw": 2000}}, generators=[{"bus": "A", "p_kw": 50}])
    script = Script({0: answer("open S-A"), 10: answer("close S-A"), 200: answer("close B-C")})
    result = play(case, [], controller=script)
    assert times(result, "trip") == [202.14]
    assert times(result, "dg_reconnect") == [312.04]


@pytest.mark.parametrize("faults", [["1-2", "29-30"], ["20-21", "24-25", {"at_s": 1, "bus": "28"}]])
def test_planning_again_between_repairs_interrupts_nobody(faults):
    result = play("ieee33", faults)
    first_s, *_, last_s = times(result, "repair")
    assert not [e for e in events(result, "supply") if e.lost and first_s <= e.t_s <= last_s]
    assert result.summary.normal_at_end


def test_with_no_fault_left_even_the_fewest_switches_rule_gets_back_to_normal():
    result = play("ieee33", ["1-2"], {"controller.select": "switches", "grid.v_min_pu": 0.95})
    assert result.summary.normal_at_end
    assert not result.summary.violations


def test_a_brief_interruption_is_the_last_resort_against_load_that_stays_dark():
    # The restored state is so near its limit that any further load breaks it.
    result = play("ieee33", ["24-25", {"at_s": 4, "branch": "27-28"}])
    assert result.summary.normal_at_end
    assert not result.summary.audit
