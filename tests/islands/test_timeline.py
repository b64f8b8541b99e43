"""Units on the timeline, driven by scripts, so that each rule is seen by itself."""

import pytest

from selfheal import Answer, Command
from selfheal.grid import Device
from tests.islands.cases import BATTERY, HOUR_S, SHORT, clinic, dark_s, trunk_fault
from tests.islands.storms import assert_stores_keep_accounts
from tests.sim.rig import Script, answer, events, play, times

PV = {"bus": "H", "p_kw": 1000, "name": "pv"}
# A command takes 2 s, so with the default start_s this island is live at 52 s.
ISLAND_OF_H = {10: answer("open A-B", "open B-T"), 20: answer("start bat")}


def scripted(case, answers, faults=None, **settings):
    script = Script(answers)
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    result = play(case, faults or [trunk_fault()], settings, controller=script)
    assert_stores_keep_accounts(case, result)
    return result, script


def stops(result):
    return [(round(e.t_s, 3), e.element, e.cause) for e in events(result, "unit_stop")]


def outputs(result, unit):
    found = events(result, "unit_output", element=unit)
    return [
        (round(e.t_s, 2), round(e.p_kw, 1), e.energy_kwh and round(e.energy_kwh, 1)) for e in found
    ]


def rules(result):
    return [each.rule for each in result.summary.audit]


def one(op, name, **fields):
    return Answer(commands=[Command(op=op, switch=name, **fields)])


@pytest.mark.parametrize(("start_s", "live_s"), [(None, 52), (0, 22), (600, 622)])
def test_a_unit_starts_on_command_and_trips_when_it_is_empty(start_s, live_s):
    result, script = scripted(
        clinic(energy_kwh=1000, soc=0.5, efficiency=0.8, start_s=start_s), ISLAND_OF_H
    )
    assert times(result, "unit_start") == [live_s]
    assert stops(result) == [(pytest.approx(live_s + HOUR_S, abs=0.01), "bat", "empty")]
    statuses = [(report.status, report.cause) for report in script.reports("unit")]
    assert statuses[-2:] == [("forming", "started"), ("off", "empty")]
    forming = script.reports("unit")[-2]
    assert (forming.p_kw, forming.soc, round(forming.drain_kw)) == (400, 0.5, 500)


def test_losses_come_out_of_the_store():
    """400 kW through 10 Ω at 10 kV: V = (1 + √(1 - 4 r P)) / 2, and the loss is r P² / V²."""
    result, _ = scripted(
        clinic(energy_kwh=9000, more={"B-H": {"r_ohm": 10, "x_ohm": 0}}), ISLAND_OF_H
    )
    v_pu = (1 + (1 - 4 * 0.1 * 0.4) ** 0.5) / 2
    assert outputs(result, "bat")[0][1] == round(400 + 100 * 0.4**2 / v_pu**2, 1)
    flow = next(e for e in events(result, "flow") if e.t_s == 52)
    assert flow.v_pu[3] == pytest.approx(v_pu, abs=1e-6)


@pytest.mark.parametrize(
    ("battery", "cause"),
    [({"p_max_kw": 1299}, "overload"), ({"s_kva": 1299}, "overload"), ({"step_kw": 899}, "step")],
)
def test_too_much_load_trips_a_unit(battery, cause):
    result, _ = scripted(clinic(**battery), ISLAND_OF_H | {100: answer("close B-T")})
    assert stops(result) == [(102.04, "bat", cause)]
    assert rules(result) == ["limit_broken"]


def test_cold_load_counts_against_the_step_and_the_store():
    late = {10: answer("open A-B", "open B-T"), 4000: answer("start bat")}
    cold = {"cold_load__factor": 1.5, "cold_load__steps": 1}
    result, _ = scripted(clinic(step_kw=599), late, **cold)
    assert stops(result) == [(4032, "bat", "step")]
    result, _ = scripted(clinic(step_kw=600, energy_kwh=500), late, **cold)
    assert outputs(result, "bat") == [(4032, 600, 500), (5832, 400, 200), (7632, 0, 0)]


def test_pv_follows_after_its_delay_charges_the_battery_and_is_then_curtailed():
    case = clinic(PV, energy_kwh=1000, soc=0.5, efficiency=0.9)
    result, _ = scripted(case, ISLAND_OF_H)
    low_kwh = 500 - 400 / 0.9 / 12
    full_s = round(352 + (1000 - low_kwh) / (600 * 0.9) * HOUR_S, 2)
    expected = [(52, 400, 500), (352, -600, round(low_kwh, 1)), (full_s, 0, 1000)]
    assert outputs(result, "bat") == expected
    pv = events(result, "unit_output", element="pv")
    assert [(round(e.p_kw), round(e.curtailed_kw)) for e in pv] == [(1000, 0), (400, 600)]


