"""Indicators, lost and late messages, silent terminals and stuck switches."""

import pytest

from tests.sim.rig import Script, answer, events, moves, play, play_scenario, times

INDICATORS = {"scada.location": "indicators"}


def test_indicators_fire_up_to_the_fault_and_tell_nothing_else():
    script = Script({})
    play("ieee33", ["19-20", "20-21"], INDICATORS | {"crews.count": 0}, controller=script)
    fired = [(report.branch, report.end) for report in script.reports("indicator")]
    assert fired == [("1-2", "1"), ("1-2", "2"), ("2-19", "2"), ("2-19", "19"), ("19-20", "19")]
    assert not script.reports("fault")


@pytest.mark.parametrize(
    ("fault", "opened"), [({"branch": "19-20"}, ["19-20"]), ({"bus": "20"}, ["19-20", "20-21"])]
)
def test_indicators_alone_locate_a_fault_as_quickly(fault, opened):
    result = play("ieee33", [{"at_s": 1} | fault], INDICATORS)
    assert [name for _, op, name in moves(result, 100) if op == "open"] == opened
    assert result.restoration_s == 10.18
    assert times(result, "repair") == [1.1 + 1800 + 14400]


def test_the_bundled_hidden_fault_is_found_when_a_tie_closes_onto_it():
    result = play_scenario("ieee33-hidden-fault")
    assert moves(result, 100) == [
        (1.1, "trip", "1-2"),
        (7.14, "open", "2-19"),
        (11.18, "close", "1-2"),
        (11.18, "close", "8-21"),
        (11.28, "trip", "1-2"),
        (17.32, "open", "19-20"),
        (21.36, "close", "1-2"),
    ]
    assert result.summary.incidents[0].unserved_kw == 90
    assert result.summary.normal_at_end
    assert not result.summary.audit


def test_a_missed_indicator_darkens_a_sound_bus_until_the_patrol():
    result = play("ieee33", ["19-20"], INDICATORS | {"scada.blind_indicators": ["19-20@19"]})
    # Bus 19 is suspected. The crew's word arrives at 1803.1; gather, plan, and close 2-19.
    assert [(e.t_s, e.unserved_kw) for e in events(result, "supply")] == [
        (1.1, 3715),
        (11.18, 90),
        (1807.14, 0),
    ]


def test_a_lost_report_is_sent_again_with_its_original_time():
    script = Script({})
    play("ieee33", ["2-19"], {"scada.outages": [{"switch": "1-2", "to_s": 12}]}, controller=script)
    heard = next(o for o in script.seen if any(report.kind == "fault" for report in o.reports))
    assert heard.t_s == 1.1 + 3 * 5 + 2
    assert heard.reports[0].t_s == 1.1


def test_a_lost_command_is_noticed_polled_and_sent_again():
    result = play(
        "ieee33", ["2-19"], {"scada.outages": [{"switch": "2-19", "from_s": 7, "to_s": 8}]}
    )
    # It leaves at 5.1 and times out after 4.04 + 1 s; the poll's round trip takes 4 s.
    commands = [(e.t_s, e.op) for e in events(result, "command", element="2-19")]
    assert commands[:3] == [(5.1, "open"), (10.14, "poll"), (14.14, "open")]
    assert result.restoration_s == pytest.approx(10.18 + 5.04 + 4)


def test_a_silent_isolating_switch_widens_the_isolation():
    result = play("ieee33", ["19-20"], {"scada.outages": [{"switch": "19-20", "to_s": 1000}]})
    # The command and three polls time out; then gather and plan.
    assert moves(result, 30)[1:] == [(29.3, "open", "2-19"), (29.3, "open", "20-21")]
    assert result.summary.incidents[0].first_restoration_s == 32.34
    assert result.summary.incidents[0].unserved_kw == 0  # narrowed once the terminal is back


