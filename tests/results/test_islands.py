"""What the results say of islands and units. Each figure is worked out by hand."""

from dataclasses import replace

import pytest
from pytest import approx

import selfheal
from selfheal.grid import Generator
from selfheal.results.island_narrative import STOPS
from selfheal.results.islands import level_at, unit_levels
from tests.report.runs import ISLAND_FAULT, island_case, simulate

HOUR_S = 3600


def lines(run, lane="islands"):
    return list(run.timeline.query("lane == @lane").text)


def at_s(run, event, **fields):
    alike = (e for e in run.events if e.event == event)
    return next(e.t_s for e in alike if all(getattr(e, k) == v for k, v in fields.items()))


@pytest.fixture(scope="module")
def carried():
    """100 kW for two hours from a battery of 1,000 kWh, half full, with an efficiency of 0.8."""
    return simulate({"case": island_case(), "faults": [ISLAND_FAULT]})


def test_a_battery_s_accounts(carried):
    held_s = at_s(carried, "unit_stop") - at_s(carried, "unit_start")
    given_kwh = 100 * held_s / HOUR_S
    drawn_kwh = given_kwh / 0.8
    taken_kwh = drawn_kwh / 0.8  # it recharges to what it began with
    [unit] = carried.summary.units
    assert held_s == approx(2 * HOUR_S, abs=60)
    assert carried.summary.energy_served_by_islands_kwh == approx(given_kwh)
    assert unit.model_dump() == approx(
        {
            "unit": "bess",
            "bus": "B",
            "held_s": held_s,
            "starts": 1,
            "trips": 0,
            "served_kwh": given_kwh,
            "given_kwh": given_kwh,
            "taken_kwh": taken_kwh,
            "lost_kwh": taken_kwh - given_kwh,
            "curtailed_kwh": 0,
            "refuelled_kwh": 0,
            "capacity_kwh": 1000,
            "initial_kwh": 500,
            "final_kwh": 500,
            "lowest_kwh": 500 - drawn_kwh,
        },
        abs=0.01,
    )
    assert carried.units.to_dict("records") == [unit.model_dump()]


def test_the_charge_over_time(carried):
    # It recharges at half of its 400 kW. The last row is the end of the run.
    assert list(carried.charge.p_kw) == approx([0, 100, -200, 0, 0], abs=0.01)
    assert list(carried.charge.island.fillna("")) == ["", "bess", "", "", ""]
    levels = unit_levels(carried.scenario.case, carried.events)["bess"]
    after_an_hour = level_at(levels, at_s(carried, "unit_start") + HOUR_S)
    assert after_an_hour.energy_kwh == approx(500 - 100 / 0.8, abs=0.01)


def test_the_story_of_an_island(carried):
    left = f"{carried.summary.units[0].lowest_kwh:.0f} kWh"
    assert lines(carried) == [
        "bess started, and holds an island",
        "the island of bess picks up B, C (100 kW in all)",
        "bess draws on its store of 500 kWh",
        f"bess handed over: {STOPS['rejoined']}",
        f"bess recharges from the grid, starting at {left}",
        "bess stops charging, at 500 kWh",
    ]
    assert sum("closed in synchronism" in each for each in lines(carried, "switches")) == 1


def test_the_energy_served_follows_the_load_scale_and_the_profile():
    profile = [{"at_s": 0, "load": 1}, {"at_s": HOUR_S, "load": 0.5}]
    scenario = {"case": island_case(), "faults": [ISLAND_FAULT], "profile": profile}
    run = simulate(scenario, None, "grid.load_scale=1.5", compare=["controller.islands=false"])
    from_s, to_s = at_s(run, "unit_start"), at_s(run, "unit_stop")
    served_kwh = (150 * (HOUR_S - from_s) + 75 * (to_s - HOUR_S)) / HOUR_S
    assert list(run.comparisons.energy_served_by_islands_kwh) == approx([served_kwh, 0])
    # The unit reports its new output at the profile's step, which is no news.
    assert any(e.event == "report" and e.t_s == HOUR_S + 2 for e in run.events)
    assert HOUR_S + 2 not in set(run.timeline.t_s)


def test_fuel_is_rationed_and_refilled():
    """C's 40 kW of priority 1 take 80 of the 110 kWh, so B's 60 kW cannot stay on throughout."""
    case = island_case(bus="C", energy_kwh=110, soc=1, efficiency=1, burns_fuel=True)
    run = simulate({"case": case, "faults": [ISLAND_FAULT]}, None, "controller.select=load")
    [unit] = run.summary.units
    assert (unit.given_kwh, unit.refuelled_kwh) == approx((110, 110), abs=5)
    assert (unit.refuelled_kwh, unit.final_kwh) == approx((unit.given_kwh, 110), abs=0.01)
    assert lines(run)[-1] == "bess is refuelled, to 110 kWh"


def test_shedding_is_told():
    """After an hour the load is 500 kW, and the unit has 400."""
    profile = [{"at_s": 0, "load": 1}, {"at_s": HOUR_S, "load": 5}]
    case = island_case(bus="C", soc=1)
    run = simulate({"case": case, "faults": [ISLAND_FAULT], "profile": profile})
    assert "the island of bess sheds B (40 kW in all)" in lines(run)


def test_a_fault_inside_trips_the_unit_and_surplus_is_curtailed():
    case = island_case(soc=1, efficiency=1)
    case = replace(case, generators=(*case.generators, Generator(bus="B", p_kw=250, name="pv")))
    inside = {"at_s": HOUR_S, "bus": "B", "repair_s": 60}
    run = simulate({"case": case, "faults": [ISLAND_FAULT, inside]})
    bess, pv = run.summary.units
    assert bess.trips == 1
    assert "bess tripped: there is a fault in its island" in lines(run)
    # PV is back after 300 s, and its 150 kW of surplus make up for those in 200 s more.
    curtailed_s = HOUR_S - at_s(run, "unit_start") - 500
    assert pv.curtailed_kwh == approx(150 * curtailed_s / HOUR_S, abs=0.1)
    assert (pv.capacity_kwh, pv.lowest_kwh, pv.starts) == (None, None, 0)


def test_a_run_with_no_unit_has_empty_tables():
    run = simulate({"case": replace(island_case(), generators=()), "faults": [ISLAND_FAULT]})
    assert (run.summary.energy_served_by_islands_kwh, run.summary.units) == (0, ())
    assert run.units.empty and run.charge.empty and "energy_kwh" in run.charge
    with pytest.raises(selfheal.InputError, match="no unit"):
        run.plot("charge")


@pytest.mark.slow
def test_a_three_phase_island_serves_what_would_not_have_been_supplied():
    town = selfheal.load_case("town22")
    unit = Generator(bus="n1", p_kw=0, grid_forming=True, p_max_kw=900)
    fault = {"at_s": 60, "branch": "main", "repair_s": HOUR_S}
    scenario = {"case": replace(town, generators=(*town.generators, unit)), "faults": [fault]}
    run = simulate(scenario, compare=["controller.islands=false"])
    with_islands_kwh, without_kwh = run.comparisons.energy_not_supplied_kwh
    served_kwh = run.summary.energy_served_by_islands_kwh
    assert served_kwh > 600  # n1 has 700 kW
    assert served_kwh == approx(without_kwh - with_islands_kwh, rel=0.05)