def test_fuel_is_not_charged_and_the_battery_takes_only_its_rating():
    result, _ = scripted(clinic(PV, energy_kwh=1000, burns_fuel=True), ISLAND_OF_H)
    assert [p_kw for _, p_kw, _ in outputs(result, "bat")] == [400, 0]
    result, _ = scripted(clinic(PV, energy_kwh=9000, soc=0.1, p_max_kw=450), ISLAND_OF_H)
    assert (outputs(result, "bat")[1][1], outputs(result, "pv")[0][1]) == (-450, 850)


def test_stores_share_the_load_and_run_empty_together():
    second = {"bus": "H", "p_kw": 0, "name": "other", "p_max_kw": 500, "energy_kwh": 300}
    result, _ = scripted(clinic(second, energy_kwh=100 + 400 / 12), ISLAND_OF_H)
    assert (outputs(result, "bat")[1][:2], outputs(result, "other")[0][:2]) == (
        (352, 100),
        (352, 300),
    )
    assert stops(result) == [(pytest.approx(352 + HOUR_S, abs=0.1), "bat", "empty")]


def test_set_power_curtails_and_dispatches():
    diesel = BATTERY | {"name": "diesel", "bus": "H", "p_max_kw": 150}
    orders = {
        400: one("set_power", "pv", p_kw=100),
        500: one("set_power", "diesel", p_kw=50),
        600: one("stop", "pv"),
        700: one("set_power", "diesel"),
        800: one("set_power", "bat", p_kw=1),
        900: one("start", "nobody"),
    }
    result, script = scripted(clinic(PV, diesel, energy_kwh=9000, soc=0.5), ISLAND_OF_H | orders)
    expected = [(52, 400), (352, -600), (402, 150), (502, 250), (602, 350), (702, 250)]
    assert [each[:2] for each in outputs(result, "bat")][:6] == expected
    reasons = [report.reason for report in script.reports("command_failed")]
    assert reasons == ["it holds an island's voltage, so the load sets its power", "unknown unit"]


def test_a_battery_on_the_grid_follows_a_set_point_until_it_is_empty():
    late = [{"at_s": 9000, "branch": "B-T"}]
    result, _ = scripted(clinic(energy_kwh=500), {8: one("set_power", "bat", p_kw=9999)}, late)
    assert outputs(result, "bat")[:2] == [(10, 1500, 500), (1210, 0, 0)]


def test_only_a_grid_forming_unit_starts_and_only_at_a_dead_bus():
    result, script = scripted(clinic(PV), {10: answer("start pv")})
    assert "not grid-forming" in script.reports("command_failed")[0].reason
    result, _ = scripted(clinic(), {10: answer("start bat")}, [{"at_s": 99, "branch": "B-T"}])
    assert not events(result, "unit_start")


@pytest.mark.parametrize("location", ["exact", "indicators"])
def test_a_fault_in_an_island_trips_the_unit_and_blows_no_fuse(location):
    devices = (
        Device(from_bus="S", to_bus="A", kind="breaker"),
        Device(from_bus="B", to_bus="H", kind="fuse"),
    )
    faults = [trunk_fault(), {"at_s": 100, "bus": "H", "repair_s": 600}]
    result, script = scripted(
        clinic(protection=devices), ISLAND_OF_H, faults, scada__location=location
    )
    assert stops(result) == [(100, "bat", "fault")]
    assert [e.element for e in events(result, "trip")] == ["S-A"]
    assert [e.element for e in events(result, "repair")] == ["A-B", "H"] or location != "exact"
    assert "H" in [report.bus for report in script.reports("fault")]
    assert not rules(result)
    assert [incident.faults for incident in result.summary.incidents] == [("A-B", "H")]


def test_an_islands_patrol_is_shown_and_can_be_given_to_another_crew():
    faults = [trunk_fault(), {"at_s": 100, "bus": "H", "repair_s": 600}]
    answers = ISLAND_OF_H | {200: one("dispatch", "B", crew="repair 3")}
    result, script = scripted(
        clinic(), answers, faults, scada__location="indicators", crews__count=3
    )
    shown = [(o.t_s, c.name, c.element) for o in script.seen for c in o.crews or () if c.task]
    assert (102, "repair 2", "B") in shown  # with the report of the unit's trip
    assert not events(result, "command_failed")
    patrols = result.crews.query("task == 'patrol' and element == 'bat'")
    assert patrols[["crew", "bus", "sent_s", "outcome"]].values.tolist() == [
        ["repair 2", "B", 100, "called away"],
        ["repair 3", "B", 202, "done"],
    ]
    assert "repair 2 is sent to patrol an island, for the fault on H" in set(result.timeline.text)