def test_a_silent_tie_is_planned_round():
    result = play_scenario("ieee33-bad-scada")
    assert events(result, "command_dropped", element="12-22")
    assert not events(result, "close", element="12-22")
    assert result.restoration_s < 900
    assert result.summary.incidents[0].unserved_kw == 120  # buses 9 and 10, round the stuck switch
    assert not result.summary.audit


def test_a_stuck_isolating_switch_widens_the_isolation():
    result = play("ieee33", ["19-20"], {"switching.stuck": ["19-20"]})
    assert times(result, "command_failed") == [7.14]
    assert moves(result, 14)[1:] == [(13.18, "open", "2-19"), (13.18, "open", "20-21")]
    assert (result.restoration_s, result.summary.incidents[0].unserved_kw) == (16.22, 180)


def test_a_stuck_tie_is_planned_round():
    result = play("ieee33", ["2-19"], {"switching.stuck": ["8-21"]})
    assert times(result, "close", "12-22") == [11.18 + 2 + 1 + 1 + 2.04]
    assert result.summary.incidents[0].unserved_kw == 0


def test_when_every_switch_sticks_the_run_settles_and_says_so():
    result = play("ieee33", ["2-19"], {"switching.failure": 1, "crews.mend_s": None})
    assert result.summary.stopped is None
    assert result.summary.dark_at_end_kw == 3715
    assert "will not move" in events(result, "not_normal")[-1].reason


def test_a_tie_that_sticks_in_the_parallel_is_not_left_as_a_loop():
    for seed in range(200):
        settings = {"switching.failure": 0.2, "crews.mend_s": None}
        result = play("ieee33", ["2-19"], settings, seed=seed)
        if [(e.element, e.op) for e in events(result, "command_failed")] == [("8-21", "open")]:
            break
    else:
        pytest.fail("no seed made the tie stick")
    assert [move[1:] for move in moves(result)[-2:]] == [("close", "2-19"), ("open", "2-19")]
    assert result.summary.dark_at_end_kw == 0
    assert not result.summary.audit


def test_jitter_stays_within_its_bounds_and_reorders_reports():
    reports = events(play("ieee33", ["17-18"], INDICATORS | {"scada.jitter_s": 3}), "report")
    assert all(2 <= round(report.t_s - report.sent_s, 6) <= 5 for report in reports)
    assert [r.sent_s for r in reports] != sorted(r.sent_s for r in reports)


def test_commands_are_lost_at_the_stated_rate():
    script = Script({t_s: answer("poll 2-3") for t_s in range(2000)})
    result = play("ieee33", [], {"scada.loss": 0.25}, controller=script)
    assert len(events(result, "command_dropped")) == pytest.approx(500, abs=3 * 19.4)


def test_turning_one_random_source_on_leaves_the_others_alone():
    def outcome(settings):
        script = Script({10 * i: answer(f"open {i + 2}-{i + 3}") for i in range(15)})
        result = play("ieee33", [], settings, controller=script, seed=3)
        arrivals = {e.element: e.arrived_s for e in events(result, "open", "command_failed")}
        return arrivals, {e.element for e in events(result, "command_failed")}

    jitter, failure, loss = {"scada.jitter_s": 2}, {"switching.failure": 0.4}, {"scada.loss": 0.3}
    arrivals, failed = outcome(jitter | failure | loss)
    assert failed and len(failed) < len(arrivals) < 15
    assert arrivals.items() <= outcome(jitter)[0].items()
    assert failed == outcome(failure)[1] & arrivals.keys()
    assert arrivals.keys() == outcome(loss)[0].keys()


@pytest.mark.parametrize("silent", ["2-19", "8-21"])
def test_a_silent_terminal_in_the_return_to_normal_cuts_nobody_off(silent):
    outage = {"switch": silent, "from_s": 14000, "to_s": 50000}
    result = play("ieee33", ["2-19"], {"scada.outages": [outage]})
    assert times(result, "supply") == [1.1, 11.18]
    assert result.summary.normal_at_end
