"""With nothing left broken nobody stays out, and if somebody must, the summary says why."""

import pytest

import selfheal
from selfheal.errors import InputError
from selfheal.grid import Device
from tests.grids import small_case
from tests.networks import pandapower_net
from tests.sim.rig import Idle, Script, answer, events, play, times

NO_SWITCH = {"switch": "none", "switch_to": "none"}
COLD = {"cold_load.factor": 2}


def feeder(inner=NO_SWITCH, protection=None, max_a=15):
    """At 10 kV it draws 11.6 A, and 23.2 A when cold."""
    branches = {"S-A": {"max_a": max_a}, "A-B": inner}
    return small_case(branches, buses={bus: {"p_kw": 100} for bus in "AB"}, protection=protection)


def overloads(result):
    return [each for each in result.summary.violations if each.kind == "overload"]


def test_a_section_with_no_switch_is_closed_at_once_and_the_overload_logged():
    result = play(feeder(), ["S-A"], COLD)
    assert times(result, "close") == [pytest.approx(14401.1 + 2 + 1 + 2.04)]
    [overload] = overloads(result)
    assert overload.value == pytest.approx(100 * 23.2 / 15, rel=0.01)
    # The excess falls by a sixth each 300 s, and 15 A allows 0.29 of it.
    assert overload.to_s - overload.from_s == pytest.approx(5 * 300)
    assert (result.summary.audit, result.summary.unrestored) == ((), ())


def test_where_there_is_a_switch_the_load_returns_in_steps():
    result = play(feeder({}, max_a=18), ["S-A"], COLD)
    first_s, second_s = times(result, "close")
    assert second_s - first_s > 1500  # B's 11.6 A fit only once A is as warm as ever
    assert (overloads(result), result.summary.normal_at_end) == ([], True)


def test_a_step_that_can_never_fit_does_not_wait():
    result = play(feeder({}), ["S-A"], COLD)
    first_s, second_s = times(result, "close")
    assert second_s - first_s < 10
    assert (result.summary.audit, result.summary.normal_at_end) == ((), True)


@pytest.mark.parametrize(("inner", "findings"), [(NO_SWITCH, []), ({}, ["limit_broken"])])
def test_the_audit_excuses_only_a_pick_up_that_no_switch_could_part(inner, findings):
    result = play(feeder(inner), ["S-A"], COLD, controller="after_repair")
    assert overloads(result)
    assert [finding.rule for finding in result.summary.audit] == findings


def test_the_audit_does_not_excuse_a_pick_up_through_a_tie():
    branches = {"S-A": {}, "S-B": {"max_a": 8}, "A-B": {"normally_open": True}}
    case = small_case(branches, buses={bus: {"p_kw": 100} for bus in "AB"})
    result = play(case, ["S-A"], controller=Script({10: answer("close A-B")}))
    assert [finding.rule for finding in result.summary.audit][:1] == ["limit_broken"]


def test_cigre_mv_is_closed_again_at_once_though_its_der_are_off():
    case = selfheal.load_case(pandapower_net("cigre_mv"))
    fault = {"at_s": 1, "branch": "Line 3-4", "clears_after_trips": 1}
    result = play(case, [fault])
    assert result.full_restoration_s == pytest.approx(0.1 + 2 + 1 + 2.04)
    [overload] = overloads(result)
    assert (round(overload.value, 1), round(overload.to_s - overload.from_s)) == (101.4, 300)
    assert not result.summary.audit
    assert not play(case, [fault], {"grid.emergency_loading_pct": 102}).summary.violations


def test_rbts2_at_twice_its_load_gets_all_its_cold_load_back():
    summary = play("rbts2", ["1-11"], COLD | {"grid.load_scale": 2}).summary
    assert (summary.dark_at_end_kw, summary.audit, summary.normal_at_end) == (0, (), True)


def tied(**own):
    branches = {"S-A": {}, "S-B": own, "A-B": {"normally_open": True}}
    return small_case(branches, buses={bus: {"p_kw": 100} for bus in "AB"})


@pytest.mark.parametrize(
    ("case", "normal", "emergency"),
    [
        (tied(max_a=10), {}, {"grid.emergency_loading_pct": 120}),  # 11.6 A
        # 200 kW over 20 ohms drop 4 %.
        (tied(r_ohm=20), {"grid.v_min_pu": 0.97}, {"grid.emergency_v_min_pu": 0.95}),
    ],
)
def test_emergency_limits_hold_while_the_grid_is_not_normal(case, normal, emergency):
    assert play(case, ["S-A"], normal).summary.incidents[0].unserved_kw == 100
    summary = play(case, ["S-A"], normal | emergency).summary
    assert (summary.incidents[0].unserved_kw, summary.violations, summary.audit) == (0, (), ())