def test_the_audit_finds_an_island_energised_onto_a_known_fault():
    result, _ = scripted(clinic(), {20: answer("start bat")})
    assert (stops(result), rules(result)) == ([(52, "bat", "fault")], ["closed_onto_fault"])
    result, _ = scripted(clinic(), ISLAND_OF_H | {100: answer("close A-B")})
    assert (stops(result), rules(result)) == ([(102.04, "bat", "fault")], ["closed_onto_fault"])


REPAIRED = ISLAND_OF_H | {HOUR_S + 100: answer("close S-A")}


def test_a_synchronised_close_interrupts_nobody_and_the_battery_recharges():
    answers = REPAIRED | {3740: one("close", "A-B", synchronise=True)}
    result, _ = scripted(clinic(energy_kwh=1000, efficiency=0.8), answers, [trunk_fault(1)])
    assert (stops(result), rules(result)) == ([(3752.04, "bat", "rejoined")], [])
    assert dark_s(result, "H") == pytest.approx(52 - 1.1)
    used_kwh = 500 * 3700.04 / HOUR_S
    full_s = round(3752.04 + used_kwh / (750 * 0.8) * HOUR_S, 2)
    assert outputs(result, "bat")[1:] == [
        (3752.04, -750, round(1000 - used_kwh, 1)),
        (full_s, 0, 1000),
    ]


def test_recharging_gives_way_to_the_limits():
    answers = REPAIRED | {3740: one("close", "A-B", synchronise=True)}
    weak = {"S-A": SHORT | {"max_a": 1350 / 10 / 3**0.5}, "B-T": SHORT}
    case = clinic(energy_kwh=1000, p_max_kw=4000, more=weak)
    result, _ = scripted(case, answers | {3800: answer("close B-T")}, [trunk_fault(1)])
    assert [p_kw for _, p_kw, _ in outputs(result, "bat")] == [400, -500, 0]
    assert not result.summary.violations


def test_fuel_is_refilled_some_time_after_the_grid_is_back():
    answers = REPAIRED | {3740: one("close", "A-B", synchronise=True)}
    result, _ = scripted(clinic(energy_kwh=1000, burns_fuel=True), answers, [trunk_fault(1)])
    assert outputs(result, "bat")[-1] == (3752.04 + 4 * HOUR_S, 0, 1000)


def test_the_audit_finds_two_sources_joined_out_of_step():
    result, _ = scripted(clinic(), REPAIRED | {3740: answer("close A-B")}, [trunk_fault(1)])
    assert (stops(result), rules(result)) == ([(3742.04, "bat", "out_of_step")], ["out_of_step"])


@pytest.mark.parametrize("switches", [{}, {"switch": "remote", "switch_to": "remote"}])
def test_a_synchronised_close_onto_a_dead_bus_or_line_is_refused(switches):
    closing = {100: one("close", "B-T@B", synchronise=True)}
    result, script = scripted(clinic(switches=switches), ISLAND_OF_H | closing)
    (failure,) = script.reports("command_failed")
    assert (failure.reason, script.belief.stuck) == ("it cannot synchronise to a dead bus", set())
    assert not events(result, "close")


def test_where_nothing_can_synchronise_such_a_close_fails():
    answers = REPAIRED | {3740: one("close", "A-B", synchronise=True)}
    result, script = scripted(clinic(), answers, [trunk_fault(1)], islands__rejoin="break")
    assert [report.reason for report in script.reports("command_failed")] == [
        "it cannot synchronise"
    ]
    assert not stops(result)
    assert not script.belief.stuck


@pytest.mark.parametrize(
    ("synchronise", "stopped"),
    [
        (True, [("diesel", "rejoined")]),
        (False, [("bat", "out_of_step"), ("diesel", "out_of_step")]),
    ],
)
def test_of_two_islands_that_are_joined_the_larger_unit_goes_on(synchronise, stopped):
    diesel = BATTERY | {"name": "diesel", "bus": "T", "p_max_kw": 1000}
    answers = ISLAND_OF_H | {
        30: answer("start diesel"),
        500: one("close", "B-T", synchronise=synchronise),
    }
    result, _ = scripted(clinic(diesel), answers)
    assert [each[1:] for each in stops(result)] == stopped
    assert ("out_of_step" in rules(result)) != synchronise
