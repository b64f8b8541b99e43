"""`plan` with islands, against hand calculations and brute force."""

from dataclasses import replace
from itertools import product
from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

import selfheal
from selfheal import InputError
from selfheal.restoration.engines.misocp.solvers import Deadline
from selfheal.restoration.islands.formulation import by_solver
from selfheal.restoration.islands.planner import IslandPlanner, Islands
from selfheal.restoration.islands.rationing import OFF, Option, Rationing, by_merit_order
from tests.islands.brute_force import FAULT, small_grid, true_front
from tests.islands.cases import BATTERY, HOUR_S, SHORT, clinic, trunk_fault
from tests.sim.rig import play

ENGINES = ["search", "auto", "misocp"]


def plan(case, **arguments):
    return selfheal.plan(case, "A-B", **{"horizon_s": 5 * HOUR_S, "select": "load"} | arguments)


def hours_on(chosen, bus):
    stages = (stage for island in chosen.islands for stage in island.stages)
    return sum(stage.to_s - stage.from_s for stage in stages if bus in stage.buses) / HOUR_S


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("energy_kwh", "left_kwh"), [(2100, 100), (4700, 2700)])
def test_the_first_load_stays_on_and_the_second_gets_what_is_left(engine, energy_kwh, left_kwh):
    result = plan(clinic(energy_kwh=energy_kwh), engine=engine, select="balanced")
    assert hours_on(result.chosen, "H") == pytest.approx(5)
    assert hours_on(result.chosen, "T") == pytest.approx(left_kwh / 900, abs=1e-4)
    assert result.chosen.unserved_kw == pytest.approx((6500 - energy_kwh) / 5, abs=0.01)
    assert result.chosen.islands[0].stages[-1].energy_left_kwh == pytest.approx(0, abs=0.01)
    # Each load weighs half. With the start alone, both are on until the battery is empty.
    unserved_pct = [100, 100 * (1 - energy_kwh / 6500), 50 * (1 - left_kwh / 4500)]
    assert [each.operations for each in result.front] == [0, 1, 2]
    assert [p.weighted_unserved_pct for p in result.front] == pytest.approx(unserved_pct, abs=1e-3)
    assert result.complete


def test_a_large_load_of_high_priority_still_comes_first():
    loads = {"H": {"p_kw": 900, "priority": 1}, "T": {"p_kw": 400}}
    assert hours_on(plan(clinic(energy_kwh=4600, loads=loads)).chosen, "H") == pytest.approx(5)


@pytest.mark.parametrize(
    ("battery", "hours"),
    [
        ({"energy_kwh": 2000, "soc": 0.5, "efficiency": 0.8}, (2, 0)),
        ({"p_max_kw": 1299}, (5, 0)),
        ({"p_max_kw": None, "s_kva": 1301}, (5, 5)),
        ({"step_kw": 899}, (5, 0)),
        ({"step_kw": 900}, (5, 5)),
        ({"p_max_kw": 399}, (0, 0)),
    ],
)
def test_each_limit_of_a_unit_binds(battery, hours):
    loads = {"H": {"p_kw": 400, "priority": 1}, "T": {"p_kw": 900}, "A": {"p_kw": 5000}}
    chosen = plan(clinic(loads=loads, **battery), v_min_pu=0.5).chosen
    assert (hours_on(chosen, "H"), hours_on(chosen, "T")) == pytest.approx(hours, abs=1e-4)


def test_reactive_power_and_voltage_count():
    reactive = {"T": {"p_kw": 900, "q_kvar": 800}}  # 1,526 kVA with H
    assert not hours_on(plan(clinic(s_kva=1500, loads=reactive)).chosen, "T")
    far = {"B-T": {"r_ohm": 12, "x_ohm": 0.01}}  # 0.877 pu at T, and 0.936 from 1.05 pu
    assert not hours_on(plan(clinic(more=far)).chosen, "T")
    assert hours_on(plan(clinic(more=far, v_set_pu=1.05)).chosen, "T") == 5


def test_a_unit_in_the_faulted_zone_or_on_the_grid_holds_no_island():
    for fault, arguments in (("B", {}), ("B-T", {}), ("A-B", {"islands": False})):
        result = selfheal.plan(clinic(), fault, **arguments)
        assert not any(each.islands for each in result.front)
        assert "islands" not in result.model_dump_json()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_tie_leaves_to_the_island_what_only_the_island_can_take(engine):
    """The tie carries either load. Alone it would take H, the only one that the unit can carry."""
    tie = {"S-X": SHORT | {"normally_open": True, "max_a": 55}, "X-B": SHORT, "X-T": SHORT}
    loads = {"H": {"p_kw": 400, "priority": 1}, "T": {"p_kw": 900}, "A": {"p_kw": 2000}}
    case = clinic(more=tie | {"B-T": SHORT | {"normally_open": True}}, loads=loads, p_max_kw=500)
    alone = plan(case, engine=engine, islands=False, v_min_pu=0.5).chosen
    assert (alone.unserved_kw, alone.close, alone.open) == (900, ("S-X",), ("X-T",))
    joint = plan(case, engine=engine, v_min_pu=0.5).chosen
    assert (joint.unserved_kw, joint.close, joint.open) == (0, ("S-X",), ("X-B",))
    assert (joint.operations, joint.islands[0].unit) == (3, "bat")