def test_beyond_the_emergency_limit_the_violation_names_it():
    script = Script({10: answer("close A-B")})
    settings = {"grid.emergency_loading_pct": 110}
    assert overloads(play(tied(max_a=10), ["S-A"], settings, script))[0].limit == 110


def test_the_normal_grid_keeps_the_normal_limits():
    [overload] = overloads(play(tied(max_a=5), [], {"grid.emergency_loading_pct": 200}))
    assert (overload.limit, overload.inherited) == (100, True)


@pytest.mark.parametrize(
    "settings",
    [
        {"grid.emergency_loading_pct": 90},
        {"grid.emergency_v_min_pu": 0.95},
        {"grid.emergency_v_min_pu": 85},
    ],
)
def test_an_emergency_limit_cannot_be_the_stricter(settings):
    with pytest.raises(InputError, match="emergency_"):
        play(tied(), ["S-A"], settings)


RELAY = (Device(from_bus="S", to_bus="A", kind="breaker", pickup_a=20),)
STUCK = {"switching.stuck": ["S-A"], "crews.mend_s": None}


@pytest.mark.parametrize(
    ("case", "settings", "controller", "cause", "detail"),
    [
        (feeder(), {"crews.count": 0}, "builtin", "fault", "the fault on S-A is not repaired"),
        (feeder(), STUCK, "builtin", "stuck", "S-A is stuck"),
        (feeder(protection=RELAY), COLD, "builtin", "protection", "above its pick-up of 20 A"),
        (feeder(), {}, Idle, "stranded", "switching could have brought it back"),
    ],
)
def test_the_summary_says_which_load_stays_out_and_why(case, settings, controller, cause, detail):
    [load] = play(case, ["S-A"], settings, controller).summary.unrestored
    assert (load.buses, load.kw, load.cause) == (("A", "B"), 200, cause)
    assert load.detail.endswith(detail)


def test_no_breaker_is_closed_onto_load_that_would_trip_it():
    assert not events(play(feeder(protection=RELAY), ["S-A"], COLD), "close")


def test_a_stuck_breaker_is_mended_and_its_load_returns():
    result = play(feeder(), ["S-A"], {"switching.stuck": ["S-A"]})
    assert result.full_restoration_s == pytest.approx(14400 + 3600, abs=15)


def test_cold_load_is_not_added_to_a_peak_that_comes_after_it_has_decayed():
    # It draws 11.6 A when cold at half its load, and as much at the peak. Both at once would trip.
    profile = [{"at_s": 0, "load": 0.5}, {"at_s": 25000, "load": 1}]
    result = play(feeder(protection=RELAY), ["S-A"], COLD | {"profile": profile})
    assert result.full_restoration_s == pytest.approx(14400, abs=10)
    assert not result.summary.violations


def test_a_lateral_whose_fuse_will_blow_does_not_keep_its_feeder_out():
    fuse = Device(from_bus="A", to_bus="B", kind="fuse", curve="iec-ei", pickup_a=8)
    breaker = Device(from_bus="S", to_bus="A", kind="breaker")
    summary = play(feeder(protection=(breaker, fuse), max_a=100), ["S-A"], COLD).summary
    assert [(load.buses, load.cause) for load in summary.unrestored] == [(("B",), "fuse")]
    assert not summary.audit


def test_an_unrepaired_section_is_not_blamed_on_a_stuck_breaker():
    result = play(feeder({}), ["A-B"], STUCK | {"crews.count": 0})
    causes = [(load.buses, load.cause) for load in result.summary.unrestored]
    assert causes == [(("A",), "stuck"), (("B",), "fault")]


def test_the_audit_does_not_blame_the_drift_of_a_violation_that_stood_before_a_move():
    # The trip takes B's DER, and so overloads the transformer. Then its load rises by itself.
    branches = {"H-S": {"max_a": 10}, "S-A": {}, "S-B": {}, "H-C": {}}
    devices = tuple(Device(from_bus="S", to_bus=bus, kind="breaker") for bus in "AB")
    case = small_case(
        branches,
        buses={"A": {"p_kw": 200}},
        generators=[{"bus": "B", "p_kw": 150}],
        protection=devices,
    )
    settings = {"profile": [{"at_s": 100, "load": 1.1}]}
    result = play(case, ["S-B"], settings, Script({50: answer("open H-C")}))
    assert times(result, "violation_worse") == [100]
    assert not result.summary.audit
