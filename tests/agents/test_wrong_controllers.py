"""Each row of the protocol's table of wrong controllers, through a real Mosquitto."""

import json

import pytest

from tests.agents.runs import log_of, moves, on_fault, quick_flags, run, saved_events
from tests.scada.rig import scripted
from tests.support import cli


def against(mosquitto, script, scenario=None, settings=None):
    with scripted(mosquitto.port, script):
        scenario = scenario or on_fault("2-19")
        return run(scenario, settings, controller="external", broker=mosquitto.url)


def at(seq, *commands):
    return lambda observation: [{"commands": commands if observation["seq"] == seq else []}]


def close(switch):
    return {"op": "close", "switch": switch}


def worked_case(observation):
    """The controller of the worked case in docs/protocol.md."""
    for report in observation["reports"]:
        if report["kind"] == "fault":
            return [{"commands": [{"op": "open", "switch": "2-19"}], "compute_s": 0.5}]
        if report["kind"] == "switch" and report["switch"] == "2-19":
            return [{"commands": [close("1-2"), close("8-21")]}]
    return [{}]


def test_a_right_controller_gets_the_worked_case(mosquitto):
    assert against(mosquitto, worked_case).restoration_s == pytest.approx(8.68)


def test_closing_onto_a_fault_trips_again(mosquitto):
    result = against(mosquitto, at(1, close("1-2")))
    assert moves(result) == ["trip 1-2", "close 1-2", "trip 1-2"]
    assert [finding.rule for finding in result.summary.audit] == ["closed_onto_fault"]


def test_a_loop_is_solved_and_logged(mosquitto):
    result = against(mosquitto, at(0, close("8-21")), {"case": "ieee33", "faults": []})
    assert [(v.kind, v.to_s) for v in result.summary.violations] == [("loop", None)]
    assert moves(result) == ["close 8-21"]


@pytest.mark.parametrize(("scale", "kind"), [(0.5, "undervoltage"), (1.6, "collapse")])
def test_an_overloaded_grid_is_logged_and_a_collapse_trips(mosquitto, scale, kind):
    def through_the_weakest_ties(observation):
        for report in observation["reports"]:
            if report["kind"] == "fault":
                return [{"commands": [{"op": "open", "switch": "2-3"}]}]
            if report["kind"] == "switch" and report["switch"] == "2-3":
                return [{"commands": [close("1-2"), close("12-22")]}]
        return [{}]

    settings = {"grid.load_scale": scale, "grid.loads": "constant-power"}
    result = against(mosquitto, through_the_weakest_ties, on_fault("2-3"), settings)
    assert kind in [violation.kind for violation in result.summary.violations]
    assert moves(result).count("trip 1-2") == (2 if kind == "collapse" else 1)


def test_unknown_and_malformed_commands_fail_and_the_good_one_is_done(mosquitto, caplog):
    wrong = [close("nowhere"), {"op": "explode", "switch": "1-2"}, {"op": "open"}, 7, None]
    failures = []

    def script(observation):
        failures.extend(r for r in observation["reports"] if r["kind"] == "command_failed")
        return at(1, *wrong, {"op": "open", "switch": "2-19"})(observation)

    assert moves(against(mosquitto, script)) == ["trip 1-2", "open 2-19"]
    failed = {(report["op"], report["switch"]) for report in failures}
    assert failed == {("close", "nowhere"), ("explode", "1-2"), ("open", ""), ("7", ""), ("", "")}
    assert "malformed command" in caplog.text


HARM = {"commands": [{"op": "open", "switch": "3-4"}]}


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (b'{"run": ', "not valid JSON"),
        (b"\xff\x00", "not valid JSON"),
        (HARM | {"padding": "x" * 2_000_000}, "oversized"),
        (HARM | {"run": "another"}, "wrong run"),
        (HARM | {"seq": 999}, "wrong seq"),
        (HARM | {"seq": 0}, "seq 0"),
        (HARM | {"compute_s": -1}, "compute_s"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_is_ignored_with_its_cause(mosquitto, caplog, monkeypatch, noise, cause):
    monkeypatch.setattr("selfheal.scada.remote.DOUBT_S", 0.02)

    def script(observation):
        return [noise] * (observation["seq"] == 1) + worked_case(observation)

    assert log_of(against(mosquitto, script)) == log_of(against(mosquitto, worked_case))
    assert cause in caplog.text


def test_repeated_answers_count_once(mosquitto, caplog):
    thrice = against(mosquitto, lambda observation: worked_case(observation) * 3)
    assert log_of(thrice) == log_of(against(mosquitto, worked_case))
    assert "ignored" not in caplog.text


def toggle(observation):
    closed = any(r["closed"] for r in observation["reports"] if r["kind"] == "switch")
    idle = observation["seq"] and all(r["kind"] != "switch" for r in observation["reports"])
    return [{} if idle else {"commands": [{"op": "open" if closed else "close", "switch": "8-21"}]}]


@pytest.mark.parametrize(
    "script", [toggle, lambda _: [{"wake_in_s": 0}]], ids=["switches", "timers"]
)
@pytest.mark.parametrize("limit", [50, pytest.param(None, marks=pytest.mark.slow)])
def test_a_controller_without_end_is_stopped(mosquitto, monkeypatch, script, limit):
    if limit:
        monkeypatch.setattr("selfheal.sim.simulation.BUSY_ANSWERS", limit)
    result = against(mosquitto, script, {"case": "ieee33", "faults": []})
    assert f"did not settle in {limit or 10_000}" in result.summary.stopped.replace(",", "")


def test_silence_is_exit_1_and_the_log_is_kept(mosquitto, tmp_path):
    with scripted(mosquitto.port, lambda observation: [{}] * (observation["seq"] == 0)):
        done = cli(
            *("run", "ieee33-fault-2-19", *quick_flags(), "--out", tmp_path / "out"),
            *("--controller", "external", "--broker", mosquitto.url, "--controller-timeout", 2),
        )
    assert done.returncode == 1
    assert "silent for 2 s" in done.stderr
    assert "Traceback" not in done.stderr
    assert "trip" in [event["event"] for event in saved_events(tmp_path / "out")]
    assert "silent" in json.loads((tmp_path / "out/summary.json").read_text())["stopped"]
