"""Breakers, reclosers and fuses. Currents and times come from Ohm's law and the standards."""

from math import sqrt

import pytest

from selfheal.grid import Device
from selfheal.relaying.curves import Characteristic
from tests.grids import small_case
from tests.sim.rig import Idle, Script, answer, events, moves, play, play_scenario, times

RURAL_SOURCE_OHM = 11**2 / 250 * complex(0.1, 1) / sqrt(1.01)


def rural_current_a(ohm):
    return 11_000 / sqrt(3) / abs(RURAL_SOURCE_OHM + complex(ohm, ohm))


def feeder(breaker=None, middle=None, generators=()):
    """10 kV, infinitely strong, 1 + j1 ohm a branch. A fault on C draws 1360.8 A."""
    devices = [Device(from_bus="S", to_bus="A", **{"kind": "breaker"} | (breaker or {}))]
    devices += [Device(from_bus="A", to_bus="B", **middle)] if middle else []
    loads = {bus: {"p_kw": 100, "customers": 10} for bus in "ABC"}
    branches = {"S-A": {"max_a": 200}, "A-B": {}, "B-C": {}}
    return small_case(branches, buses=loads, protection=tuple(devices), generators=generators)


AT_C = {"at_s": 1, "bus": "C"}
AT_C_A = 10_000 / sqrt(3) / abs(3 + 3j)


@pytest.mark.parametrize(
    ("curve", "at_2", "at_10"),
    [
        ("iec-si", 10.029, 2.971),
        ("iec-vi", 13.5, 1.5),
        ("iec-ei", 26.667, 0.808),
        ("iec-lti", 120, 13.333),
        ("ieee-mi", 3.803, 1.207),
        ("ieee-vi", 7.028, 0.689),
        ("ieee-ei", 9.522, 0.407),
    ],
)
def test_curves_at_twice_and_ten_times_the_pickup(curve, at_2, at_10):
    characteristic = Characteristic(curve, 100, 1)
    assert characteristic.operating_s(200) == pytest.approx(at_2, abs=1e-3)
    assert characteristic.operating_s(1000) == pytest.approx(at_10, abs=1e-3)
    assert characteristic.operating_s(100) == float("inf")


@pytest.mark.parametrize(
    ("settings", "seconds"),
    [
        ({"curve": "definite", "time_dial": 0.4}, 0.4),
        ({"curve": "definite"}, 0.1),
        ({"curve": "iec-vi", "pickup_a": 400, "time_dial": 0.2}, 0.2 * 13.5 / (AT_C_A / 400 - 1)),
        ({"curve": "iec-vi"}, 0.1 * 13.5 / (AT_C_A / 250 - 1)),  # 1.25 times the rating
        ({"curve": "ieee-ei"}, 28.2 / ((AT_C_A / 250) ** 2 - 1) + 0.1217),
    ],
)
def test_a_device_opens_after_its_curves_time(settings, seconds):
    (trip,) = events(play(feeder(settings), [AT_C], controller=Idle), "trip")
    breaker_s = 0 if settings["curve"] == "definite" else 0.05
    assert trip.t_s == pytest.approx(1 + seconds + breaker_s, abs=1e-6)
    assert trip.current_a == pytest.approx(AT_C_A, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "settings", "seconds"),
    [
        ("breaker", {}, 0.1 * 80 / (20**2 - 1) + 0.05),
        ("breaker", {"protection.flat_above": 30, "protection.interrupting_s": 0}, 8 / 899),
        ("breaker", {"protection.flat_above": 0, "protection.interrupting_s": 0}, 8 / 2499),
        ("fuse", {}, 0.01),
        ("fuse", {"protection.fuse_min_s": 0}, 8 / 2499),
    ],
)
def test_at_fifty_times_its_pickup_a_curve_has_a_floor(kind, settings, seconds):
    device = {"kind": kind, "curve": "iec-ei", "pickup_a": AT_C_A / 50}
    result = play(feeder(middle=device), [AT_C], settings, Idle)
    assert times(result, "trip") == [pytest.approx(1 + seconds, abs=1e-6)]


def test_a_device_may_state_its_own_floor():
    device = {"curve": "iec-ei", "pickup_a": AT_C_A / 50, "flat_above": 10, "interrupting_s": 0.08}
    result = play(feeder(device), [AT_C], controller=Idle)
    assert times(result, "trip") == [pytest.approx(1 + 8 / 99 + 0.08, abs=1e-6)]


