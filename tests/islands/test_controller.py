"""The built-in controller with islands."""

from dataclasses import replace
from random import Random

import pytest

import selfheal
from selfheal.grid import Device
from tests.islands import storms
from tests.islands.cases import HOUR_S, SHORT, clinic, dark_s, trunk_fault
from tests.sim.rig import QUICK, events, play, times

STARTED_S = 60  # from the fault until a unit with the default start_s is live, at most
MARGIN_KWH = 70  # that the controller keeps for the time from the repair to the rejoining


def run(case, faults=None, **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    result = play(case, faults or [trunk_fault()], settings)
    assert not storms.failure_of(result)
    assert result.summary.normal_at_end or settings.get("crews.count") == 0
    storms.assert_stores_keep_accounts(case, result)
    return result


def causes(result):
    return [event.cause for event in events(result, "unit_stop")]


def interruptions(result, bus):
    return sum(bus in event.lost for event in events(result, "supply"))


@pytest.mark.parametrize("engine", ["search", "auto", "misocp"])
@pytest.mark.parametrize(("energy_kwh", "left_kwh"), [(2100, 0), (4700, 2700)])
def test_the_first_load_stays_on_and_the_second_gets_what_is_left(engine, energy_kwh, left_kwh):
    result = run(clinic(energy_kwh=energy_kwh), controller__engine=engine)
    assert dark_s(result, "H") < STARTED_S
    served_kwh = 900 * (5 - dark_s(result, "T") / HOUR_S)
    assert left_kwh - MARGIN_KWH < served_kwh <= left_kwh + 400 * STARTED_S / HOUR_S
    assert (interruptions(result, "H"), interruptions(result, "T")) == (1, 1)
    assert causes(result) == ["rejoined"]


def test_of_two_loads_that_weigh_the_same_the_higher_priority_is_carried():
    assert dark_s(run(clinic(p_max_kw=1000)), "H") < STARTED_S


def test_without_islands_the_load_waits_as_it_does_with_no_unit():
    case = clinic(energy_kwh=4700)
    off, none = run(case, controller__islands=False), run(replace(case, generators=()))
    assert not events(off, "unit_start")
    assert off.summary.buses == none.summary.buses


def test_it_plans_again_when_the_repair_is_late():
    """The trunk is the crew's second job, due at 5 h. At 2.5 h, with T on, it becomes its third."""
    more = {"S-X": SHORT, "S-Y": SHORT}
    case = clinic(
        energy_kwh=4700, more=more, loads={"X": {"p_kw": 9}, "Y": {"p_kw": 9000, "priority": 1}}
    )
    faults = [
        {"at_s": 1, "branch": "S-X", "repair_s": 3 * HOUR_S},
        trunk_fault(2, at_s=100),
        {"at_s": 2.5 * HOUR_S, "branch": "S-Y", "repair_s": 3 * HOUR_S},
    ]
    result = run(case, faults)
    assert 1.5 * HOUR_S < times(result, "close", "B-T")[0] < 2.5 * HOUR_S
    assert times(result, "repair")[-1] == pytest.approx(8 * HOUR_S, abs=5)
    assert dark_s(result, "H") < STARTED_S
    served_kwh = 900 * (8 - dark_s(result, "T") / HOUR_S)
    assert served_kwh == pytest.approx(4700 - 8 * 400, abs=MARGIN_KWH)


def test_an_island_is_built_in_steps_that_allow_for_cold_load():
    case = clinic(step_kw=1000, p_max_kw=1500, start_s=4000)
    assert dark_s(run(case), "T") < 4000 + STARTED_S
    cold = run(case, cold_load__factor=1.5)  # T would draw 1,350 kW at once
    assert dark_s(cold, "H") < 4000 + STARTED_S < 5 * HOUR_S < dark_s(cold, "T")
    # With no limit on the step, T fits once H has cooled to 450 kW: after 3 of 4 steps of 450 s.
    staged = run(clinic(p_max_kw=1810, start_s=4000), cold_load__factor=1.5, cold_load__steps=4)
    assert dark_s(staged, "T") - dark_s(staged, "H") == pytest.approx(1350, abs=STARTED_S)


def test_more_load_is_picked_up_once_pv_follows_and_is_shed_before_sunset():
    profile = [{"at_s": 2 * HOUR_S, "generation": 0}]
    result = run(clinic({"bus": "B", "p_kw": 900}, p_max_kw=500), profile=profile)
    back_s, lost_s = (e.t_s for e in events(result, "close", "open", element="B-T")[1:3])
    assert 300 < back_s < 300 + 2 * STARTED_S
    assert 2 * HOUR_S - STARTED_S < lost_s < 2 * HOUR_S
    assert dark_s(result, "H") < STARTED_S


def test_where_nothing_can_synchronise_the_island_rejoins_by_a_brief_break():
    result = run(clinic(), islands__rejoin="break")
    (stop_s,), close_s = times(result, "unit_stop"), times(result, "close", "A-B")[0]
    assert 0 < close_s - stop_s < 10
    assert (causes(result), interruptions(result, "H")) == (["command"], 2)


@pytest.mark.parametrize("location", ["exact", "indicators"])
def test_after_a_fault_in_the_island_it_is_built_again_without_that_part(location):
    faults = [trunk_fault(), {"at_s": HOUR_S, "branch": "B-T", "repair_s": 8 * HOUR_S}]
    result = run(clinic(), faults, scada__location=location, crews__count=2)
    assert causes(result) == ["fault", "rejoined"]
    patrol_s = 1800 * (location == "indicators")
    assert patrol_s < dark_s(result, "H") < patrol_s + 2 * STARTED_S


def test_a_crew_isolates_and_sheds_where_the_switches_are_manual():
    result = run(clinic(energy_kwh=4700, switches={"switch": "manual", "switch_to": "manual"}))
    assert dark_s(result, "H") < HOUR_S + 300 + STARTED_S
    assert interruptions(result, "H") == 1
    left_kwh = 4700 - 400 * (5 - dark_s(result, "H") / HOUR_S)
    assert 900 * (5 - dark_s(result, "T") / HOUR_S) == pytest.approx(left_kwh, abs=400)


def test_a_start_waits_for_the_crew_that_is_to_shed_the_lesser_load():
    manual = {"B-T": SHORT | {"switch": "manual"}}
    result = run(clinic(energy_kwh=1650, more=manual))
    assert HOUR_S < dark_s(result, "H") < HOUR_S + STARTED_S
    assert dark_s(run(clinic(energy_kwh=4700, more=manual)), "H") < STARTED_S


@pytest.mark.parametrize("fuel_kwh", [1500, 4000])
def test_fuel_that_a_small_diesel_cannot_burn_in_time_is_not_counted_on(fuel_kwh):
    diesel = {"bus": "B", "p_kw": 0, "p_max_kw": 200, "energy_kwh": fuel_kwh, "burns_fuel": True}
    assert dark_s(run(clinic(diesel, energy_kwh=1100)), "H") < STARTED_S


def test_a_tie_that_can_take_all_leaves_the_battery_alone():
    result = run(clinic(energy_kwh=4700, more={"S-T": SHORT | {"normally_open": True}}))
    assert not events(result, "unit_start")
    assert dark_s(result, "H") < STARTED_S


def test_a_weak_tie_and_an_island_share_the_load():
    tie = {"S-X": SHORT | {"normally_open": True, "max_a": 55}, "X-B": SHORT, "X-T": SHORT}
    loads = {"A": {"p_kw": 2000}}
    case = clinic(more=tie | {"B-T": SHORT | {"normally_open": True}}, loads=loads, p_max_kw=500)
    assert dark_s(run(case, controller__islands=False), "T") > 5 * HOUR_S
    result = run(case)
    assert max(dark_s(result, "H"), dark_s(result, "T")) < STARTED_S + 10


def test_a_new_fuse_ends_the_island_behind_it():
    devices = (
        Device(from_bus="S", to_bus="A", kind="breaker"),
        Device(from_bus="A", to_bus="B", kind="fuse"),
    )
    case = clinic(protection=devices, switches={"switch": "remote"})
    result = run(case, [{"at_s": 1, "branch": "B-T", "clears_after_trips": 1}])
    assert causes(result) == ["new_fuse"]
    assert dark_s(result, "H") < STARTED_S


def test_a_run_with_no_repair_ends():
    pv = {"bus": "B", "p_kw": 700}
    result = run(clinic(pv, energy_kwh=1000), crews__count=0)
    assert result.summary.dark_at_end_kw == 900
    assert result.summary.end_s < 24 * HOUR_S


def test_a_second_outage_finds_the_battery_recharged():
    result = run(clinic(energy_kwh=2100), [trunk_fault(), trunk_fault(at_s=24 * HOUR_S)])
    assert dark_s(result, "H") < 2 * STARTED_S


def test_the_bundled_microgrid_carries_its_hospital_through_the_night_and_all_by_day():
    result = selfheal.run("microgrid-night-and-day", overrides=QUICK, broker="none")
    assert not storms.failure_of(result)
    assert dark_s(result, "hospital") < STARTED_S
    by_day = [e for e in events(result, "supply") if e.t_s < 34 * HOUR_S][-1]
    assert by_day.unserved_kw == 0
    assert any(e.p_kw < 0 and e.island for e in events(result, "unit_output", element="battery"))


def test_a_run_with_islands_replays_and_is_the_same_over_mqtt(tmp_path):
    scenario = {"case": clinic(energy_kwh=4700), "faults": [trunk_fault()]}
    settings = QUICK | {"scada.loss": 0.2}
    direct = selfheal.run(scenario, overrides=settings, broker="none")
    brokered = selfheal.run(scenario, overrides=settings, out=tmp_path / "run")
    assert brokered.events == direct.events
    assert selfheal.replay(tmp_path / "run").events == direct.events


def test_a_large_grid_that_is_solved_in_part_gives_the_same_run():
    case = clinic({"bus": "H", "p_kw": 200}, energy_kwh=4700)
    whole, in_part = run(case), run(case, grid__incremental_above=1)
    assert whole.summary == in_part.summary.model_copy(
        update={"wall_s": whole.summary.wall_s, "plans": whole.summary.plans}
    )


def _assert_no_worse(seed):
    """Rejoining costs a synchronised close or a break for each island, and a few more steps."""
    rng, case = Random(seed), storms.random_grid(seed, ties=seed % 3)
    lines = [each.name for each in case.branches if not each.normally_open]
    ends_s = {name: rng.uniform(1, 8) * HOUR_S for name in rng.sample(lines[:5], rng.randint(1, 2))}
    faults = [{"at_s": 1, "branch": name, "end_s": end_s} for name, end_s in ends_s.items()]
    settings = {"islands__rejoin": rng.choice(["synchronised", "break"])}
    weights = dict(zip(case.topology.bus_index, case.topology.demand.weighted_pct, strict=True))

    def weighted_s(result):
        return sum(weights[each.bus] * each.dark_s for each in result.summary.buses) / 100

    with_islands, without = (
        run(case, faults, controller__islands=on, **settings) for on in (True, False)
    )
    assert weighted_s(with_islands) <= weighted_s(without) + 60
    return weighted_s(with_islands) < weighted_s(without)


def test_with_true_repair_times_islands_cost_no_more_than_their_rejoining():
    assert any(list(map(_assert_no_worse, range(12))))


@pytest.mark.slow
def test_with_true_repair_times_islands_cost_no_more_on_many_grids():
    assert sum(map(_assert_no_worse, range(12, 200))) > 30


def _hostile_runs(case_of, seeds):
    with_islands = 0
    for seed in seeds:
        result = storms.hostile_run(case := case_of(seed), seed)
        assert not storms.failure_of(result), seed
        storms.assert_stores_keep_accounts(case, result)
        with_islands += bool(events(result, "unit_start"))
    return with_islands


def test_hostile_runs_keep_every_rule():
    assert _hostile_runs(
        lambda seed: storms.random_grid(seed, manual_share=seed % 2 / 2), range(10)
    )


@pytest.mark.slow
@pytest.mark.parametrize("manual_share", [0, 0.5])
def test_many_hostile_runs_keep_every_rule(manual_share):
    def case_of(seed):
        return storms.random_grid(seed, manual_share=manual_share, ties=seed % 3)

    assert _hostile_runs(case_of, range(10, 160)) > 30
