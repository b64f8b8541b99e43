"""A person as the controller. The times are those of the worked case in docs/protocol.md."""

import json

import pytest

import selfheal
from tests.live.rig import FAULT, attended, log_of
from tests.report.runs import ISLAND_FAULT, island_case, simulate
from tests.scada.rig import wait_until


def test_an_operator_has_the_same_delays_and_the_run_replays(tmp_path):
    with attended(FAULT, manual=True, folder=tmp_path) as page:
        assert page.step() == 3.1
        page.command("open", "2-19")
        page.step_to("2-19 opened (at 5.14 s)")
        page.command("close", "1-2")
        page.command("close", "8-21")
    run = page.result()
    assert (run.summary.incidents[0].restoration_s, run.summary.controller) == (8.18, "manual")
    assert not run.summary.audit
    assert log_of(selfheal.replay(tmp_path)) == log_of(run)


def test_thinking_time_counts_and_so_does_the_wait_before_the_end(tmp_path):
    with attended(FAULT, manual=True, folder=tmp_path) as page:
        page.step_to("fault on branch 2-19")
        page.ask("speed", speed=1000)
        page.ask("play")
        wait_until(lambda: page.pace.now_s > 60)
        page.command("open", "2-19")
        page.command("close", "1-2")
        page.settle()
        page.ask("speed", speed=1e6)
        wait_until(lambda: page.pace.now_s > 50_000)  # long after the last event
    run = page.result()
    incident = run.summary.incidents[0]
    assert incident.restoration_s > 60
    assert sum(dict(incident.breakdown_s).values()) == pytest.approx(incident.restoration_s)
    assert run.summary.end_s > 50_000
    assert run.summary.energy_not_supplied_kwh > 360 * 49_999 / 3600  # buses 19 to 22
    assert log_of(selfheal.replay(tmp_path)) == log_of(run)


def test_the_audit_judges_an_operator():
    with attended(FAULT, manual=True) as page:
        page.step()
        page.command("close", "1-2")
    assert [finding.rule for finding in page.result().summary.audit] == ["closed_onto_fault"]
    page.look()
    assert "closed onto fault" in page.frame["outcome"]


def test_an_operator_sees_nothing_that_has_not_been_reported():
    with attended(FAULT, "scada.latency_s=1e6", manual=True) as page:
        page.ask("speed", speed=1000)
        page.ask("play")
        wait_until(lambda: page.pace.now_s > 10)
        assert any(event.event == "trip" for event in page.source.feed.events)
        assert page.look() == []
        assert page.frame["status"].startswith("all load served")
        assert not {"marks", "labels", "voltages"} & page.frame.keys()
        assert "Fault on" not in json.dumps(page.frame)
    page.result()
    assert "fault on branch 2-19" in page.look()


def test_what_the_indicators_point_to_is_told_as_a_suspicion():
    with attended(FAULT, "scada.location=indicators", manual=True) as page:
        page.step()
        assert "a fault may be at 2-19" in page.look()


def test_a_step_does_not_wait_hours_for_a_lost_command():
    outage = "scada.outages=[{switch: 2-19, from_s: 3, to_s: 9000}]"
    with attended(FAULT, outage, manual=True) as page:
        page.step()
        page.command("open", "2-19")
        while page.step() < 8:
            pass
        assert page.pace.now_s == pytest.approx(3.1 + 4.04 + 1)
        page.look()
        assert page.frame["desk"]["unconfirmed"] == [("2-19", "open")]


def test_an_operator_starts_an_island_and_synchronises_it(tmp_path):
    scenario = {"case": island_case(), "faults": [ISLAND_FAULT]}
    with attended(scenario, manual=True, folder=tmp_path) as page:
        page.step_to("fault on branch S-A")
        page.command("open", "S-A")
        page.step_to("S-A@A opened")
        page.command("start", "bess")
        page.step_to("bess started, and holds an island")
        assert page.frame["status"].startswith("all load served, 100 kW on islands")
        page.step_to("S-A repaired")
        page.command("close", "S-A@S")
        page.step_to("S-A@S closed")
        page.command("close", "S-A@A", synchronise=True)
    summary = page.result().summary
    assert summary.normal_at_end and not summary.audit and summary.units[0].trips == 0
    assert log_of(selfheal.replay(tmp_path)) == log_of(page.result())


def test_with_no_operator_the_run_gives_up():
    with pytest.raises(selfheal.SelfhealError, match=r"no page open for 0\.05 s"):
        simulate(FAULT, controller="manual", controller_timeout_s=0.05)