def test_pv_refills_the_battery_by_day():
    """1,300 kWh last the first hour. Then 700 kW of PV are to spare for two, for the last one."""
    sun = [(0, 0), (1, 1), (3, 0)]
    profile = [{"at_s": hour * HOUR_S, "generation": share} for hour, share in sun]
    case = clinic({"bus": "B", "p_kw": 2000, "name": "pv"}, energy_kwh=1300)
    assert plan(case, profile=profile, horizon_s=4 * HOUR_S).chosen.unserved_kw < 0.01
    # For a fifth hour there is no room: H needs 800 kWh of the 1,300, and T gets 500.
    chosen = plan(case, profile=profile).chosen
    assert (hours_on(chosen, "H"), hours_on(chosen, "T")) == pytest.approx((5, 3 + 5 / 9), abs=1e-3)


def test_pv_does_not_refill_a_fuel_tank():
    """H drains both by 2.5 h. The sun then fills only the battery, which lasts for one hour."""
    diesel = {"bus": "B", "p_kw": 0, "p_max_kw": 500, "energy_kwh": 600, "burns_fuel": True}
    case = clinic(diesel, {"bus": "B", "p_kw": 1900}, energy_kwh=400, loads={"T": {}})
    sun = [(0, 0), (2.5, 1), (3.5, 0)]
    profile = [{"at_s": hour * HOUR_S, "generation": share} for hour, share in sun]
    chosen = plan(case, profile=profile, horizon_s=8 * HOUR_S).chosen
    assert hours_on(chosen, "H") == pytest.approx(4.5, abs=1e-3)


@pytest.mark.parametrize("fuel_kwh", [1000, 1500, 4000])
def test_a_store_gives_no_more_than_its_rating_allows_in_the_time(fuel_kwh):
    """200 kW for five hours and 1,100 kWh are the 2,100 kWh of the first example."""
    diesel = {"bus": "B", "p_kw": 0, "p_max_kw": 200, "energy_kwh": fuel_kwh, "burns_fuel": True}
    chosen = plan(clinic(diesel, energy_kwh=1100)).chosen
    assert hours_on(chosen, "H") == pytest.approx(5)
    assert 2000 <= chosen.islands[0].served_kwh <= 2103


def test_a_stated_start_takes_its_time():
    assert hours_on(plan(clinic(start_s=HOUR_S)).chosen, "H") == pytest.approx(4)
    assert not plan(clinic(start_s=6 * HOUR_S)).chosen.islands


def test_the_horizon_is_the_repair_unless_it_is_given():
    case = clinic(more={"A-B": SHORT | {"repair_h": 8}})
    assert hours_on(selfheal.plan(case, "A-B").chosen, "H") == pytest.approx(8)


def test_the_balanced_choice_saves_no_operation_at_an_islands_cost():
    case = clinic(energy_kwh=2100, more={"B-X": SHORT}, loads={"X": {"p_kw": 50, "priority": 3}})
    result = plan(case, select="balanced")
    assert len(result.front) > 3
    assert hours_on(result.chosen, "H") == pytest.approx(5)


def test_units_share_one_island_or_hold_one_each():
    diesel = BATTERY | {"name": "diesel", "bus": "T", "p_max_kw": 1000}
    for limit, tie, islands in ((350, {}, 1), (450, {"max_a": 0.001}, 2)):
        case = clinic(diesel, p_max_kw=limit, more={"B-T": SHORT | tie}, efficiency=None)
        chosen = plan(case).chosen
        assert (chosen.unserved_kw, len(chosen.islands)) == (0, islands)


@pytest.mark.parametrize("horizon_s", [0, -1, float("nan"), "soon"])
def test_a_bad_horizon_is_refused(horizon_s):
    with pytest.raises(InputError, match="horizon_s"):
        plan(clinic(), horizon_s=horizon_s)