@pytest.mark.parametrize(("fuse_s", "tripped"), [(0.29, ["A-B"]), (0.32, ["A-B", "S-A"])])
def test_a_breaker_whose_relay_has_timed_out_opens_though_a_fuse_clears_first(fuse_s, tripped):
    breaker = {"curve": "iec-vi"}  # its relay takes 0.304 s
    result = play(feeder(breaker, {"kind": "fuse", "time_dial": fuse_s}), [AT_C])
    assert [trip.element for trip in events(result, "trip")] == tripped
    (incident,) = result.summary.incidents
    assert (incident.interrupted_kw, incident.unserved_kw) == (100 + 100 * len(tripped), 200)
    assert result.summary.normal_at_end and not result.summary.audit


def test_fault_resistance_and_position_set_the_current():
    fault = {"at_s": 1, "branch": "B-C", "position": 0.25, "resistance_ohm": 5}
    (trip,) = events(play(feeder({"curve": "iec-si"}), [fault], controller=Idle), "trip")
    assert trip.current_a == pytest.approx(10_000 / sqrt(3) / abs(7.25 + 2.25j), abs=1e-3)


def test_a_relay_keeps_its_progress_when_the_current_changes():
    case = feeder({"curve": "iec-vi", "pickup_a": 400, "time_dial": 0.2})
    slow_s, fast_s = (0.2 * 13.5 / (AT_C_A * k / 400 - 1) for k in (1, 3))
    result = play(case, [AT_C, {"at_s": 1.5, "bus": "A"}], controller=Idle)
    assert times(result, "trip") == [pytest.approx(1.55 + (1 - 0.5 / slow_s) * fast_s, abs=2e-6)]


def test_without_curves_the_nearest_device_acts():
    assert moves(play(feeder(middle={"kind": "fuse"}), [AT_C], controller=Idle), 100) == [
        (1.1, "trip", "A-B")
    ]


def test_a_device_without_a_curve_waits_for_a_slow_one_beyond_it():
    middle = {"kind": "breaker", "curve": "definite", "time_dial": 2}
    assert moves(play(feeder(middle=middle), [AT_C], controller=Idle)) == [(3, "trip", "A-B")]


def test_the_device_that_times_out_first_trips():
    case = feeder(
        {"curve": "definite", "time_dial": 0.2},
        {"kind": "fuse", "curve": "definite", "time_dial": 0.3},
    )
    assert moves(play(case, [AT_C], controller=Idle)) == [(1.2, "trip", "S-A")]


def test_a_fault_that_no_device_sees_is_logged_and_stays():
    result = play(feeder({"curve": "iec-si"}), [AT_C | {"resistance_ohm": 100}])
    assert not moves(result)
    assert [(v.kind, v.from_s, v.to_s) for v in result.summary.violations] == [
        ("unseen_fault", 1, None)
    ]


def test_a_recloser_with_no_settings_locks_out_on_its_third_shot():
    result = play(feeder(middle={"kind": "recloser"}), [AT_C])
    assert times(result, "trip") == [1.1, 6.2, 11.3]
    assert times(result, "reclose") == [6.1, 11.2]
    assert times(result, "crew_sent") == [11.3]
    assert min(times(result, "command")) == 11.3 + 2 + 1 + 1  # it was left alone until then
    assert result.restoration_s == 10.3 + 2 + 1 + 1 + 4.04 + 2.04
    assert result.summary.incidents[0].breakdown_s.protection == 10.3


def test_each_shot_has_its_dead_time():
    middle = {"kind": "recloser", "shots": 4, "dead_s": (0.5, 2)}
    assert times(play(feeder(middle=middle), [AT_C], controller=Idle), "reclose") == [1.6, 3.7, 5.8]


def test_a_temporary_fault_needs_no_controller_and_no_crew():
    result = play(feeder(middle={"kind": "recloser"}), [AT_C | {"clears_after_trips": 2}])
    assert times(result, "fault_cleared") == [6.2]
    assert not events(result, "command", "crew_sent", "plan")
    (incident,) = result.summary.incidents
    assert (incident.restoration_s, incident.end_s) == (10.2, 11.2)
    assert (incident.customers_momentary, incident.customers_sustained) == (2 * 20, 0)


@pytest.mark.parametrize(("second_s", "shot"), [(20, 2), (40, 1)])
def test_a_recloser_resets_after_its_reset_time(second_s, shot):
    faults = [AT_C | {"at_s": at_s, "clears_after_trips": 1} for at_s in (1, second_s)]
    result = play(feeder(middle={"kind": "recloser", "reset_s": 30}), faults)
    assert [trip.shot for trip in events(result, "trip")] == [1, shot]


