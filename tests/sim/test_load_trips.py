"""Load above a stated pick-up. Currents come from the two-bus formula, times from the curves."""

from math import sqrt

import pytest

import selfheal
from selfheal.grid import Device
from selfheal.results.narrative import describe_events
from tests.grids import small_case
from tests.sim.rig import Idle, Script, answer, events, moves, play


def drawn_a(kw, kv=20, ohm=0.2):
    """By a constant power behind ohm (1 + j): V⁴ - (V0² - 2 R P) V² + |Z|² P² = 0."""
    half = kv**2 / 2 - ohm * kw / 1000
    return kw / sqrt(3) / sqrt(half + sqrt(half**2 - 2 * (ohm * kw / 1000) ** 2))


def two_feeders(**device):
    """5 MW, or 145 A, on each of two feeders whose relays pick up at 200 A."""
    relay = {"kind": "breaker", "curve": "iec-si", "pickup_a": 200, "time_dial": 0.1}
    line = {"r_ohm": 0.2, "x_ohm": 0.2, "max_a": 400}
    tie = {"r_ohm": 0, "x_ohm": 0, "normally_open": True}
    return small_case(
        {"S-A1": line, "A1-A2": line, "S-B1": line, "B1-A2": tie},
        buses={bus: {"p_kw": 5000, "customers": 100} for bus in ("A2", "B1")},
        protection=(
            Device(from_bus="S", to_bus="A1", **relay),
            Device(from_bus="S", to_bus="B1", **relay | device),
        ),
        kv=20,
    )


def transfer(case, settings=None, faults=()):
    script = Script({10: answer("open A1-A2"), 20: answer("close B1-A2")})
    result = play(case, ["A1-A2", *faults], settings, script)
    return result, script, events(result, "close", element="B1-A2")[0].t_s


def test_a_transfer_above_the_pickup_trips_the_relay_by_its_curve_and_fails_the_audit():
    result, script, closed_s = transfer(two_feeders())
    (trip,) = events(result, "trip", element="S-B1")
    current_a = drawn_a(10_000)
    assert (trip.cause, trip.lockout, trip.since_s) == ("overload", True, closed_s)
    assert trip.current_a == pytest.approx(current_a, abs=1e-3)
    assert trip.t_s - closed_s == pytest.approx(0.014 / ((current_a / 200) ** 0.02 - 1) + 0.05)
    (report,) = (r for r in script.reports("switch") if r.switch == "S-B1")
    assert report.collapse and report.overload
    (finding,) = result.summary.audit
    assert (finding.rule, finding.element, finding.t_s) == ("limit_broken", "S-B1", closed_s)
    assert "S-B1 tripped on 290 A of load and locked out" in [
        line.text for line in describe_events(result.scenario, result.events)
    ]
    (incident,) = result.summary.incidents
    assert incident.customers_interrupted == 200


def test_the_builtin_controller_does_not_make_that_transfer():
    result = play(two_feeders(), ["A1-A2"])
    assert not events(result, "close", element="B1-A2") and not result.summary.audit
    assert events(play(two_feeders(pickup_a=291), ["A1-A2"]), "close", element="B1-A2")


def test_no_indicator_fires_on_load():
    result, script, closed_s = transfer(two_feeders(), {"scada.location": "indicators"})
    assert events(result, "trip", element="S-B1")
    assert max(report.t_s for report in script.reports("indicator")) < closed_s


@pytest.mark.parametrize(
    ("device", "settings"), [({}, {"protection.load_trips": False}), ({"pickup_a": None}, {})]
)
def test_only_a_stated_pickup_trips_and_only_under_the_setting(device, settings):
    result, _, _ = transfer(two_feeders(**device), settings | {"grid.load_scale": 1.3})
    assert not events(result, "trip", element="S-B1") and not result.summary.audit


def test_a_fault_takes_over_from_the_load_with_the_share_of_time_that_is_left():
    case = two_feeders(curve="definite", time_dial=100)
    result, _, closed_s = transfer(case, faults=[{"at_s": 60, "bus": "B1"}])
    (trip,) = events(result, "trip", element="S-B1")
    assert (trip.cause, trip.since_s, trip.t_s) == ("fault", 60, pytest.approx(closed_s + 100))


def test_the_plan_and_the_check_keep_below_the_pickup():
    assert [plan.unserved_kw for plan in selfheal.plan(two_feeders(), "A1-A2").front] == [5000]
    assert selfheal.plan(two_feeders(pickup_a=291), "A1-A2").chosen.unserved_kw == 0
    (violation,) = selfheal.check(two_feeders(), faults="A1-A2", close="B1-A2").violations
    assert (violation.kind, violation.element, violation.limit) == ("overcurrent", "S-B1", 200)
    assert violation.value == pytest.approx(drawn_a(10_000))


def too_heavy(near, far):
    """1 MW, or 58 A, through two devices."""
    devices = (Device(from_bus="S", to_bus="A", **near), Device(from_bus="A", to_bus="B", **far))
    buses = {"B": {"p_kw": 1000, "customers": 10}}
    return small_case({"S-A": {}, "A-B": {}, "S-C": {}}, buses=buses, protection=devices)


BREAKER = {"kind": "breaker", "pickup_a": 50}


def test_of_devices_with_no_curve_the_nearest_to_the_load_goes_through_its_shots():
    result = play(too_heavy(BREAKER, BREAKER | {"kind": "recloser"}), [], controller=Idle)
    trips = [(t_s, name) for t_s, event, name in moves(result) if event == "trip"]
    assert trips == [(0.1, "A-B"), (5.2, "A-B"), (10.3, "A-B")]


def test_an_incident_begins_when_supply_is_lost_and_not_when_the_relay_picks_up():
    result = play(too_heavy(BREAKER, BREAKER | {"time_dial": 40}), [], controller=Idle)
    assert [(each.start_s, each.faults) for each in result.summary.incidents] == [(40, ())]


@pytest.mark.parametrize("controller", [Idle, "after_repair", "builtin"])
@pytest.mark.parametrize("kind", ["breaker", "recloser", "fuse"])
def test_a_normal_state_above_a_pickup_gets_a_warning_and_its_run_ends(kind, controller, caplog):
    case = too_heavy({"kind": "breaker"}, BREAKER | {"kind": kind})
    result = play(case, [{"at_s": 500, "branch": "S-C"}], controller=controller)
    assert "device A-B carries 59.0 A, above its pick-up of 50 A" in caplog.text
    assert result.events[-1].stopped is None and len(events(result, "trip")) < 20


def test_a_recloser_that_resets_between_trips_on_export_locks_out_in_the_end():
    device = Device(from_bus="S", to_bus="A", kind="recloser", pickup_a=50)
    case = small_case({"S-A": {}}, generators=[{"bus": "A", "p_kw": 2000}], protection=(device,))
    trips = events(play(case, [], controller=Idle), "trip")
    assert [trip.lockout for trip in trips] == [False] * 8 + [True]


def test_a_relay_resets_when_the_profile_falls_in_time(caplog):
    profile = [{"at_s": 0, "load": 1}, {"at_s": 30, "load": 0.5}]
    case = too_heavy({"kind": "breaker"}, BREAKER | {"time_dial": 40})
    assert not moves(play(case, [], {"profile": profile}, Idle))
    assert "with the load at 100%" in caplog.text