def _assert_true_front(seed, engines):
    rng = Random(seed)
    case = small_grid(seed, tie=seed % 2, store=seed % 4 > 1)
    levels = rng.choice([[1], [1, 0.5, 0.8]])
    profile = [{"at_s": 6 * HOUR_S * t / len(levels), "load": x} for t, x in enumerate(levels)]
    truth = true_front(case, levels, 6)
    for engine in engines:
        result = selfheal.plan(
            case, FAULT.name, engine=engine, horizon_s=6 * HOUR_S, profile=profile
        )
        found = [(each.operations, each.weighted_unserved_pct) for each in result.front]
        assert result.complete or engine == "search"
        if result.complete:
            assert np.array(found) == pytest.approx(np.array(truth), abs=1e-3)
        assert found[-1][1] == pytest.approx(truth[-1][1], abs=1e-3)
        for operations, pct in found:
            assert pct >= min(best for n, best in truth if n <= operations) - 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_front_is_that_of_brute_force(seed):
    _assert_true_front(seed, ENGINES)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(4, 64, 20))
def test_the_front_is_that_of_brute_force_on_many_grids(first):
    for seed in range(first, first + 20):
        _assert_true_front(seed, ENGINES)


def _random_rationing(rng, periods, extents):
    options = [
        [Option(e, rng.uniform(0, 10), rng.uniform(-4, 10)) for e in range(extents)]
        for _ in range(periods)
    ]
    capacities_kwh = [rng.uniform(1, 20) for _ in range(periods)]
    return Rationing(options, capacities_kwh[0] * rng.random(), capacities_kwh)


def _value(problem, shares):
    """Of a schedule that must not draw more than there is."""
    stored_kwh, value = problem.stored_kwh, 0
    for options, own, full_kwh in zip(problem.options, shares, problem.capacities_kwh, strict=True):
        assert sum(own.values()) == pytest.approx(1)
        held = [(options[extent], share) for extent, share in own.items() if extent != OFF]
        stored_kwh -= sum(each.drain_kwh * share for each, share in held)
        assert stored_kwh > -1e-5
        stored_kwh = min(stored_kwh, full_kwh)
        value += sum(each.value * share for each, share in held)
    return value


def _best_by_scipy(problem):
    periods, extents = len(problem.options), len(problem.options[0])
    drains = np.array([[each.drain_kwh for each in own] for own in problem.options])
    one_each = np.kron(np.eye(periods), np.ones(extents))
    stores = np.eye(periods) - np.eye(periods, k=-1)
    rows = np.block([[one_each, 0 * stores], [one_each * drains.ravel(), stores]])
    limits = [*[1] * periods, problem.stored_kwh, *[0] * (periods - 1)]
    values = [-each.value for own in problem.options for each in own] + [0] * periods
    bounds = [(0, 1)] * periods * extents + [(0, kwh) for kwh in problem.capacities_kwh]
    return -linprog(values, A_ub=rows, b_ub=limits, bounds=bounds).fun


def test_the_merit_order_and_the_pyomo_model_find_the_optimum():
    for seed in range(100):
        rng = Random(seed)
        problem = _random_rationing(rng, rng.randint(1, 8), rng.randint(1, 5))
        best = pytest.approx(_best_by_scipy(problem), abs=1e-4)
        assert _value(problem, by_merit_order(problem)) == best
        if seed < 15:
            moves = [{f"s{e}"} for e in range(5)]
            shares, is_proven = by_solver(problem, moves, float("inf"), "scip", Deadline(30))
            assert is_proven
            assert _value(problem, shares) == best


def test_no_schedule_of_whole_periods_does_better():
    for seed in range(20):
        problem = _random_rationing(Random(seed), 4, 3)
        found = _value(problem, by_merit_order(problem))
        for extents in product((OFF, 0, 1, 2), repeat=4):
            stored_kwh, value = problem.stored_kwh, 0
            for t, (options, extent) in enumerate(zip(problem.options, extents, strict=True)):
                _, gain, drain_kwh = Option(OFF, 0, 0) if extent == OFF else options[extent]
                stored_kwh = min(stored_kwh - drain_kwh, problem.capacities_kwh[t])
                value += gain if stored_kwh >= 0 else -1e9
            assert value <= found + 1e-9


def test_two_units_that_seem_to_hold_one_block_get_no_plan_until_one_reports(monkeypatch):
    """A new fuse joins two islands, and the report of the unit that it stopped comes late."""
    asked = []
    planned = IslandPlanner.plan
    monkeypatch.setattr(IslandPlanner, "plan", lambda s, p: planned(s, asked.append(p) or p))
    play(clinic(BATTERY | {"name": "other"}), [trunk_fault()])
    both = replace(asked[0], forming=frozenset({"bat", "other"}))
    assert planned(IslandPlanner("best"), asked[0])[-1].schedules
    assert planned(IslandPlanner("best"), both) == [Islands()]