def test_opening_a_recloser_in_its_dead_time_keeps_it_open():
    result = play(
        feeder(middle={"kind": "recloser"}), [AT_C], controller=Script({2: answer("open A-B")})
    )
    assert moves(result) == [(1.1, "trip", "A-B")]


def test_a_breaker_that_locks_out_on_a_temporary_fault_is_closed_again():
    result = play(feeder(), [AT_C | {"clears_after_trips": 1}])
    assert moves(result) == [(1.1, "trip", "S-A"), (6.14, "close", "S-A")]
    assert not events(result, "crew_sent")
    assert result.restoration_s == 5.14


def test_a_fuse_blown_by_a_temporary_fault_still_needs_a_crew():
    result = play(
        feeder(middle={"kind": "fuse"}), [AT_C | {"clears_after_trips": 1, "repair_s": 900}]
    )
    assert moves(result) == [(1.1, "trip", "A-B"), (901.1, "close", "A-B")]


@pytest.mark.parametrize(("dead_s", "expected"), [(0.5, [1.6]), (5, [])])
def test_a_reclose_onto_a_generator_that_has_not_tripped_is_logged(dead_s, expected):
    case = feeder(
        middle={"kind": "recloser", "dead_s": (dead_s,)}, generators=[{"bus": "C", "p_kw": 50}]
    )
    result = play(case, [AT_C | {"clears_after_trips": 1}])
    assert [
        v.from_s for v in result.summary.violations if v.kind == "live_island_reclose"
    ] == expected
    assert times(result, "dg_trip") == [3.1]


def test_the_bundled_fuse_saving_scenario():
    result = play_scenario("rural9-fuse-saving")
    melts_s = 0.5 * 80 / ((rural_current_a(3.5) / 100) ** 2 - 1)
    assert moves(result, 1010) == [
        (1.05, "trip", "A1-A2"),
        (6.05, "reclose", "A1-A2"),
        (1000.05, "trip", "A1-A2"),
        (1005.05, "reclose", "A1-A2"),
        (pytest.approx(1005.05 + melts_s, abs=1e-6), "trip", "A2-L1"),
    ]


def test_the_bundled_miscoordination_scenario():
    last = events(play_scenario("rural9-miscoordination"), "trip")[-1]
    current_a = rural_current_a(1 + 0.5 + 0.5 + 1 + 1 + 1 + 0.5)  # the long way round, by the tie
    assert (last.element, last.current_a) == ("S-B1", pytest.approx(current_a, abs=1e-3))
    assert last.t_s == pytest.approx(
        1000.05 + 0.05 * 0.14 / ((current_a / 200) ** 0.02 - 1), abs=1e-6
    )


@pytest.mark.parametrize("switches", [{}, {"switch": "remote", "switch_to": "remote"}])
def test_a_fault_on_one_of_two_transformers_interrupts_nobody(switches):
    unit = {"ratio": 1, **switches}
    case = small_case({"S-A": unit, "S-A/2": unit, "A-B": {}}, buses={"B": {"p_kw": 100}})
    result = play(case, ["S-A/2"])
    assert {trip.element.split("@")[0] for trip in events(result, "trip")} == {"S-A/2"}
    assert not events(result, "supply")
    assert result.summary.normal_at_end
    assert not result.summary.violations


def test_a_collapse_trips_the_recloser_at_the_head_of_its_feeder():
    devices = tuple(Device(from_bus="S", to_bus=bus, kind="recloser") for bus in "AB")
    branches = {"S-A": {"r_ohm": 30, "x_ohm": 30}, "S-B": {}}
    case = small_case(branches, buses={"A": {"p_kw": 2000}}, protection=devices)
    assert moves(play(case, [], controller=Idle)) == [(0.1, "trip", "S-A")]


def test_a_fuse_that_is_renewed_in_the_instant_that_it_blows_is_known_to_be_closed():
    branches = {"S-A": {}, "A-B": {}, "B-C": {}, "A-C": {"normally_open": True}}
    fuse = Device(from_bus="A", to_bus="B", kind="fuse")
    case = small_case(branches, buses={"C": {"p_kw": 100}}, protection=(fuse,))
    assert moves(play(case, [AT_C | {"repair_s": 0}])) == [
        (1.1, "trip", "A-B"),
        (1.1, "close", "A-B"),
    ]
